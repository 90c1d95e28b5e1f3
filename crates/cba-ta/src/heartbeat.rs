//! HEARTBEAT: a recording for no peer, which is never queued.
//!
//! A call does one step, with one server or for one round, and other callers get their turn between the steps.

use cba_platform::Platform;
use cba_proto::{
    server::{Reply, Request},
    settings::Visit,
    tee::Beat,
};
use cba_tls::Connection;

use crate::{
    contact::{Role, Stop, unwanted, wanted_round},
    csi_session::CsiSession,
    device::Device,
    failure::{Failure, Outage, Outages},
    schedule::Purpose,
    turn::Turn,
};

/// After a longer pause the server may have stopped waiting.
const MAX_PAUSE_MILLIS: u64 = 10_000;

/// A heartbeat between two calls. Dropping it frees the radio and tells the server.
pub(crate) struct Heartbeat<P: Platform> {
    /// One for each server that was tried.
    outages: Outages,
    recording: Option<Recording<P>>,
    paused_at: u64,
}

struct Recording<P: Platform> {
    connection: Connection<P>,
    csi: CsiSession<P>,
    chosen: Option<Visit>,
}

impl<P: Platform> Heartbeat<P> {
    pub(crate) fn new(platform: &P) -> Self {
        Self { outages: Outages::default(), recording: None, paused_at: platform.millis() }
    }

    /// Anything but [`Beat::Unfinished`] is the end.
    pub(crate) fn step(&mut self, turn: &Turn<'_, P>) -> Result<Beat, Failure> {
        let platform = turn.platform;
        if platform.millis().saturating_sub(self.paused_at) > MAX_PAUSE_MILLIS {
            return Ok(Beat::GaveWay);
        }
        let mut device = Device::load(turn)?;
        let beat = match self.recording.take() {
            Some(recording) => self.record(&mut device, recording),
            None => self.call_next_server(&mut device).map(|()| Beat::Unfinished),
        };
        self.paused_at = platform.millis();
        beat
    }

    fn call_next_server(&mut self, device: &mut Device<'_, P>) -> Result<(), Failure> {
        device.expire_queue()?;
        let Some(address) = device.addresses(Role::Member)?.get(self.outages.0.len()).cloned() else {
            return Err(Failure::Unreachable(core::mem::take(&mut self.outages)));
        };
        let opened = device.with_address(Role::Member, &address, |device, connection| {
            wanted_round(device.ask_if_known(connection, Request::Heartbeat)?).map_err(unwanted)
        });
        match opened? {
            Ok((chosen, connection)) => {
                let csi = CsiSession::open(device.platform, &device.state, Purpose::Heartbeat)?;
                self.recording = Some(Recording { connection, csi, chosen });
            }
            Err(outage) => self.outages.0.push((address, outage)),
        }
        Ok(())
    }

    fn record(&mut self, device: &mut Device<'_, P>, mut recording: Recording<P>) -> Result<Beat, Failure> {
        let address = recording.connection.address().clone();
        match device
            .stream_round(&mut recording.connection, &mut recording.csi, recording.chosen)
            .map(wanted_round)
        {
            Ok(Err(Reply::Done)) => {
                drop(recording.csi);
                device.send_some_of_queue(&mut recording.connection);
                return Ok(Beat::Accepted);
            }
            Ok(Ok(chosen)) => self.recording = Some(Recording { chosen, ..recording }),
            Err(Stop::Failed(failure)) => return Err(failure),
            Err(Stop::Outage(outage)) => self.outages.0.push((address, outage)),
            Ok(_) | Err(Stop::Reconnect) => self.outages.0.push((address, Outage::OutOfTurn)),
        }
        Ok(Beat::Unfinished)
    }
}
