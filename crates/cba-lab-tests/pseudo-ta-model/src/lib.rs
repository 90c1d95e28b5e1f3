//! CROSSCON's CSI pseudo TA with its sensor's habits, and none of the bridge's commands.
//!
//! Each capture takes seconds to start, keeps each transmitter's first frames, and stamps whole seconds.
#![no_std]

extern crate alloc;

use alloc::vec::Vec;

use cba_platform::{Caller, Param, Params, TrustedApp};
use cba_proto::{
    csi::{Frame, Mac},
    pta,
    tee::Code,
};

/// What the sensor takes to set the radio up, for each capture anew.
pub const START_SECONDS: u32 = 3;
const MAX_FILTER: usize = 50;
/// The reason and the count mean nothing until a capture is done.
const STALE_REPORT: (u32, u32) = (pta::reason::TIME, 99_999);

/// What a test puts behind the model.
pub trait Radio {
    /// The clock by which captures end.
    fn millis(&mut self) -> u64;
    /// How a capture that starts now will go.
    fn capture(&mut self, channel: u8, seconds: u32) -> Capture;
}

/// The course of one capture.
pub struct Capture {
    /// All that is on the air, timed from the end of the set-up.
    pub frames: Vec<Frame>,
    /// How long it lasts after the set-up.
    pub seconds: u32,
    /// Why it ends, or `None` if it never does.
    pub reason: Option<u32>,
}

/// The model.
pub struct PseudoTa<R> {
    /// What it listens with.
    pub radio: R,
    filter: Option<Vec<Mac>>,
    region: Vec<u8>,
    /// The reason and the count, from `done_at` on.
    report: Option<(u32, u32)>,
    done_at: u64,
}

impl<R: Radio> PseudoTa<R> {
    /// One that has captured nothing.
    pub fn new(radio: R) -> Self {
        Self { radio, filter: None, region: Vec::new(), report: None, done_at: 0 }
    }

    fn start(&mut self, channel: u8, seconds: u32, quota: usize) {
        let Capture { mut frames, seconds, reason } = self.radio.capture(channel, seconds);
        frames.retain(|frame| self.filter.as_ref().is_none_or(|macs| macs.contains(&frame.link.transmitter)));
        frames.sort_by_key(|frame| frame.link.transmitter);
        let groups = frames.chunk_by(|a, b| a.link.transmitter == b.link.transmitter);
        let quota = if quota == 0 { usize::MAX } else { quota };
        let records: Vec<_> = groups.flat_map(|group| group.iter().take(quota)).map(pta::to_record).collect();
        let bytes = records.concat();
        // Older records stay in place after the new ones.
        self.region.splice(..bytes.len().min(self.region.len()), bytes);
        self.report = reason.map(|reason| (reason, records.len() as u32));
        self.done_at = self.radio.millis() + 1000 * u64::from(START_SECONDS + seconds);
    }
}

impl<R: Radio> TrustedApp for PseudoTa<R> {
    type Session = ();

    fn open(&mut self, _: Caller) -> Result<(), Code> {
        Ok(())
    }

    fn invoke(&mut self, (): &mut (), command: u32, params: &mut Params) -> Result<(), Code> {
        use Param::{Input, None as No, Output, ValueIn, ValueOut};
        match (command, params) {
            (pta::CHECK, [ValueOut(done), ValueOut(reason), ValueOut(count), No]) => {
                let is_due = self.radio.millis() >= self.done_at;
                let report = self.report.filter(|_| is_due);
                (*done, (*reason, *count)) = (report.is_some().into(), report.unwrap_or(STALE_REPORT));
            }
            (pta::READ, [Output(output), ValueIn(offset), ValueOut(copied), No]) => {
                let endless = self.region.iter().copied().chain(core::iter::repeat(0)).skip(*offset as usize);
                output.set(endless.take(output.capacity()).collect())?;
                *copied = output.capacity() as u32;
            }
            (pta::SET_MAC_FILTER, [Input(packed), No, No, No]) if packed.len() / 6 <= MAX_FILTER => {
                self.filter = Some(packed.as_chunks().0.iter().copied().map(Mac).collect());
            }
            (pta::DISABLE_MAC_FILTER, [No, No, No, No]) => self.filter = None,
            (pta::START, [ValueIn(channel @ 1..), ValueIn(20), ValueIn(seconds), ValueIn(quota)]) => {
                self.start(*channel as u8, *seconds, *quota as usize);
            }
            (pta::ZERO_ALL, [No, No, No, No]) => (self.report, self.filter) = (None, None),
            (pta::CHECK..=pta::ZERO_ALL, _) => return Err(Code::BAD_PARAMETERS),
            _ => return Err(Code::NOT_SUPPORTED),
        }
        Ok(())
    }

    fn close(&mut self, (): ()) {}
}
