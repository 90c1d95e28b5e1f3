//! Redeeming an invite.

use std::time::Duration;

use cba_proto::{
    DeviceName,
    attestation::{Binding, Evidence},
    server::{Refusal, Reply, Upload},
    wire::{self, MAX_CONTROL_LEN, Secret},
};
use serde_json::json;
use tokio::time::Instant;

use crate::{
    clock,
    device::Redeemed,
    keys::requested_key,
    serve::{end::End, exchange::Exchange},
    store::Access,
};

/// An RSA signature takes seconds in a TEE, and under load ten times as long.
const EVIDENCE_PATIENCE: Duration = Duration::from_mins(1);

pub(super) async fn run(exchange: &mut Exchange<'_>, token: &Secret, csr: &[u8]) -> Result<Reply, End> {
    let digest = token.digest();
    let key = requested_key(csr).ok_or(Refusal::BadRequest)?;
    // A read first, so that guesses at a token cost no write.
    let invited = exchange.transact(Access::Read, None, move |tables| {
        let Some(device) = tables.invited(&digest)? else { return Ok(None) };
        Ok(Some((tables.attestation(&device.name)?.demand.is_some(), device)))
    });
    let (needs_evidence, mut invited) = invited.await?.ok_or(Refusal::InviteUnknown)?;
    let name = invited.name;
    exchange.subject = Some(name);
    let evidence = if needs_evidence {
        // On a copy: the server does not wait for the holder of a token that is spent or too old.
        invited.redeem(&digest, key, clock::now())?;
        ask_for_evidence(exchange, name).await?
    } else {
        Evidence::default()
    };

    let (channel, now) = (exchange.connection.channel_binding()?, clock::now());
    let expires = now + exchange.replica.config.certificate_lifetime.as_secs();
    let peer = exchange.connection.peer;
    let redeem = exchange.replica.store.fleet().write(move |tables| {
        let Some(mut device) = tables.lock_device(&name)? else { return Ok(Err(Refusal::InviteUnknown)) };
        let (replaced, was_settling) = (device.key.is_some(), device.watch.settling.describe(now).is_some());
        let redeemed = match device.redeem(&digest, key, now) {
            Ok(redeemed) => redeemed,
            Err(refusal) => return Ok(Err(refusal)),
        };
        // As they are now: the operator may have withdrawn a measurement, or handed over, meanwhile.
        let mut attestation = tables.attestation(&name)?;
        let shown = match &attestation.demand {
            Some(demand) => {
                let binding = Binding { operator: tables.fleet()?.operator(), key, channel };
                match demand.check(&evidence, &binding, now) {
                    Ok(shown) => Some(shown),
                    Err(refusal) => return Ok(Err(refusal)),
                }
            }
            None => None,
        };
        device.certificate_expires = Some(expires);
        tables.save_device(&device)?;
        if redeemed == Redeemed::Now {
            attestation.shown = shown;
            tables.save_attestation(&name, &attestation)?;
            let mut detail = json!({ "key": key.id().to_string(), "replaced": replaced, "peer": peer });
            if let Some(shown) = shown {
                detail["attested"] = shown.to_json();
            }
            tables.audit(Some(&name), "register", &detail)?;
            if was_settling {
                tables.audit(Some(&name), "settle", &json!({ "ended_by": "register" }))?;
            }
        }
        Ok(Ok(device))
    });
    let device = redeem.await??;
    exchange.update().certificate = Some(exchange.keyring.issue(name, key, now, expires)?);
    exchange.forget_config();
    exchange.offer_changes(&device)?;
    Ok(Reply::Done)
}

async fn ask_for_evidence(exchange: &mut Exchange<'_>, name: DeviceName) -> Result<Evidence, End> {
    exchange.connection.recognise_invitee(name);
    // Only the present operator key counts, so a TA that has missed a hand-over must follow it first.
    exchange.offer_keys();
    exchange.connection.send(&Reply::Attest).await?;
    let deadline = Instant::now() + EVIDENCE_PATIENCE;
    match wire::decode(&exchange.connection.receive(MAX_CONTROL_LEN, deadline).await?) {
        Ok(Upload::Evidence(evidence)) => Ok(evidence),
        _ => Err(Refusal::BadRequest.into()),
    }
}
