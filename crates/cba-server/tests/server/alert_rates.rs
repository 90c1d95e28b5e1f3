//! False alerts, and the time to notice a move, on real captures of rooms with a person in them.
//!
//! Each enrolment of the settled trials is a device. Each 20 s of its true probes is a heartbeat, five minutes
//! after the last, so the person keeps each spot for as many heartbeats as that take lasts. Then it is moved to
//! its impostors.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use cba_proto::{
    csi::Frame,
    server::{Reply, Request},
};
use csi_capture::Replay;

use crate::kit::{Device, Fleet, Radio, fresh};

const PERIOD_MINUTES: u64 = 5;
/// The same for all. If each took what it needs, a take that is refused would give the fewest heartbeats.
const HEARTBEAT_SECONDS: u64 = 20;

#[derive(Debug, Default)]
struct Tally {
    devices: u64,
    heartbeats: u64,
    refused: u64,
    false_alerts: usize,
    minutes_to_notice: Vec<u64>,
}

fn radio(path: &Path) -> Radio {
    Replay::new(Box::new(csi_capture::open(path).unwrap()))
}

/// The last is left out if it is short, unless it is the only one.
fn heartbeats(take: &Path) -> Vec<Radio> {
    let frames: Vec<_> = csi_capture::open(take).unwrap().map(Result::unwrap).collect();
    let number = |(time, _): &(Duration, Frame)| (*time - frames[0].0).as_secs() / HEARTBEAT_SECONDS;
    let parts = frames
        .chunk_by(|a, b| number(a) == number(b))
        .take(number(&frames[frames.len() - 1]).max(1) as usize);
    parts.map(|part| Radio::new(Box::new(Vec::from(part).into_iter().map(Ok)))).collect()
}

/// `probes` are the impostors, and then the true ones.
fn watch(folder: &Path, probes: &[Vec<PathBuf>; 2], settles: bool, tally: &mut Tally) -> Option<()> {
    let fleet = Fleet::new(None).with_stepped_clock()?;
    let server = fleet.serve();
    let mut takes: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    takes.sort();
    let mut device = Device::registered(&fleet, &server, if settles { "door --settle" } else { "door" });
    if !matches!(device.record(&Request::Enrol { attempt: fresh() }, &mut radio(&takes[0])), Reply::Done) {
        return Some(());
    }
    let mut minutes = 0;
    // Gives whether each heartbeat was accepted, and whether the device was unconfirmed after it.
    let mut play = |takes: &[PathBuf]| {
        let mut results = Vec::new();
        for mut radio in takes.iter().flat_map(|take| heartbeats(take)) {
            minutes += PERIOD_MINUTES;
            fleet.step_clock_to(60 * minutes);
            let reply = device.record(&Request::Heartbeat, &mut radio);
            let presence = server.get_json("/api/devices")["devices"][0]["presence"].take();
            results.push((matches!(reply, Reply::Done), presence == "unconfirmed"));
        }
        results
    };
    if settles {
        play(&takes[1..]);
        fleet.run("settle door --confirm");
    }
    let at_home = play(&probes[1]);
    tally.devices += 1;
    tally.heartbeats += at_home.len() as u64;
    tally.refused += at_home.iter().filter(|(is_accepted, _)| !is_accepted).count() as u64;
    tally.false_alerts +=
        fleet.audited("presence").iter().filter(|entry| entry["presence"] == "unconfirmed").count();
    if at_home.last().is_some_and(|(_, is_unconfirmed)| !is_unconfirmed) {
        let noticed = play(&probes[0][..14]).iter().position(|(_, is_unconfirmed)| *is_unconfirmed);
        tally.minutes_to_notice.push(PERIOD_MINUTES * (1 + noticed.expect("the move is noticed") as u64));
    }
    Some(())
}

#[test]
fn corpus_a_person_raises_few_alerts_and_a_move_raises_one() {
    let Some(corpus) = cba_testkit::corpus("occupied") else { return };
    let mut devices = BTreeMap::<_, [Vec<_>; 2]>::new();
    for line in fs::read_to_string(corpus.join("trials-settled.csv")).unwrap().lines().skip(1) {
        let [enrol, probe, same] = line.split(',').collect::<Vec<_>>()[..] else { panic!("{line}") };
        devices.entry(corpus.join(enrol)).or_default()[usize::from(same == "1")].push(corpus.join(probe));
    }
    for (settles, most_false_alerts) in [(true, 0), (false, 2)] {
        let mut tally = Tally::default();
        for (folder, probes) in &devices {
            let Some(()) = watch(folder, probes, settles, &mut tally) else { return };
        }
        let days = (tally.heartbeats * PERIOD_MINUTES) as f64 / 1440.0;
        println!(
            "settled: {settles}, {days:.1} days, {:.2} false alerts a day; {tally:?}",
            tally.false_alerts as f64 / days
        );
        assert!(tally.devices >= 8 && tally.false_alerts <= most_false_alerts, "{tally:?}");
        assert!(tally.minutes_to_notice.iter().all(|&minutes| minutes <= 65), "{tally:?}");
    }
}
