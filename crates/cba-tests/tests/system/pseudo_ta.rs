//! The TA on a model of CROSSCON's pseudo TA, with its quirks and none of the bridge's commands.

use std::{
    path::Path,
    sync::{Arc, Mutex},
};

use cba_platform::{Caller, Param, Params, TrustedApp};
use cba_proto::{
    csi::{Frame, Mac},
    pta,
    tee::{Beat, Code},
};
use cba_testkit::corpus;
use cba_tests::{Device, Fleet, recording};

use crate::{NO_RATE_LIMIT, NONCE, REFUSED};

/// What its sensor takes to set the radio up, for each capture anew.
const START_SECONDS: u32 = 3;
/// How often the TA asks in a second.
const POLLS: u32 = 20;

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

struct PseudoTa {
    air: Air,
    filter: Option<Vec<Mac>>,
    region: Vec<u8>,
    /// The reason and the count, once a capture is done.
    report: Option<(u32, u32)>,
    polls_left: u32,
}

impl PseudoTa {
    fn capture(&mut self, channel: u8, seconds: u32, quota: usize) {
        let (sensor, start) = {
            let (sensor, clock) = &mut *self.air.lock().unwrap();
            *clock += START_SECONDS + seconds;
            (sensor.clone(), 1000 * (*clock - seconds))
        };
        let heard = |place| recording(place).seconds(seconds).frames();
        let mut frames: Vec<Frame> = match sensor {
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
        frames.retain(|frame| self.filter.as_ref().is_none_or(|macs| macs.contains(&frame.link.transmitter)));
        frames.sort_by_key(|frame| frame.link.transmitter);
        let groups = frames.chunk_by(|a, b| a.link.transmitter == b.link.transmitter);
        let quota = if quota == 0 { usize::MAX } else { quota };
        let records: Vec<_> = groups.flat_map(|group| group.iter().take(quota)).map(pta::to_record).collect();
        let bytes = records.concat();
        // Older records stay in place after the new ones.
        self.region.splice(..bytes.len().min(self.region.len()), bytes);
        self.polls_left = POLLS * (START_SECONDS + seconds);
        self.report = match sensor {
            Sensor::Dead => None,
            Sensor::Failing(reason) => Some((reason, 0)),
            Sensor::Refusing(refused, after) if refused == channel => {
                self.polls_left = POLLS * (START_SECONDS + after);
                Some((pta::reason::RADIO_FAILED, 0))
            }
            _ => Some((pta::reason::TIME, records.len() as u32)),
        };
    }
}

fn renamed(mut frame: Frame, copy: u8) -> Frame {
    frame.link.transmitter.0[4] = copy;
    frame
}

impl TrustedApp for PseudoTa {
    type Session = ();

    fn open(&mut self, _: Caller) -> Result<(), Code> {
        Ok(())
    }

    fn invoke(&mut self, (): &mut (), command: u32, params: &mut Params) -> Result<(), Code> {
        use Param::{Input, None as No, Output, ValueIn, ValueOut};
        match (command, params) {
            (pta::CHECK, [ValueOut(done), ValueOut(reason), ValueOut(count), No]) => {
                self.polls_left = self.polls_left.saturating_sub(1);
                let report = self.report.filter(|_| self.polls_left == 0);
                (*done, (*reason, *count)) = (report.is_some().into(), report.unwrap_or((7, 99_999)));
            }
            (pta::READ, [Output(output), ValueIn(offset), ValueOut(copied), No]) => {
                let endless = self.region.iter().copied().chain(std::iter::repeat(0)).skip(*offset as usize);
                output.set(endless.take(output.capacity()).collect())?;
                *copied = output.capacity() as u32;
            }
            (pta::SET_MAC_FILTER, [Input(packed), No, No, No]) if packed.len() / 6 <= 50 => {
                self.filter = Some(packed.as_chunks().0.iter().copied().map(Mac).collect());
            }
            (pta::DISABLE_MAC_FILTER, [No, No, No, No]) => self.filter = None,
            (pta::START, [ValueIn(channel @ 1..), ValueIn(20), ValueIn(seconds), ValueIn(quota)]) => {
                self.capture(*channel as u8, *seconds, *quota as usize);
            }
            (pta::ZERO_ALL, [No, No, No, No]) => (self.report, self.filter) = (None, None),
            (pta::CHECK..=pta::ZERO_ALL, _) => return Err(Code::BAD_PARAMETERS),
            _ => return Err(Code::NOT_SUPPORTED),
        }
        Ok(())
    }

    fn close(&mut self, (): ()) {}
}

fn invited(fleet: &Fleet, name_and_options: &str, first: Sensor) -> (Device, Air) {
    let air = Arc::new(Mutex::new((first, 0)));
    let pta = PseudoTa { air: air.clone(), filter: None, region: Vec::new(), report: None, polls_left: 0 };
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
    assert!(100 * errors[0] <= counts[0] && 50 * errors[1] <= counts[1] && median <= 8);
}
