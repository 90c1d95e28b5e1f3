//! HEARTBEAT, CERTIFY and UNSEAL: a recording for no peer, which is never queued.
//!
//! A call does one step, with one server or for one round, and other callers get their turn between the steps.

use cba_platform::Platform;
use cba_proto::{
    server::{Der, Reply, Request, Upload},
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
    request: Request,
    /// The place certificate or the share, if it asks for one.
    pub(crate) earned: Option<Der>,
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

impl<P: Platform> Recording<P> {
    fn accepted(self, device: &mut Device<'_, P>) -> Beat {
        let Self { mut connection, csi, .. } = self;
        drop(csi);
        device.send_some_of_queue(&mut connection);
        Beat::Accepted
    }
}

impl<P: Platform> Heartbeat<P> {
    pub(crate) fn new(platform: &P, request: Request) -> Self {
        Self {
            request,
            earned: None,
            outages: Outages::default(),
            recording: None,
            paused_at: platform.millis(),
        }
    }

    pub(crate) fn is_for(&self, csr: Option<&Der>) -> bool {
        csr == if let Request::Certify { csr } = &self.request { Some(csr) } else { None }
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
            None => self.call_next_server(&mut device),
        };
        self.paused_at = platform.millis();
        beat
    }

    fn call_next_server(&mut self, device: &mut Device<'_, P>) -> Result<Beat, Failure> {
        device.expire_queue()?;
        let Some(address) = device.addresses(Role::Member)?.get(self.outages.0.len()).cloned() else {
            return Err(Failure::Unreachable(core::mem::take(&mut self.outages)));
        };
        let opened = device.with_address(Role::Member, &address, |device, connection| {
            match wanted_round(device.ask(connection, self.request.clone())?) {
                Ok(chosen) => Ok(Ok(chosen)),
                Err(Reply::Excused(certificate) | Reply::Share(certificate)) => Ok(Err(certificate)),
                Err(reply) => Err(unwanted(reply)),
            }
        });
        match opened? {
            Ok((Ok(chosen), connection)) => {
                match CsiSession::open(device.platform, &device.state, Purpose::Heartbeat) {
                    Ok(csi) => self.recording = Some(Recording { connection, csi, chosen }),
                    Err(failure) => return self.fail(device, connection, failure),
                }
            }
            Ok((Err(certificate), _)) => return Ok(self.excused(certificate)),
            Err(outage) => self.outages.0.push((address, outage)),
        }
        Ok(Beat::Unfinished)
    }

    fn excused(&mut self, certificate: Der) -> Beat {
        self.earned = Some(certificate);
        Beat::Excused
    }

    /// The server is told of a sensor's failure, so that the operator can tell it from a theft.
    fn fail(
        &mut self,
        device: &mut Device<'_, P>,
        mut connection: Connection<P>,
        failure: Failure,
    ) -> Result<Beat, Failure> {
        if failure.is_sensors()
            && connection.send(&Upload::NoMeasurement).is_ok()
            && let Ok(Reply::Excused(certificate)) = device.reply(&mut connection)
        {
            return Ok(self.excused(certificate));
        }
        Err(failure)
    }

    fn record(&mut self, device: &mut Device<'_, P>, mut recording: Recording<P>) -> Result<Beat, Failure> {
        let address = recording.connection.address().clone();
        let reply = device.stream_round(&mut recording.connection, &mut recording.csi, recording.chosen);
        let wants_nothing = matches!(self.request, Request::Heartbeat);
        match reply.map(wanted_round) {
            Ok(Err(Reply::Done)) if wants_nothing => return Ok(recording.accepted(device)),
            Ok(Err(Reply::Certificate(certificate) | Reply::Share(certificate))) if !wants_nothing => {
                self.earned = Some(certificate);
                return Ok(recording.accepted(device));
            }
            Ok(Ok(chosen)) => self.recording = Some(Recording { chosen, ..recording }),
            Ok(Err(Reply::Excused(certificate))) => return Ok(self.excused(certificate)),
            Err(Stop::Failed(failure)) => return self.fail(device, recording.connection, failure),
            Err(Stop::Outage(outage)) => self.outages.0.push((address, outage)),
            Ok(_) | Err(Stop::Reconnect) => self.outages.0.push((address, Outage::OutOfTurn)),
        }
        Ok(Beat::Unfinished)
    }
}
