//! Redeeming an invite.

use std::time::Duration;

use cba_policy::{Applicant, Attested, Demand};
use cba_proto::{
    DeviceName, PublicKey,
    attestation::{Binding, Evidence},
    server::{Refusal, Reply, Upload},
    wire::{self, MAX_CONTROL_LEN, Secret},
};
use cba_store::{Access, clock};
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use tokio::time::Instant;

use crate::{
    keys::{Fleet, KeyError, credential, random, requested_key},
    serve::{end::End, exchange::Exchange},
};

/// The TA may first have to follow a hand-over, on a connection of its own.
const EVIDENCE_PATIENCE: Duration = Duration::from_mins(1);

pub(super) async fn run(exchange: &mut Exchange<'_>, token: &Secret, csr: &[u8]) -> Result<Reply, End> {
    let digest = token.digest();
    let key = requested_key(csr).ok_or(Refusal::BadRequest)?;
    // A read first, so that guesses at a token cost no write.
    let invited = exchange.transact(Access::Read, None, move |tables| tables.invited(&digest)).await?;
    let invited = invited.ok_or(Refusal::InviteUnknown)?;
    let name = invited.name;
    exchange.subject = Some(name);
    // The server does not wait for the holder of a token that is spent or too old.
    invited.may_redeem(&digest, key, clock::now())?;
    let evidence = if invited.demand.is_some() { ask_for_evidence(exchange, name).await? } else { None };
    let endorsed_by = match invited.endorsement_key {
        Some(endorsement_key) => {
            is_in_tpm(exchange, name, &endorsement_key, &key).await?.then_some(endorsement_key)
        }
        None => None,
    };

    let (channel, now) = (exchange.connection.channel_binding()?, clock::now());
    let expires = now + exchange.replica.config.certificate_lifetime.as_secs();
    let (peer, release, is_software) = (exchange.connection.peer, exchange.release, exchange.is_software);
    let redeem = exchange.transact(Access::Write, None, move |tables| {
        let Some(mut device) = tables.load(&name)? else { return Ok(Err(Refusal::InviteUnknown)) };
        // As they are now: the operator may have changed the demand, or handed over, meanwhile.
        let binding = Binding { operator: Fleet::load(tables)?.operator(), key, channel };
        let shown = verify(device.demand.as_ref(), evidence, &binding, now);
        let redeemed = tables.apply(&mut device, |step| {
            step.redeem(&digest, Applicant { key, shown, endorsed_by, is_software, peer }, expires)
                .map(|()| step.note_release(release))
        });
        Ok(redeemed?.map(|()| device))
    });
    let device = redeem.await??;
    exchange.update().certificate = Some(exchange.keyring.issue(name, key, now, expires)?);
    exchange.forget_config();
    exchange.offer_changes(&device)?;
    Ok(Reply::Done)
}

fn verify(
    demand: Option<&Demand>,
    evidence: Option<Evidence>,
    binding: &Binding,
    time: u64,
) -> Result<Attested, Refusal> {
    let (demand, Evidence { measurement, signature }) =
        demand.zip(evidence).ok_or(Refusal::AttestationMissing)?;
    let key = demand.key.ok_or(Refusal::AttestationInvalid)?;
    UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key.0.to_sec1())
        .verify(&binding.message(measurement), &signature.to_bytes())
        .map_err(|_| Refusal::AttestationInvalid)?;
    Ok(Attested {
        time,
        fingerprint: demand.fingerprint,
        measurement,
        is_conclusive: !key.is_public_knowledge(),
    })
}

async fn is_in_tpm(
    exchange: &mut Exchange<'_>,
    name: DeviceName,
    endorsement_key: &PublicKey,
    key: &PublicKey,
) -> Result<bool, End> {
    exchange.connection.recognise_invitee(name);
    let secret = random()?;
    let credential = credential(endorsement_key, key, &secret).and_then(|bytes| bytes.try_into().ok());
    exchange.connection.send(&Reply::Activate(credential.ok_or(KeyError::NoRandom)?)).await?;
    let deadline = Instant::now() + EVIDENCE_PATIENCE;
    match wire::decode(&exchange.connection.receive(MAX_CONTROL_LEN, deadline).await?) {
        // Each secret gets one guess, so the time that this takes tells nothing of use.
        Ok(Upload::Activated(found)) => Ok(found == Some(secret)),
        _ => Err(Refusal::BadRequest.into()),
    }
}

async fn ask_for_evidence(exchange: &mut Exchange<'_>, name: DeviceName) -> Result<Option<Evidence>, End> {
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
