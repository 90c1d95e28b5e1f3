//! The requests whose recordings are judged: a peer's proof, which is signed, and a heartbeat, which may earn a
//! place certificate.

mod judge;
mod ledger;
mod trial;

use cba_proto::{
    Claims, DeviceName, Nonce,
    server::{Refusal, Reply},
};
use ledger::Start;
use trial::Purpose;

use crate::{
    clock,
    device::{AttemptId, Decision, Device, Outcome},
    keys::requested_key,
    serve::{end::End, exchange::Exchange},
    store::Access,
};

/// The caller's name, and the verdict that its attempt has or gets. `purpose` is told the device as it is now.
async fn decide(
    exchange: &mut Exchange<'_>,
    access: Access,
    purpose: impl Fn(&Device) -> Result<Purpose, Refusal> + Send + 'static,
) -> Result<(DeviceName, Purpose, Decision), End> {
    let (replica, id) = (exchange.replica.clone(), exchange.id);
    let found = exchange.authenticate(access, move |tables, caller, device| match purpose(device) {
        Ok(purpose) => {
            Ok(ledger::open(tables, &replica, caller, id, purpose, device)?.map(|start| (purpose, start)))
        }
        Err(refusal) => Ok(Err(refusal)),
    });
    let (caller, device, opened) = found.await?;
    let (purpose, start) = opened?;
    let decision = match start {
        Start::Decided(decision) => decision,
        Start::Open(trial, place) => judge::run(exchange, *trial, device, place).await?,
    };
    Ok((caller.name, purpose, decision))
}

pub(super) async fn for_peer(
    exchange: &mut Exchange<'_>,
    attempt: AttemptId,
    nonce: Nonce,
    deferred: bool,
) -> Result<Reply, End> {
    exchange.attempt = Some(attempt);
    let access = if deferred { Access::Read } else { Access::Note };
    let (name, _, decision) =
        decide(exchange, access, move |_| Ok(Purpose::Proof { attempt, nonce, deferred })).await?;
    sign(exchange, name, decision, nonce, deferred)
}

pub(super) async fn heartbeat(exchange: &mut Exchange<'_>, csr: Option<&[u8]>) -> Result<Reply, End> {
    if exchange.replica.admission.is_half_full() {
        return Err(End::Busy);
    }
    let key = csr.map(requested_key);
    let purpose = move |device: &Device| {
        let certifies = key.map(|key| key.ok_or(Refusal::BadRequest)).transpose()?;
        Ok(Purpose::Heartbeat { is_settling: device.watch.settling.end(clock::now()).is_some(), certifies })
    };
    let (name, purpose, Decision { outcome, time, assurance, .. }) =
        decide(exchange, Access::Note, purpose).await?;
    Ok(match (outcome, key.flatten()) {
        (Outcome::Accepted, Some(key)) => {
            let until = time + exchange.replica.config.place_certificate_lifetime.as_secs();
            Reply::Certificate(exchange.keyring.issue_for_place(name, assurance, key, time, until)?)
        }
        (Outcome::Mismatch, _) if purpose.is_settling() => Reply::Refused(Refusal::StillSettling),
        _ => outcome.refusal().map_or(Reply::Done, Reply::Refused),
    })
}

fn sign(
    exchange: &mut Exchange<'_>,
    device: DeviceName,
    decision: Decision,
    nonce: Nonce,
    deferred: bool,
) -> Result<Reply, End> {
    if decision.nonce != nonce {
        return Err(Refusal::BadRequest.into());
    }
    if let Some(refusal) = decision.outcome.refusal() {
        return Ok(Reply::Refused(refusal));
    }
    let (Decision { time, assurance, .. }, deferred) = (decision, decision.deferred || deferred);
    let claims = |key| Claims { key, device, time, assurance, deferred };
    // The device must know the key that signs, however recent it is.
    exchange.offer_keys();
    let proof = exchange.keyring.sign_proof(&nonce, claims, clock::now())?.encode();
    proof.to_vec().try_into().map(Reply::Proof).map_err(|error| End::Failed(error.to_string()))
}
