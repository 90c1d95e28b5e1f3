//! One recording for one nonce, which may pass through several servers and the queue.

use alloc::vec::Vec;

use cba_platform::Platform;
use cba_proto::{
    Nonce, PublicKey,
    server::{Refusal, Reply, Request},
};
use cba_tls::{Connection, TlsError};

use crate::{
    attempt::AttemptId,
    contact::{OUT_OF_TURN, Stop},
    csi_session::CsiSession,
    device::Device,
    failure::Failure,
    measurement::{Measurement, Position},
    queue::Entry,
    schedule::Purpose,
};

pub(crate) struct Submission<P: Platform> {
    pub(crate) attempt: AttemptId,
    pub(crate) nonce: Nonce,
    pub(crate) measurement: Measurement,
    deferred: bool,
    /// When the caller wants the verdict, on the platform's clock.
    deadline: Option<u64>,
    /// The sensor that the device was paired with when the measurement began.
    sensor: Option<PublicKey>,
    csi: Option<CsiSession<P>>,
}

impl<P: Platform> Submission<P> {
    pub(crate) fn live(nonce: Nonce, deadline: Option<u64>) -> Self {
        let attempt = AttemptId::random::<P>();
        Self {
            attempt,
            nonce,
            measurement: Measurement::new(attempt),
            deferred: false,
            deadline,
            sensor: None,
            csi: None,
        }
    }

    pub(crate) fn queued(entry: &Entry, measurement: Measurement, sensor: Option<PublicKey>) -> Self {
        Self {
            attempt: entry.attempt,
            nonce: entry.nonce,
            measurement,
            deferred: true,
            deadline: None,
            sensor,
            csi: None,
        }
    }

    pub(crate) fn is_from_former_sensor(&self, device: &Device<'_, P>) -> bool {
        (self.deferred || self.csi.is_some()) && self.sensor != device.state.sensor()
    }

    pub(crate) fn is_too_far(&self) -> bool {
        self.csi.as_ref().is_some_and(CsiSession::is_too_far)
    }

    /// Sends what is already recorded, then records on, until the server decides. Whether rounds that
    /// are sent again still count as live is for the server's clock to say.
    pub(crate) fn submit(
        &mut self,
        device: &mut Device<'_, P>,
        connection: &mut Connection<P>,
    ) -> Result<Result<Vec<u8>, Refusal>, Stop> {
        let request = Request::Prove { attempt: self.attempt.0, nonce: self.nonce, deferred: self.deferred };
        let mut reply = device.ask(connection, request)?;
        let mut position = Position::START;
        while matches!(reply, Reply::Record) {
            if self.is_from_former_sensor(device) {
                // A queued one has that as its outcome by now, and the server still waits for its rounds.
                return Err(if self.deferred { Stop::Reconnect } else { Failure::FormerSensor.into() });
            } else if let Some(round) = self.measurement.next_round(&mut position) {
                connection.send_framed(round)?;
            } else if self.deferred || self.csi.as_ref().is_some_and(CsiSession::is_finished) {
                return Err(OUT_OF_TURN);
            } else {
                // The round is recorded to its end even if the server goes away, for the next one.
                let mut sent: Result<(), TlsError> = Ok(());
                self.record_round(device, |framed| {
                    if sent.is_ok() {
                        sent = connection.send_framed(framed);
                    }
                })?;
                sent?;
                position = self.measurement.end();
            }
            reply = device.reply(connection)?;
        }
        match reply {
            Reply::Proof(proof) => Ok(Ok(proof.into())),
            Reply::Refused(refusal) => Ok(Err(refusal)),
            _ => Err(OUT_OF_TURN),
        }
    }

    pub(crate) fn record_round(
        &mut self,
        device: &mut Device<'_, P>,
        mut also: impl FnMut(&[u8]),
    ) -> Result<(), Failure> {
        let csi = match &mut self.csi {
            Some(csi) => csi,
            unopened => {
                self.sensor = device.state.sensor();
                unopened.insert(
                    CsiSession::open(device.platform, &device.state, Purpose::Prove)?.until(self.deadline),
                )
            }
        };
        csi.round(None, |framed| {
            self.measurement.push(framed);
            also(framed);
        })
    }

    pub(crate) fn explain(&mut self, refusal: Refusal) -> Failure {
        match &mut self.csi {
            Some(csi) => csi.explain(refusal),
            None => Failure::Refused(refusal),
        }
    }
}
