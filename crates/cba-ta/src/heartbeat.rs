//! HEARTBEAT: a recording for no peer, which is never queued.
//!
//! The TA runs one call at a time. So a call does one step, with one server or for one round, and
//! other callers get their turn between the steps.

use cba_platform::Platform;
use cba_proto::{
    server::{Reply, Request},
    tee::Beat,
    wire::Address,
};
use cba_tls::Connection;

use crate::{
    contact::{Role, Stop, unwanted},
    device::Device,
    failure::{Failure, Outage, Outages},
    recorder::{Purpose, Recorder},
};

/// After a longer pause the server may have stopped waiting. On the software TEE, where each program
/// has a TA of its own, that pause is also the only sign of another caller's proof.
const MAX_PAUSE_MILLIS: u64 = 10_000;

/// A heartbeat between two calls. Dropping it frees the radio and tells the server.
pub(crate) struct Heartbeat<P: Platform> {
    /// One for each server that was tried.
    outages: Outages,
    recording: Option<Recording<P>>,
    paused_at: u64,
}

struct Recording<P: Platform> {
    address: Address,
    connection: Connection<P>,
    recorder: Recorder<P>,
}

impl<P: Platform> Heartbeat<P> {
    pub(crate) fn new(platform: &P) -> Self {
        Self { outages: Outages::default(), recording: None, paused_at: platform.millis() }
    }

    /// Anything but [`Beat::Unfinished`] is the end.
    pub(crate) fn step(&mut self, platform: &P) -> Result<Beat, Failure> {
        if platform.millis().saturating_sub(self.paused_at) > MAX_PAUSE_MILLIS {
            return Ok(Beat::GaveWay);
        }
        let mut device = Device::load(platform)?;
        let beat = match self.recording.take() {
            Some(recording) => self.record(&mut device, recording),
            None => self.call_next_server(&mut device).map(|()| Beat::Unfinished),
        };
        self.paused_at = platform.millis();
        beat
    }

    fn call_next_server(&mut self, device: &mut Device<'_, P>) -> Result<(), Failure> {
        device.expire_queue()?;
        let Some(address) = device.identity()?.config.servers.get(self.outages.0.len()).cloned() else {
            return Err(Failure::Unreachable(core::mem::take(&mut self.outages)));
        };
        let opened = device.with_address(Role::Member, &address, |device, connection| {
            device.send_queue(connection)?;
            match device.ask_if_known(connection, Request::Heartbeat)? {
                Reply::Record => Ok(()),
                reply => Err(unwanted(reply)),
            }
        });
        match opened? {
            Ok(((), connection)) => {
                let recorder =
                    Recorder::open(device.platform, &device.identity()?.config, Purpose::Heartbeat)?;
                self.recording = Some(Recording { address, connection, recorder });
            }
            Err(outage) => self.outages.0.push((address, outage)),
        }
        Ok(())
    }

    fn record(&mut self, device: &mut Device<'_, P>, mut recording: Recording<P>) -> Result<Beat, Failure> {
        match device.stream_round(&mut recording.connection, &mut recording.recorder) {
            Ok(Reply::Done) => return Ok(Beat::Accepted),
            Ok(Reply::Record) => self.recording = Some(recording),
            Err(Stop::Failed(failure)) => return Err(failure),
            Err(Stop::Outage(outage)) => self.outages.0.push((recording.address, outage)),
            Ok(_) | Err(Stop::Reconnect) => self.outages.0.push((recording.address, Outage::OutOfTurn)),
        }
        Ok(Beat::Unfinished)
    }
}
