//! The requests whose recordings are judged: a peer's proof, which is signed, and a heartbeat, which may earn a
//! place certificate or the share that opens a sealed secret.

mod judge;
mod replay;

use cba_policy::{Basis, Device, ExchangeId, Purpose, Ruling, Trial, Unsealing, Want};
use cba_proto::{
    PublicKey,
    server::{Refusal, Reply},
};
use cba_store::{Access, Transaction, clock};

use crate::{
    keys::{curve_point, requested_key},
    serve::{
        end::End,
        exchange::{Caller, Entered, Exchange},
        replica::Replica,
        template::Found,
    },
};

enum Start {
    Decided(Ruling),
    Open(Trial, Found),
}

pub(super) async fn heartbeat(exchange: &mut Exchange<'_>, csr: Option<&[u8]>) -> Result<Reply, End> {
    if exchange.replica.admission.is_half_full() {
        return Err(End::Busy);
    }
    let key = csr.map(|csr| requested_key(csr).ok_or(Refusal::BadRequest)).transpose();
    run(exchange, key.map(|key| Purpose::Heartbeat(key.map_or(Want::Nothing, Want::Certificate)))).await
}

pub(super) async fn seal(exchange: &mut Exchange<'_>) -> Result<Reply, End> {
    let (caller, mut device, ()) = exchange.authenticate(|_, _, _| Ok(())).await?;
    if !device.sealing.has_sealed {
        let note =
            |tables: &mut Transaction, device: &mut Device| tables.apply(device, |step| step.seal()).map(Ok);
        device = exchange.on_device(Access::Write, caller, note).await?.1;
    }
    share(exchange.replica.sealer.public_share(&device.sealing_owner()))
}

pub(super) async fn unseal(exchange: &mut Exchange<'_>, asked: Unsealing) -> Result<Reply, End> {
    let purpose = curve_point(&asked.blinded).map(|_| Purpose::Heartbeat(Want::Share(asked)));
    run(exchange, purpose.ok_or(Refusal::BadRequest)).await
}

fn share(point: Option<PublicKey>) -> Result<Reply, End> {
    let point = point.and_then(|point| point.to_sec1().to_vec().try_into().ok());
    point.map(Reply::Share).ok_or_else(|| End::Failed("no share could be computed".into()))
}

/// Only a device is told that its purpose is wrong.
pub(super) async fn run(
    exchange: &mut Exchange<'_>,
    purpose: Result<Purpose, Refusal>,
) -> Result<Reply, End> {
    exchange.attempt = purpose.as_ref().ok().and_then(|purpose| purpose.attempt());
    let certifies = purpose.as_ref().ok().and_then(|purpose| purpose.certifies());
    let (replica, id) = (exchange.replica.clone(), exchange.id);
    let found = exchange.authenticate(move |tables, caller, device| match purpose.clone() {
        Ok(purpose) => start(tables, &replica, caller, id, purpose, device),
        Err(refusal) => Ok(Err(refusal)),
    });
    let (caller, device, start) = found.await?;
    let excusable = certifies.filter(|_| device.allowance.is_some() || device.terms.grace_seconds > 0);
    let mut ruling = match start {
        Ok(Start::Decided(ruling)) => Ok(ruling),
        Ok(Start::Open(trial, template)) => judge::run(exchange, caller, trial, device, template).await,
        Err(refusal) => Err(refusal.into()),
    };
    if let (Some(key), Ok(Ruling::Refused(refusal)) | Err(End::Refused(refusal))) = (excusable, &ruling)
        && let Some(excused) = excuse(exchange, caller, key, refusal.clone()).await?
    {
        ruling = Ok(excused);
    }
    Ok(match ruling? {
        Ruling::Proof(grant) => {
            // The device must know the key that signs, however recent it is.
            exchange.offer_keys();
            let proof = exchange.keyring.sign_proof(&grant, clock::now())?.encode();
            proof.to_vec().try_into().map(Reply::Proof).map_err(|error| End::Failed(error.to_string()))?
        }
        Ruling::Certificate(grant) => {
            let reply = if grant.basis() == Basis::Match { Reply::Certificate } else { Reply::Excused };
            reply(exchange.keyring.issue_for_place(&grant, &exchange.replica.config.trust_domain)?)
        }
        Ruling::Share(grant) => share(exchange.replica.sealer.answer(&grant))?,
        Ruling::InPlace => Reply::Done,
        Ruling::Refused(refusal) => Reply::Refused(refusal),
    })
}

async fn excuse(
    exchange: &mut Exchange<'_>,
    caller: Caller,
    key: PublicKey,
    refusal: Refusal,
) -> Result<Option<Ruling>, End> {
    let excuse = move |tables: &mut Transaction, device: &mut Device| {
        if device.excuse(&refusal, clock::now()).is_none() {
            return Ok(Ok(None));
        }
        let rival = tables.claim_place_key(&caller.name, &key)?;
        tables.apply(device, |step| Ok(Some(step.excuse(key, refusal.clone(), rival))))
    };
    Ok(exchange.on_device(Access::Write, caller, excuse).await?.0)
}

fn start(
    tables: &mut Transaction,
    replica: &Replica,
    caller: Caller,
    exchange: ExchangeId,
    purpose: Purpose,
    device: &mut Device,
) -> Entered<Start> {
    if let Some(decision) = judge::stored_decision(tables, caller, purpose)? {
        return Ok(Ruling::again(device, &caller.key, purpose, decision).map(Start::Decided));
    }
    if let Some(asked) = purpose.unsealing() {
        if replica.sealer.public_share(&device.sealing_owner()).map(|key| key.id()) != Some(asked.key) {
            return Ok(Err(Refusal::OtherSeal));
        }
        if let Some(ruling) = tables.apply(device, |step| step.unseal_released(&caller.key, asked))? {
            return Ok(Ok(Start::Decided(ruling)));
        }
    }
    // Those that this replica left open in a crash or an outage.
    let abandoned =
        device.attempts.under_way().filter(|&(open, since)| replica.admission.has_abandoned(open, since));
    let abandoned = Vec::from_iter(abandoned);
    let begun = tables.apply(device, |step| {
        abandoned.iter().for_each(|&(open, _)| step.abandon(open));
        step.begin(caller.key, exchange, purpose)
    });
    match begun? {
        Ok(trial) => Ok(Ok(Start::Open(trial, Found::look_up(replica, tables, device)?))),
        Err(refusal) => Ok(Err(refusal)),
    }
}
