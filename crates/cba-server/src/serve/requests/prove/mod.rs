//! The requests whose recordings are judged: a peer's proof, which is signed, and a heartbeat, which may earn a
//! place certificate.

mod judge;
mod ledger;
mod trial;

use cba_proto::{
    Claims, DeviceName, Nonce,
    server::{Refusal, Reply},
};
use trial::Purpose;

use crate::{
    clock,
    device::{AttemptId, Decision, Outcome},
    keys::requested_key,
    serve::{end::End, exchange::Exchange, place::Place},
};

/// What the store has for an attempt.
enum Start {
    Decided(Decision),
    Open(Place),
}

pub(super) async fn for_peer(
    exchange: &mut Exchange<'_>,
    attempt: AttemptId,
    nonce: Nonce,
    deferred: bool,
) -> Result<Reply, End> {
    let replica = exchange.replica.clone();
    exchange.attempt = Some(attempt);
    let found =
        exchange.authenticate(move |tables, device| match tables.decision(&device.name, attempt)? {
            Some(decision) => Ok(Start::Decided(decision)),
            None => Place::look_up(&replica, tables, device).map(Start::Open),
        });
    let (caller, device, start) = found.await?;
    let decision = match start {
        Start::Decided(decision) => decision,
        Start::Open(place) => {
            judge::run(exchange, caller, device, place, Purpose::Proof { attempt, nonce, deferred }).await?
        }
    };
    sign(exchange, caller.name, decision, nonce, deferred)
}

pub(super) async fn heartbeat(exchange: &mut Exchange<'_>, csr: Option<&[u8]>) -> Result<Reply, End> {
    let replica = exchange.replica.clone();
    if replica.admission.is_half_full() {
        return Err(End::Busy);
    }
    let (caller, device, place) =
        exchange.authenticate(move |tables, device| Place::look_up(&replica, tables, device)).await?;
    let is_settling = device.watch.settling.end(clock::now()).is_some();
    let key = csr.map(|csr| requested_key(csr).ok_or(Refusal::BadRequest)).transpose()?;
    let purpose = Purpose::Heartbeat { is_settling, certifies: key };
    let Decision { outcome, time, assurance, .. } =
        judge::run(exchange, caller, device, place, purpose).await?;
    Ok(match (outcome, key) {
        (Outcome::Accepted, Some(key)) => {
            let until = time + exchange.replica.config.place_certificate_lifetime.as_secs();
            Reply::Certificate(exchange.keyring.issue_for_place(caller.name, assurance, key, time, until)?)
        }
        (Outcome::Mismatch, _) if is_settling => Reply::Refused(Refusal::StillSettling),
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
