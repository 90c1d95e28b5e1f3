//! Answers a connection's requests, and puts each answer on record.

mod assess;
mod calibrate;
mod enrol;
mod guided;
mod prove;
mod register;

use cba_policy::{AttemptId, Purpose, Unsealing};
use cba_proto::{
    DeviceName,
    server::{Hello, Refusal, Reply, Request, VERSION},
    wire::{self, MAX_CONTROL_LEN},
};
use cba_store::Access;
use serde_json::json;
use tokio::time::Instant;
use tracing::{debug, error, info};
use zeroize::Zeroizing;

use super::{
    connection::Connection,
    end::End,
    exchange::Exchange,
    metrics::{Ending, RequestKind},
};
use crate::keys::random;

/// A client that has shown no device's key needs three: for the keys, for the hand-overs, and to register.
const STRANGER_EXCHANGES: usize = 4;

/// Serves a connection to its end. Its first request is due at `deadline`.
pub(super) async fn converse(mut connection: Connection, mut deadline: Instant) {
    for exchanges in 1.. {
        let goes_on = match connection.receive(MAX_CONTROL_LEN, deadline).await.map(Zeroizing::new) {
            Ok(hello) => answer(&mut connection, &hello).await,
            Err(End::Refused(refusal)) => connection.send(&Reply::Refused(refusal)).await.and(Ok(false)),
            Err(_) => return,
        };
        match goes_on {
            Ok(true) if connection.is_device() || exchanges < STRANGER_EXCHANGES => {}
            Ok(_) => break,
            Err(_) => return,
        }
        deadline = Instant::now() + connection.replica.config.idle_timeout;
    }
    connection.close().await;
}

/// Runs the exchange that `hello` opens, and says whether the connection can take another.
async fn answer(connection: &mut Connection, hello: &[u8]) -> Result<bool, End> {
    let (replica, peer, started) = (connection.replica.clone(), connection.peer, std::time::Instant::now());
    let (mut kind, mut subject, mut is_heartbeat) = (RequestKind::Unknown, None, false);
    let ticket = replica.admission.admit();
    let result = match (hello.first(), wire::decode::<Hello>(hello), &ticket) {
        (Some(&version), ..) if version != VERSION => {
            subject = connection.certified().map(|(name, _)| name);
            Err(Refusal::Version(VERSION).into())
        }
        (_, Err(_), _) => Err(Refusal::BadRequest.into()),
        (_, Ok(hello), None) => {
            is_heartbeat = matches!(hello.request, Request::Heartbeat | Request::Certify { .. });
            Err(End::Busy)
        }
        (_, Ok(hello), Some(ticket)) => {
            let mut exchange = Exchange::new(connection, ticket.exchange, &hello);
            let result;
            (kind, result) = run(&mut exchange, hello.request).await;
            (subject, is_heartbeat) = (exchange.subject, kind == RequestKind::Heartbeat);
            result
        }
    };
    if is_heartbeat && matches!(result, Err(End::Busy)) {
        connection.certified().into_iter().for_each(|device| replica.listener.turn_away(device));
    }
    let ending = ending(kind, &result);
    replica.metrics.count(kind, ending, started.elapsed());
    let device = subject.as_ref().map(DeviceName::as_str);
    let (request, outcome): (&str, &str) = (kind.into(), ending.into());
    match &result {
        Err(End::Failed(cause)) => error!(%peer, device, request, "{cause}"),
        // Strangers must not be able to fill the log.
        _ if device.is_none() => debug!(%peer, request, outcome),
        _ => info!(%peer, device, request, outcome),
    }
    let reply = match result {
        Ok(reply) => reply,
        Err(End::Refused(refusal)) => {
            let recurs = is_heartbeat || matches!(refusal, Refusal::Version(_));
            if replica.should_audit(subject, &refusal, recurs) {
                let mut detail = json!({ "request": request, "reason": outcome, "peer": peer });
                match &refusal {
                    Refusal::MeasurementNotAllowed(found) => detail["measurement"] = found.to_string().into(),
                    Refusal::Version(_) => detail["protocol"] = json!(hello.first()),
                    _ => {}
                }
                let audit = replica.store.run(Access::Note, None, move |tables| {
                    tables.audit(subject.as_ref(), "refusal", detail.clone())
                });
                audit.await.unwrap_or_else(|error| error!("{error}"));
            }
            Reply::Refused(refusal)
        }
        Err(End::Reconnect) => Reply::Reconnect,
        // Spread out, so that the devices do not all come back at once.
        Err(End::Busy) => Reply::Busy { retry_seconds: 2 + random().map_or(0, u32::from_le_bytes) % 4 },
        Err(End::Failed(_)) => Reply::Fault,
        Err(End::Gone) => return Err(End::Gone),
    };
    // Freed first, so that a client that has its reply finds its place free.
    drop(ticket);
    connection.send(&reply).await?;
    Ok(!matches!(
        reply,
        Reply::Busy { .. }
            | Reply::Fault
            | Reply::Reconnect
            | Reply::Refused(Refusal::BadRequest | Refusal::Version(_))
    ))
}

/// A refusal under `Ok` has been audited already.
async fn run(exchange: &mut Exchange<'_>, request: Request) -> (RequestKind, Result<Reply, End>) {
    use RequestKind as Kind;
    match request {
        Request::Keys => (Kind::Keys, send_keys(exchange).await),
        Request::HandOvers => (Kind::HandOvers, send_hand_overs(exchange).await),
        Request::Register { token, csr } => (Kind::Register, register::run(exchange, &token, &csr).await),
        Request::Sync => (Kind::Sync, exchange.authenticate(|_, _, _| Ok(())).await.map(|_| Reply::Done)),
        Request::Enrol { attempt } => (Kind::Enrol, enrol::run(exchange, AttemptId(attempt)).await),
        Request::Prove { attempt, nonce, deferred } => (
            Kind::Prove,
            prove::run(exchange, Ok(Purpose::Proof { attempt: AttemptId(attempt), nonce, deferred })).await,
        ),
        Request::Heartbeat => (Kind::Heartbeat, prove::heartbeat(exchange, None).await),
        Request::Certify { csr } => (Kind::Heartbeat, prove::heartbeat(exchange, Some(&csr)).await),
        Request::Seal => (Kind::Seal, prove::seal(exchange).await),
        Request::Unseal { key, blinded } => {
            (Kind::Unseal, prove::unseal(exchange, Unsealing { key, blinded }).await)
        }
        Request::Calibrate => (Kind::Calibrate, calibrate::run(exchange).await),
        Request::Assess => (Kind::Assess, assess::run(exchange).await),
        _ => (Kind::Unknown, Err(Refusal::BadRequest.into())),
    }
}

async fn send_keys(exchange: &mut Exchange<'_>) -> Result<Reply, End> {
    exchange.transact(Access::Read, None, |_| Ok(())).await?;
    exchange.update().keys = Some(exchange.keyring.fleet.signed_key_set().clone());
    Ok(Reply::Done)
}

async fn send_hand_overs(exchange: &mut Exchange<'_>) -> Result<Reply, End> {
    exchange.transact(Access::Read, None, |_| Ok(())).await?;
    Ok(Reply::HandOvers(exchange.keyring.fleet.hand_overs.clone()))
}

fn ending(kind: RequestKind, result: &Result<Reply, End>) -> Ending {
    match result {
        Ok(Reply::Refused(refusal)) | Err(End::Refused(refusal)) => match refusal {
            Refusal::Version(_) => Ending::Version,
            Refusal::InviteUnknown => Ending::InviteUnknown,
            Refusal::InviteUsed => Ending::InviteUsed,
            Refusal::InviteExpired => Ending::InviteExpired,
            Refusal::AttestationMissing => Ending::AttestationMissing,
            Refusal::AttestationInvalid => Ending::AttestationInvalid,
            Refusal::MeasurementNotAllowed(_) => Ending::MeasurementNotAllowed,
            Refusal::UnknownDevice => Ending::UnknownDevice,
            Refusal::Revoked => Ending::Revoked,
            Refusal::AlreadyEnrolled => Ending::AlreadyEnrolled,
            Refusal::NotEnrolled => Ending::NotEnrolled,
            Refusal::Unfit(_) => Ending::Unfit,
            Refusal::Mismatch | Refusal::StillSettling => Ending::Mismatch,
            Refusal::TooLittleEvidence => Ending::TooLittleEvidence,
            Refusal::Replayed => Ending::Replayed,
            Refusal::Late => Ending::Late,
            Refusal::UnsafeTemplate => Ending::UnsafeTemplate,
            Refusal::EnrolmentClosed => Ending::EnrolmentClosed,
            Refusal::NoMeasurement => Ending::NoMeasurement,
            Refusal::EnrolAgain => Ending::EnrolAgain,
            Refusal::OtherSeal => Ending::OtherSeal,
            Refusal::WrongTpm => Ending::WrongTpm,
            Refusal::TooFar => Ending::TooFar,
            Refusal::KeyInUse => Ending::KeyInUse,
            Refusal::SoftwareTee => Ending::SoftwareTee,
            Refusal::RateLimited { .. } | Refusal::TooManyHeartbeats { .. } => Ending::RateLimited,
            _ => Ending::BadRequest,
        },
        Ok(Reply::Excused(_)) => Ending::Excused,
        Ok(Reply::Proof(_)) => Ending::Accepted,
        Ok(_) if matches!(kind, RequestKind::Heartbeat | RequestKind::Unseal) => Ending::Accepted,
        Ok(_) => Ending::Done,
        Err(End::Reconnect) => Ending::Reconnect,
        Err(End::Busy) => Ending::Busy,
        Err(End::Failed(_)) => Ending::Error,
        Err(End::Gone) => Ending::CutOff,
    }
}
