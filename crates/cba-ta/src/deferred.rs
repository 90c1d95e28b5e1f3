//! FLUSH, and the other ways in which queued measurements reach the server.

use alloc::boxed::Box;

use cba_platform::{Platform, StorageError};
use cba_proto::server::{Refusal, Reply, Request};
use cba_tls::Connection;

use crate::{
    contact::{Role, Stop, unwanted},
    device::Device,
    failure::Failure,
    measurement::Measurement,
    queue::{Entry, Outcome},
    submission::Submission,
};

/// After this time no further measurement is begun while a caller waits for something else.
const SPARE_MILLIS: u64 = 2_000;

impl<P: Platform> Device<'_, P> {
    pub(crate) fn flush(&mut self) -> Result<(), Failure> {
        self.expire_queue()?;
        self.with_server(Role::Member, |device, connection| {
            let postponed = device.send_queue(connection)?;
            match (device.ask(connection, Request::Sync)?, postponed) {
                (Reply::Done, None) => Ok(()),
                (Reply::Done, Some(refusal)) => Err(Failure::Refused(refusal).into()),
                (reply, _) => Err(unwanted(reply)),
            }
        })
    }

    /// An entry's outcome, for which it goes to the server before any other if need be.
    pub(crate) fn collect(&mut self, entry: &Entry) -> Result<Outcome, Failure> {
        if let Some(outcome) = &entry.outcome {
            return Ok(outcome.clone());
        }
        match self.with_server(Role::Member, |device, connection| device.send_entry(connection, entry)) {
            Ok(sent) => sent.map_err(|postponed| Failure::Queued(Box::new(Failure::Refused(postponed)))),
            Err(failure @ Failure::Unreachable(_)) => Err(Failure::Queued(Box::new(failure))),
            Err(failure) => Err(failure),
        }
    }

    /// Has each waiting measurement judged, or gives the refusal that leaves the rest waiting.
    pub(crate) fn send_queue(&mut self, connection: &mut Connection<P>) -> Result<Option<Refusal>, Stop> {
        while let Some(entry) = self.oldest_waiting() {
            if let Err(postponed) = self.send_entry(connection, &entry)? {
                return Ok(Some(postponed));
            }
        }
        Ok(None)
    }

    /// After a live recording was accepted. It stops at the first that gives no proof, so that the queue
    /// cannot spend the failures that the server allows. What is left goes another time.
    pub(crate) fn send_some_of_queue(&mut self, connection: &mut Connection<P>) {
        let deadline = self.platform.millis() + SPARE_MILLIS;
        while let Some(entry) = self.oldest_waiting()
            && matches!(self.send_entry(connection, &entry), Ok(Ok(Outcome::Proved(_))))
            && self.platform.millis() < deadline
        {}
    }

    fn oldest_waiting(&self) -> Option<Entry> {
        self.state.queue.waiting().next().cloned()
    }

    /// Has a measurement judged and stores its outcome, or gives the refusal that leaves it waiting.
    fn send_entry(
        &mut self,
        connection: &mut Connection<P>,
        entry: &Entry,
    ) -> Result<Result<Outcome, Refusal>, Stop> {
        // An update on an earlier connection may have made it void.
        if let Some(outcome) = self.state.queue.find(&entry.nonce).and_then(|now| now.outcome.clone()) {
            return Ok(Ok(outcome));
        }
        let verdict = match Measurement::load(self.platform, entry) {
            // Storage of format 1 may hold these, and they could prove nothing.
            Ok(measurement) if !measurement.has_frames() => Err(Failure::Refused(Refusal::TooLittleEvidence)),
            Ok(measurement) => {
                match Submission::queued(entry, measurement, self.state.sensor()).submit(self, connection)? {
                    Err(refusal @ (Refusal::RateLimited { .. } | Refusal::Version(_))) => {
                        return Ok(Err(refusal));
                    }
                    verdict => verdict.map_err(Failure::Refused),
                }
            }
            // One damaged measurement must not hold up the others.
            Err(StorageError::Corrupt) => Err(Failure::MeasurementLost),
            Err(error) => return Err(error.into()),
        };
        let outcome = verdict.map_or_else(|failure| (&failure).into(), Outcome::Proved);
        self.state.queue.decide(entry.attempt, outcome.clone());
        match self.save() {
            // The measurement's room is what the outcome needs.
            Err(StorageError::Full) => {
                self.discard_measurement(entry);
                self.save()?;
            }
            saved => saved.map(|()| self.discard_measurement(entry))?,
        }
        Ok(Ok(outcome))
    }
}
