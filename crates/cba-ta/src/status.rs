//! STATUS.

use cba_platform::Platform;
use cba_proto::{
    PublicKey,
    tee::{Queued, QueuedState, Stage, Status},
};
use cba_tls::certificate;

use crate::{
    failure::Failure,
    last_failure::LastFailure,
    queue::{Entry, Outcome},
    sealing,
    state::State,
};

pub(crate) fn status(platform: &impl Platform) -> Result<Status, Failure> {
    let mut status = Status::default();
    // Read first, so that it does not count this command's own memory.
    if let Some(heap) = platform.heap() {
        (status.heap_used, status.heap_peak) = (Some(heap.used), Some(heap.peak));
    }
    if let Some(mut state) = State::read(platform)? {
        state.queue.expire(platform.untrusted_time());
        describe(&state, &mut status);
    }
    status.last_failure_time = LastFailure::read(platform).and_then(|last| last.time);
    status.has_sealed = sealing::has_sealed(platform);
    Ok(status)
}

fn describe(state: &State, status: &mut Status) {
    status.stage = Stage::VerifyOnly;
    status.operator = Some(state.operator.id());
    status.signing_keys = state.keys.signing.iter().map(PublicKey::id).collect();
    status.verifying_keys = state.keys.signing.to_vec();
    status.queue = state.queue.entries.iter().map(queued).collect();
    status.expired = state.queue.expired;
    if let Some(identity) = &state.identity {
        let setup = &identity.setup;
        status.stage = if setup.transmitters.is_empty() { Stage::Registered } else { Stage::Enrolled };
        status.device = Some(identity.device);
        status.servers = setup.servers.to_vec();
        status.sensor = setup.pairing.as_ref().map(|pairing| pairing.sensor.address.clone());
        status.settings = Some(setup.settings);
        status.tour = state.tour.to_vec();
        status.certificate_expires = certificate::expiry(&identity.certificate);
    }
    // Storage of format 1 may hold another device's invite, which ENROLL drops.
    let invite = state.invitation.as_ref().map(|invitation| &invitation.invite);
    if let Some(invite) = invite.filter(|invite| status.device.is_none_or(|own| own == invite.device)) {
        status.stage = Stage::Invited;
        status.device = Some(invite.device);
        status.servers = invite.servers.to_vec();
        status.sensor = invite.sensor.as_ref().map(|sensor| sensor.address.clone());
    }
}

fn queued(entry: &Entry) -> Queued {
    let state = match entry.outcome {
        None => QueuedState::Waiting,
        Some(Outcome::Proved(_)) => QueuedState::Proved,
        Some(_) => QueuedState::Refused,
    };
    Queued { nonce: entry.nonce, time: entry.time, state }
}
