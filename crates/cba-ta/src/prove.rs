//! PROVE: a live proof or, if no server answers, a measurement for the queue. PROVE_LIVE: only the first.

use alloc::{boxed::Box, vec::Vec};

use cba_platform::Platform;
use cba_proto::{Nonce, Proof, server::Refusal};

use crate::{
    contact::Role,
    device::{Device, Receipt},
    failure::{Failure, Outages},
    queue::Entry,
    submission::Submission,
};

impl<P: Platform> Device<'_, P> {
    /// Sets `receipt` if the result, good or bad, comes from the queue.
    pub(crate) fn prove(&mut self, nonce: Nonce, receipt: &mut Option<Receipt>) -> Result<Vec<u8>, Failure> {
        self.expire_queue()?;
        if let Some(entry) = self.state.queue.find(&nonce).cloned() {
            let outcome = self.collect(&entry)?;
            *receipt = Some(Receipt::Collected(entry.attempt));
            return outcome.into_proof();
        }
        let mut submission = Submission::live(nonce, None);
        let verdict = self.with_server(Role::Member, |device, connection| {
            let verdict = submission.submit(device, connection)?;
            if verdict.is_ok() {
                device.send_some_of_queue(connection);
            }
            Ok(verdict)
        });
        match verdict {
            Ok(verdict) => verdict.map_err(|refusal| submission.explain(refusal)),
            Err(Failure::Unreachable(outages)) if !outages.are_all_impostors() => {
                self.enqueue(submission, outages)
            }
            Err(failure) => Err(failure),
        }
    }

    /// The recording ends in time for a verdict by `deadline`, on the platform's clock.
    pub(crate) fn prove_live(&mut self, nonce: Nonce, deadline: Option<u64>) -> Result<Vec<u8>, Failure> {
        let mut submission = Submission::live(nonce, deadline);
        let verdict =
            self.with_server(Role::Member, |device, connection| submission.submit(device, connection))?;
        let proof = verdict.map_err(|refusal| submission.explain(refusal))?;
        let is_late = Proof::decode(&proof).is_ok_and(|proof| proof.claims.deferred);
        if is_late { Err(Failure::Refused(Refusal::Late)) } else { Ok(proof) }
    }

    fn enqueue(&mut self, mut submission: Submission<P>, outages: Outages) -> Result<Vec<u8>, Failure> {
        if self.identity()?.setup.transmitters.is_empty() {
            return Err(Failure::Refused(Refusal::NotEnrolled));
        }
        if submission.is_from_former_sensor(self) {
            return Err(Failure::FormerSensor);
        }
        let Some(slot) = self.state.queue.free_slot() else { return Err(Failure::QueueFull(outages)) };
        while !submission.measurement.is_complete() {
            submission.record_round(self, |_| {})?;
        }
        if submission.is_too_far() {
            return Err(Failure::Refused(Refusal::TooFar));
        }
        let Submission { attempt, nonce, measurement, .. } = submission;
        if !measurement.has_frames() {
            return Err(Failure::NothingToQueue(outages));
        }
        let entry = Entry { nonce, attempt, time: self.platform.untrusted_time(), slot, outcome: None };
        measurement.seal(self.platform, &entry)?;
        self.state.queue.push(entry);
        self.save()?;
        Err(Failure::Queued(Box::new(Failure::Unreachable(outages))))
    }
}
