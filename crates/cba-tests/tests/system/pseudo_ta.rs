//! The TA on a model of CROSSCON's pseudo TA, with its quirks and none of the bridge's commands.

use std::sync::{Arc, Mutex};

use cba_platform::{Caller, Param, Params, TrustedApp};
use cba_proto::{
    csi::{Frame, Mac},
    pta,
    tee::{Beat, Code},
};
use cba_tests::{Device, Fleet, recording};

use crate::{NONCE, REFUSED};

#[derive(Clone, Copy)]
enum Sensor {
    At(u32),
    /// Hears 60 transmitters.
    Crowded,
    Deaf,
    Dead,
    Failing(u32),
}

struct PseudoTa {
    sensor: Arc<Mutex<Sensor>>,
    filter: Option<Vec<Mac>>,
    region: Vec<u8>,
    /// The reason and the count, once a capture is done.
    report: Option<(u32, u32)>,
    polls_left: u32,
}

impl PseudoTa {
    fn capture(&mut self, seconds: u32, quota: usize) {
        let sensor = *self.sensor.lock().unwrap();
        let heard = |place| recording(place).seconds(seconds).frames();
        let mut frames: Vec<Frame> = match sensor {
            Sensor::At(place) => heard(place).collect(),
            Sensor::Crowded => {
                (0..20).flat_map(|copy| heard(0).map(move |frame| renamed(frame, copy))).collect()
            }
            _ => Vec::new(),
        };
        frames.retain(|frame| self.filter.as_ref().is_none_or(|macs| macs.contains(&frame.link.transmitter)));
        frames.sort_by_key(|frame| frame.link.transmitter);
        let groups = frames.chunk_by(|a, b| a.link.transmitter == b.link.transmitter);
        let records: Vec<_> = groups.flat_map(|group| group.iter().take(quota)).map(pta::to_record).collect();
        let bytes = records.concat();
        // Older records stay in place after the new ones.
        self.region.splice(..bytes.len().min(self.region.len()), bytes);
        self.polls_left = 2;
        self.report = match sensor {
            Sensor::Dead => None,
            Sensor::Failing(reason) => Some((reason, 0)),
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
            (pta::START, [ValueIn(1..), ValueIn(20), ValueIn(seconds), ValueIn(quota)]) => {
                self.capture(*seconds, *quota as usize);
            }
            (pta::ZERO_ALL, [No, No, No, No]) => (self.report, self.filter) = (None, None),
            (pta::CHECK..=pta::ZERO_ALL, _) => return Err(Code::BAD_PARAMETERS),
            _ => return Err(Code::NOT_SUPPORTED),
        }
        Ok(())
    }

    fn close(&mut self, (): ()) {}
}

fn enrolled(fleet: &Fleet, first: Sensor) -> (Device, impl Fn(Sensor)) {
    let sensor = Arc::new(Mutex::new(first));
    let pta =
        PseudoTa { sensor: sensor.clone(), filter: None, region: Vec::new(), report: None, polls_left: 0 };
    let mut device = Device::boot_with(&fleet.dir().join("door"), pta);
    device.rig.skip_sleep();
    device.provision(&fleet.operate("invite door --assurance isolated --enrol-seconds 60")).unwrap();
    device.enrol().unwrap();
    (device, move |next| *sensor.lock().unwrap() = next)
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
    assert!(device.rig.skipped_millis() - before <= 12_050);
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
