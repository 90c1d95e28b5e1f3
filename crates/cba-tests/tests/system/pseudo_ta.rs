//! The TA on a model of CROSSCON's pseudo TA, with its quirks and none of the bridge's commands.

use std::{
    path::Path,
    sync::{Arc, Mutex},
};

use cba_proto::{
    csi::Frame,
    pta,
    tee::{Beat, Code},
};
use cba_testkit::corpus;
use cba_tests::{Device, Fleet, recording};
use pseudo_ta_model::{Capture, PseudoTa, Radio, START_SECONDS};

use crate::{NO_RATE_LIMIT, NONCE, REFUSED};

/// How long the TA waits between two questions. It skips its sleep here, so they are counted.
const POLL_MILLIS: u64 = 50;

#[derive(Clone)]
enum Sensor {
    At(u32),
    /// Hears a transmitter on each of channel 6 and 36.
    Spread,
    /// Hears these frames, by their own clock.
    Playing(Arc<[Frame]>),
    /// Hears 60 transmitters.
    Crowded,
    Deaf,
    Dead,
    Failing(u32),
    /// Cannot be tuned to this channel, and says so after these further seconds.
    Refusing(u8, u32),
}

/// What the radio hears, and for how many seconds it has been kept busy.
type Air = Arc<Mutex<(Sensor, u32)>>;

struct SimulatedRadio {
    air: Air,
    millis: u64,
}

impl Radio for SimulatedRadio {
    fn millis(&mut self) -> u64 {
        self.millis += POLL_MILLIS;
        self.millis
    }

    fn capture(&mut self, channel: u8, seconds: u32) -> Capture {
        let (sensor, start) = {
            let (sensor, clock) = &mut *self.air.lock().unwrap();
            *clock += START_SECONDS + seconds;
            (sensor.clone(), 1000 * (*clock - seconds))
        };
        let heard = |place| recording(place).seconds(seconds).frames();
        let frames = match sensor {
            Sensor::At(place) => heard(place).collect(),
            Sensor::Crowded => {
                (0..20).flat_map(|copy| heard(0).map(move |frame| renamed(frame, copy))).collect()
            }
            Sensor::Spread | Sensor::Refusing(..) => {
                let all = recording(0).transmitters(2).channels([6, 36]).seconds(seconds).frames();
                all.filter(|frame| frame.link.channel == channel).collect()
            }
            Sensor::Playing(ref frames) => {
                let due =
                    frames.iter().filter(|frame| (start..start + 1000 * seconds).contains(&frame.millis));
                due.map(|frame| Frame { millis: frame.millis - start, ..frame.clone() }).collect()
            }
            _ => Vec::new(),
        };
        let (reason, seconds) = match sensor {
            Sensor::Dead => (None, seconds),
            Sensor::Failing(reason) => (Some(reason), seconds),
            Sensor::Refusing(refused, after) if refused == channel => {
                (Some(pta::reason::RADIO_FAILED), after)
            }
            _ => (Some(pta::reason::TIME), seconds),
        };
        Capture { frames, seconds, reason }
    }
}

fn renamed(mut frame: Frame, copy: u8) -> Frame {
    frame.link.transmitter.0[4] = copy;
    frame
}

fn invited(fleet: &Fleet, name_and_options: &str, first: Sensor) -> (Device, Air) {
    let air = Arc::new(Mutex::new((first, 0)));
    let pta = PseudoTa::new(SimulatedRadio { air: air.clone(), millis: 0 });
    let mut device = Device::boot_with(&fleet.dir().join(name_and_options.split(' ').next().unwrap()), pta);
    device.rig.skip_sleep();
    device.provision(&fleet.operate(&format!("invite {name_and_options} --assurance isolated"))).unwrap();
    (device, air)
}

fn enrolled(fleet: &Fleet, first: Sensor) -> (Device, impl Fn(Sensor) + use<>) {
    let (mut device, air) = invited(fleet, "door --enrol-seconds 60", first);
    device.enrol().unwrap();
    (device, move |next| *air.lock().unwrap() = (next, 0))
}

#[test]
fn the_original_commands_are_enough() {
    let fleet = Fleet::start("");
    let (mut device, set) = enrolled(&fleet, Sensor::At(0));
    device.claims(&NONCE);
    assert_eq!(device.heartbeat(), Ok(Beat::Accepted));
    set(Sensor::Deaf);
    device.prove(&NONCE).unwrap_err().is(REFUSED, "too little was heard");
    set(Sensor::At(1));
    device.prove(&NONCE).unwrap_err().is(REFUSED, "does not match");
    for reason in [3, 9] {
        set(Sensor::Failing(reason));
        device.prove(&NONCE).unwrap_err().is(Code::CANCEL, &format!("reason {reason}"));
    }
    set(Sensor::Dead);
    let before = device.rig.skipped_millis();
    device.prove(&NONCE).unwrap_err().is(Code::CANCEL, "did not finish a capture in time");
    assert!(device.rig.skipped_millis() - before <= 14_050);
    set(Sensor::At(0));
    device.claims(&NONCE);
    fleet.operate("configure door --bandwidth 40");
    device.prove(&NONCE).unwrap_err().is(Code::NOT_SUPPORTED, "only 20 MHz");
}

#[test]
fn it_calibrates_too() {
    let fleet = Fleet::start("");
    let walk = recording(0).walking().seconds(300).frames().collect();
    let (mut device, air) = invited(&fleet, "door --enrol-seconds 60", Sensor::Playing(walk));
    device.calibrate().unwrap();
    *air.lock().unwrap() = (Sensor::At(0), 0);
    device.enrol().unwrap();
    assert!(fleet.operate("audit").contains(r#""calibrated":true"#));
    device.claims(&NONCE);
}

#[test]
fn a_dense_place_stays_within_the_filters_limit() {
    let fleet = Fleet::start("");
    let (mut device, _) = enrolled(&fleet, Sensor::Crowded);
    assert!(!device.claims(&NONCE).deferred);
    assert_eq!(device.heartbeat(), Ok(Beat::Accepted));
}

#[test]
fn it_surveys_and_tours_too() {
    let fleet = Fleet::start("");
    let (mut device, _) = invited(&fleet, "door --channel auto", Sensor::Spread);
    device.enrol().unwrap();
    assert_eq!(device.status().tour, [6, 36]);
    device.claims(&NONCE);
    assert_eq!(device.heartbeat(), Ok(Beat::Accepted));
}

#[test]
fn a_survey_passes_over_a_forbidden_channel_but_not_a_radio_that_hangs() {
    let fleet = Fleet::start("");
    let (mut device, air) = invited(&fleet, "door --channel auto", Sensor::Refusing(36, 6));
    device.enrol().unwrap_err().is(Code::CANCEL, "reason 3");
    *air.lock().unwrap() = (Sensor::Refusing(36, 0), 0);
    device.enrol().unwrap();
    assert!(fleet.operate("show door").split_whitespace().collect::<String>().contains("enrolledchannels:6"));
}

fn playing(file: &Path) -> Sensor {
    Sensor::Playing(csi_capture::open(file).unwrap().map(|timed| timed.unwrap().1).collect())
}

/// Prints the figures of docs/accuracy.md. Of the impostors, each place meets the first three.
#[test]
fn corpus_csu_is_told_apart_through_its_habits() {
    let Some(csu) = corpus("csu") else { return };
    let list = std::fs::read_to_string(csu.join("trials.csv")).unwrap();
    let mut trials = Vec::from_iter(list.lines().skip(1).map(|line| Vec::from_iter(line.split(','))));
    trials.sort_by_key(|trial| (trial[0], trial[2] != "1"));
    let (fleet, mut waits, mut errors, mut counts) =
        (Fleet::start(NO_RATE_LIMIT), Vec::new(), [0; 2], [0; 2]);
    for (number, trials) in trials.chunk_by(|a, b| a[0] == b[0]).enumerate() {
        let (mut device, air) =
            invited(&fleet, &format!("d{number} --prove-seconds 70"), playing(&csu.join(trials[0][0])));
        let is_enrolled = device.enrol().is_ok();
        // The first four attempts meet the plain threshold.
        for trial in trials.iter().take(4) {
            *air.lock().unwrap() = (playing(&csu.join(trial[1])), 0);
            let (is_accepted, is_same) = (is_enrolled && device.prove(&NONCE).is_ok(), trial[2] == "1");
            counts[usize::from(is_same)] += 1;
            errors[usize::from(is_same)] += usize::from(is_accepted != is_same);
            waits.extend((is_accepted && is_same).then(|| air.lock().unwrap().1));
        }
    }
    waits.sort_unstable();
    let [median, slow] = [50, 95].map(|percent| waits[waits.len() * percent / 100]);
    println!(
        "false accepts and rejects: {errors:?} of {counts:?}; seconds by the clock: {median}, 95% {slow}"
    );
    assert!(100 * errors[0] <= counts[0] && 100 * errors[1] <= 7 * counts[1] && median <= 8);
}
