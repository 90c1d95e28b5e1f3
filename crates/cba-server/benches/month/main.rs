//! A watched fleet's month on a stepped clock: how its database grows, and what it alerts to. Prints one JSON object.
//!
//! The server is the real binary with its default configuration; all CSI is simulated. Each device is calibrated, settles
//! for the first day, asks for a place certificate with each heartbeat, and is moved after the last day.

#[path = "../../tests/kit/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod kit;
mod room;

use std::{collections::BTreeSet, sync::Mutex};

use cba_proto::server::{Refusal, Reply, Request};
use clap::Parser;
use kit::{Client, Device, Fleet, csr, fresh, in_parallel, new_key, radio};
use room::{BEATS_A_DAY, Beat, PERIOD_SECONDS, Room, transmitters};
use serde_json::{Value, json};

#[derive(Parser)]
struct Options {
    /// The size of the fleet. The figures are scaled to 500
    #[arg(long, default_value_t = 500)]
    devices: usize,
    /// How many rooms the devices share
    #[arg(long, default_value = "100")]
    rooms: std::num::NonZeroUsize,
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

/// The year's growth is taken to be that of the last so many days, by when all that is bounded is full.
const STEADY_DAYS: u64 = 14;

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Accepted,
    Unmatched,
    /// No frame is sent twice, so this is the replay check's error.
    TakenForReplay,
}

struct Watched {
    device: Device,
    request: Request,
    client: Option<Client>,
}

impl Watched {
    /// None if the server finds the room unfit.
    fn enrol(fleet: &Fleet, server: &kit::Server, index: usize, room: usize) -> Option<Self> {
        let mut device = Device::calibrated(fleet, server, &format!("{index} --settle"), room::empty(room));
        let reply = device.record(&Request::Enrol { attempt: fresh() }, &mut radio(room::empty(room)));
        let request = Request::Certify { csr: csr(&new_key()) };
        matches!(reply, Reply::Done).then_some(Self { device, request, client: None })
    }

    /// A connection lasts a day: that saves handshakes, and certificates are still renewed.
    fn beat(&mut self, beat: Beat, room: &Mutex<Room>) -> Outcome {
        let Self { device, request, client } = self;
        client.take_if(|_| beat.number.is_multiple_of(BEATS_A_DAY));
        let client = client.get_or_insert_with(|| device.connect().unwrap());
        let rounds = (0..).map_while(|number| room.lock().unwrap().round(beat, number));
        match device.exchange_over(client, request.clone(), rounds).unwrap() {
            Reply::Certificate(_) => Outcome::Accepted,
            Reply::Refused(Refusal::Replayed) => Outcome::TakenForReplay,
            Reply::Refused(Refusal::Mismatch | Refusal::TooLittleEvidence | Refusal::StillSettling) => {
                Outcome::Unmatched
            }
            other => panic!("no verdict of the matcher: {other:?}"),
        }
    }
}

fn main() {
    let options = Options::parse();
    if !options.bench {
        return;
    }
    let fleet = Fleet::new(None).with_stepped_clock().expect("the clock is stepped with libfaketime");
    let server = fleet
        .set("log_level = 'warn'")
        .set(&format!("unconfirmed_after = '{}'", options.unconfirmed_after))
        .serve();
    let rooms = Vec::from_iter((0..options.rooms.get()).map(|room| Mutex::new(Room::new(room))));
    let room_of = |index: usize| index % rooms.len();
    let enrolled = in_parallel(options.devices, |index| {
        Some((index, Mutex::new(Watched::enrol(&fleet, &server, index, room_of(index))?)))
    });
    let devices: Vec<_> = enrolled.into_iter().flatten().collect();
    let beat = |number: u64, place: u32| {
        fleet.step_clock_to(PERIOD_SECONDS * (number + 1));
        in_parallel(devices.len(), |at| {
            let (index, device) = &devices[at];
            let outcome = device.lock().unwrap().beat(Beat { number, place }, &rooms[room_of(*index)]);
            if outcome == Outcome::TakenForReplay {
                eprintln!("heartbeat {number} of device {index} was taken for a replay");
            }
            outcome
        })
    };
    let (mut outcomes, mut sizes) = (Vec::new(), Vec::new());
    for day in 0..options.days {
        outcomes.extend((day * BEATS_A_DAY..(day + 1) * BEATS_A_DAY).flat_map(|number| beat(number, 0)));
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
        let is_wanted = |index: usize| transmitters(room_of(index)) == wanted;
        let is_alert = |entry: &&Value| {
            entry["presence"] == "unconfirmed"
                && is_wanted(entry["device"].as_str().unwrap().parse().unwrap())
        };
        let indexes = devices.iter().map(|(index, _)| *index).filter(|&index| is_wanted(index));
        let (count, rooms) = (indexes.clone().count(), BTreeSet::from_iter(indexes.map(room_of)).len());
        let alerts = false_alerts.iter().filter(is_alert).count();
        json!({ "devices": count, "rooms": rooms, "alerts": alerts, "for_each_device_and_day": alerts as f64 / (count as u64 * (options.days - 1)) as f64 })
    };
    let (month, scale) = (sizes[sizes.len() - 1], 500.0 / devices.len() as f64 / 1e9);
    let daily = (month - sizes[sizes.len() - 1 - STEADY_DAYS as usize]) / STEADY_DAYS as f64;
    let count = |wanted| outcomes.iter().filter(|&&outcome| outcome == wanted).count();
    let figures = json!({
        "month_devices": devices.len(),
        "month_heartbeats": outcomes.len(),
        "month_accepted": count(Outcome::Accepted) as f64 / outcomes.len() as f64,
        "month_taken_for_replays": count(Outcome::TakenForReplay),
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
