//! A watched fleet's month on a stepped clock: how its database grows, and what it alerts to. Prints one JSON object.
//!
//! The server is the real binary with its default configuration; all CSI is simulated. Each device has a room of its
//! own, which drifts, and in which two people take new spots every half hour from 8 to 18. It settles for the
//! first day, asks for a place certificate with each heartbeat, and is moved after the last day.

#[path = "../tests/kit/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod kit;

use std::{path::Path, sync::Mutex};

use cba_proto::server::{Reply, Request};
use clap::Parser;
use csi_capture::sim::Simulation;
use kit::{Device, Fleet, Radio, csr, fresh, in_parallel, new_key, radio};
use serde_json::{Value, json};

#[derive(Parser)]
struct Options {
    /// The size of the fleet. The figures are scaled to 500
    #[arg(long, default_value_t = 500)]
    devices: usize,
    /// How long it is watched for
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(16..))]
    days: u64,
    /// The server's setting of that name
    #[arg(long, default_value = "1h")]
    unconfirmed_after: String,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

const PERIOD_SECONDS: u64 = 300;
const BEATS_A_DAY: u64 = 24 * 3600 / PERIOD_SECONDS;
const BEATS_IN_ONE_SPOT: u64 = 6;
/// The year's growth is taken to be that of the last so many days, by when all that is bounded is full.
const STEADY_DAYS: u64 = 14;

struct Watched {
    device: Device,
    room: Simulation,
    request: Request,
    radio: Radio,
}

/// Every fifth device hears one transmitter, and the others three.
fn transmitters(index: usize) -> u8 {
    if index % 5 == 4 { 1 } else { 3 }
}

/// None if the server finds the room unfit.
fn enrol(fleet: &Fleet, server: &kit::Server, index: usize) -> Option<Watched> {
    let room =
        Simulation::default().room(index as u64).transmitters(transmitters(index)).rate(4.0).occupants(0);
    let (mut device, mut radio) =
        (Device::registered(fleet, server, &format!("{index} --settle")), radio(room));
    let reply = device.record(&Request::Enrol { attempt: fresh() }, &mut radio);
    matches!(reply, Reply::Done).then(|| Watched {
        device,
        room,
        request: Request::Certify { csr: csr(&new_key()) },
        radio,
    })
}

impl Watched {
    fn beat(&mut self, beat: u64, place: u32) -> bool {
        if beat.is_multiple_of(BEATS_IN_ONE_SPOT) {
            let (day, hour) = (beat / BEATS_A_DAY, beat % BEATS_A_DAY * 24 / BEATS_A_DAY);
            let room =
                self.room.place(place).day(day as u32).occupants(if (8..18).contains(&hour) { 2 } else { 0 });
            self.radio = radio(room.seed(1 + beat).seconds(1000));
        }
        matches!(self.device.record(&self.request, &mut self.radio), Reply::Certificate(_))
    }
}

fn main() {
    let options = Options::parse();
    let Some(fleet) = options.bench.then(|| Fleet::under(Path::new(env!("CARGO_TARGET_TMPDIR")), None))
    else {
        return;
    };
    let fleet = fleet.with_stepped_clock().expect("the clock is stepped with libfaketime");
    let server = fleet
        .set("log_level = 'warn'")
        .set(&format!("unconfirmed_after = '{}'", options.unconfirmed_after))
        .serve();
    let enrolled =
        in_parallel(options.devices, |index| Some((index, Mutex::new(enrol(&fleet, &server, index)?))));
    let devices: Vec<_> = enrolled.into_iter().flatten().collect();
    let beat = |beat: u64, place: u32| {
        fleet.step_clock_to(PERIOD_SECONDS * (beat + 1));
        let accepted = in_parallel(devices.len(), |at| devices[at].1.lock().unwrap().beat(beat, place));
        accepted.into_iter().filter(|&is_accepted| is_accepted).count()
    };
    let (mut accepted, mut sizes) = (0, Vec::new());
    for day in 0..options.days {
        accepted += (day * BEATS_A_DAY..(day + 1) * BEATS_A_DAY).map(|number| beat(number, 0)).sum::<usize>();
        if day == 0 {
            devices.iter().for_each(|(index, _)| _ = fleet.run(&format!("settle {index} --confirm")));
        }
        sizes.push(database_bytes(&fleet));
        eprintln!("day {}: {:.1} MB", day + 1, sizes[day as usize] / 1e6);
    }
    let (moved_at, false_alerts) = (options.days * BEATS_A_DAY, fleet.audited("presence"));
    let unconfirmed_after = |beats: u64| {
        beat(moved_at + beats, 1);
        fleet.json("devices --state unconfirmed").as_array().unwrap().len()
    };
    let noticed: Vec<_> = (0..36).map(unconfirmed_after).collect();
    let minutes_until =
        |count: usize| noticed.iter().position(|&now| now >= count).map(|beats| 5 * (beats + 1));

    let alerts_a_day = |wanted: u8| {
        let is_wanted = |index: usize| transmitters(index) == wanted;
        let is_alert = |entry: &&Value| {
            entry["presence"] == "unconfirmed"
                && is_wanted(entry["device"].as_str().unwrap().parse().unwrap())
        };
        let count = devices.iter().filter(|(index, _)| is_wanted(*index)).count();
        let alerts = false_alerts.iter().filter(is_alert).count();
        json!({ "devices": count, "alerts": alerts, "for_each_device_and_day": alerts as f64 / (count as u64 * (options.days - 1)) as f64 })
    };
    let (month, scale) = (sizes[sizes.len() - 1], 500.0 / devices.len() as f64 / 1e9);
    let daily = (month - sizes[sizes.len() - 1 - STEADY_DAYS as usize]) / STEADY_DAYS as f64;
    let figures = json!({
        "month_devices": devices.len(),
        "month_accepted": accepted as f64 / (devices.len() as u64 * moved_at) as f64,
        "month_gigabytes_of_500": month * scale,
        "year_gigabytes_of_500_extrapolated": (month + daily * 365_u64.saturating_sub(options.days) as f64) * scale,
        "month_false_alerts_three_transmitters": alerts_a_day(3),
        "month_false_alerts_one_transmitter": alerts_a_day(1),
        "minutes_to_notice_a_move": { "median": minutes_until(devices.len().div_ceil(2)), "all": minutes_until(devices.len()) },
    });
    println!("{figures}");
}

/// With its free pages. The write-ahead log adds 64 MiB at most.
fn database_bytes(fleet: &Fleet) -> f64 {
    let database = rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap();
    let sql = "SELECT page_count * page_size FROM pragma_page_count(), pragma_page_size()";
    database.query_row(sql, [], |row| row.get(0)).unwrap()
}
