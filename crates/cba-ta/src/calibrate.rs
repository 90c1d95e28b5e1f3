//! CALIBRATE: records other places, while the installer carries the sensor around.
//!
//! A call records one round, so that the caller can show the progress. Unlike a heartbeat, it keeps the turn
//! between the calls: an installer should not have to walk again because another caller wanted the radio.

use alloc::vec;

use cba_platform::Platform;
use cba_proto::{
    server::{Reply, Request},
    settings::Visit,
    tee::Calibrating,
};
use cba_tls::Connection;

use crate::{
    contact::{OUT_OF_TURN, Role, Stop, unwanted},
    csi_session::CsiSession,
    device::Device,
    failure::{Failure, Outage, Outages},
    schedule::Purpose,
};

/// A calibration between two calls. Dropping it frees the radio and tells the server.
pub(crate) struct Calibration<P: Platform> {
    connection: Connection<P>,
    csi: CsiSession<P>,
    next: Visit,
    percent: u8,
}

impl<P: Platform> Calibration<P> {
    pub(crate) fn begin(device: &mut Device<'_, P>) -> Result<Self, Failure> {
        device.redeem_any_invite()?;
        let ((csi, next), connection) = device.with_connection(Role::Member, |device, connection| {
            let with_channels = match device.ask(connection, Request::Calibrate)? {
                Reply::DescribeRadio { with_channels } => with_channels,
                reply => return Err(unwanted(reply)),
            };
            match device.open_radio(connection, Purpose::Calibrate, with_channels)? {
                (csi, Reply::Visit(first)) => Ok((csi, first)),
                (_, reply) => Err(unwanted(reply)),
            }
        })?;
        Ok(Self { connection, csi, next, percent: 0 })
    }

    pub(crate) fn progress(&self) -> Calibrating {
        if self.next.is_survey { Calibrating::Surveying } else { Calibrating::Walking(self.percent) }
    }

    /// Records a round. The rounds so far are with this server alone, so no other is tried.
    pub(crate) fn step(&mut self, device: &mut Device<'_, P>) -> Result<Calibrating, Failure> {
        let outage = match self.record(device) {
            Ok(progress) => return Ok(progress),
            Err(Stop::Failed(failure)) => return Err(failure),
            Err(Stop::Outage(outage)) => outage,
            Err(Stop::Reconnect) => Outage::OutOfTurn,
        };
        Err(Failure::Unreachable(Outages(vec![(self.connection.address().clone(), outage)])))
    }

    fn record(&mut self, device: &mut Device<'_, P>) -> Result<Calibrating, Stop> {
        self.percent = match device.stream_round(&mut self.connection, &mut self.csi, Some(self.next))? {
            Reply::Assessment(summary) => return Ok(Calibrating::Done(summary)),
            Reply::Progress(_) if self.csi.is_finished() => return Err(OUT_OF_TURN),
            Reply::Progress(percent) => percent.min(100),
            reply => return Err(unwanted(reply)),
        };
        self.next = match device.reply(&mut self.connection)? {
            Reply::Visit(next) => next,
            reply => return Err(unwanted(reply)),
        };
        Ok(self.progress())
    }
}
