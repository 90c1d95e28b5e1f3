//! What every exchange has in common: admission, the device's identity, updates and the last reply.

use std::sync::Arc;

use cba_proto::{
    DeviceName, PublicKey,
    pairing::Pairing,
    server::{Config, Hello, Refusal, Reply, Request, Update, VERSION},
    wire,
};
use serde_json::json;
use tracing::{debug, error, info};

use super::{assess, connection::Connection, enrol, prove, register, replica::Replica};
use crate::{
    clock,
    device::{Device, Holder},
    keys::{KeyError, Keyring, Standing, hash, random},
    store::{StoreError, Transaction},
};

const HEARTBEAT: &str = "heartbeat";

/// Why an exchange stopped short.
#[derive(Debug)]
pub(super) enum End {
    Refused(Refusal),
    /// The certificate was good only for the renewal that is waiting to go out.
    Reconnect,
    Busy,
    /// The server's own fault, which the device sees as [`End::Busy`].
    Failed(String),
    /// The client left, fell silent or was evicted.
    Gone,
}

impl From<Refusal> for End {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<StoreError> for End {
    fn from(error: StoreError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<KeyError> for End {
    fn from(error: KeyError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// A device, and the key that its connection has shown.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub(super) name: DeviceName,
    key: PublicKey,
}

impl Caller {
    fn check(&self, found: Option<Device>) -> Result<Device, Refusal> {
        let device = found.ok_or(Refusal::UnknownDevice)?;
        device.authorise(&self.key).map(|()| device)
    }

    /// The device, if the caller may still act as it.
    pub(super) fn read(&self, tables: &mut Transaction) -> Result<Result<Device, Refusal>, StoreError> {
        Ok(self.check(tables.device(&self.name)?))
    }

    /// The same, locked. Whatever the operator has done is either seen here or comes after.
    pub(super) fn lock(&self, tables: &mut Transaction) -> Result<Result<Device, Refusal>, StoreError> {
        Ok(self.check(tables.lock_device(&self.name)?))
    }
}

pub(super) struct Exchange<'a> {
    pub(super) connection: &'a mut Connection,
    pub(super) replica: Arc<Replica>,
    pub(super) holder: Holder,
    /// The device that the exchange is known to be about, for the logs.
    pub(super) subject: Option<DeviceName>,
    keys_serial: u32,
    config_revision: u64,
}

/// Runs the exchange that `hello` opens, and says whether the connection can take another.
pub(super) async fn answer(connection: &mut Connection, hello: &[u8]) -> Result<bool, End> {
    let (replica, peer, started) = (connection.replica.clone(), connection.peer, std::time::Instant::now());
    let (mut request, mut subject) = ("unknown", None);
    let ticket = replica.admit();
    let result = match (hello.first(), wire::decode::<Hello>(hello), &ticket) {
        (Some(&version), ..) if version != VERSION => Err(Refusal::Version(VERSION).into()),
        (_, Err(_), _) => Err(Refusal::BadRequest.into()),
        (_, Ok(_), None) => Err(End::Busy),
        (_, Ok(Hello { keys_serial, config_revision, request: asked, .. }), Some(ticket)) => {
            let (replica, holder) = (replica.clone(), ticket.holder);
            let mut exchange =
                Exchange { connection, replica, holder, subject, keys_serial, config_revision };
            let result;
            (request, result) = exchange.run(asked).await;
            subject = exchange.subject;
            result
        }
    };
    let (device, outcome) = (subject.as_ref().map(DeviceName::as_str), outcome(request, &result));
    replica.metrics.count(request, outcome, started.elapsed());
    match &result {
        Err(End::Failed(cause)) => error!(%peer, device, request, "{cause}"),
        // Strangers must not be able to fill the log.
        _ if device.is_none() => debug!(%peer, request, outcome),
        _ => info!(%peer, device, request, outcome),
    }
    let reply = match result {
        Ok(reply) => reply,
        Err(End::Refused(refusal)) => {
            if replica.should_audit(subject, &refusal, request == HEARTBEAT) {
                let detail = json!({ "request": request, "reason": outcome, "peer": peer });
                let audit =
                    replica.store.note(move |tables| tables.audit(subject.as_ref(), "refusal", &detail));
                audit.await.unwrap_or_else(|error| error!("{error}"));
            }
            Reply::Refused(refusal)
        }
        Err(End::Reconnect) => Reply::Reconnect,
        // Spread out, so that the devices do not all come back at once.
        Err(End::Busy | End::Failed(_)) => {
            Reply::Busy { retry_seconds: 2 + random().map_or(0, u32::from_le_bytes) % 4 }
        }
        Err(End::Gone) => return Err(End::Gone),
    };
    // Freed first, so that a client that has its reply finds its place free.
    drop(ticket);
    connection.send(&reply).await?;
    Ok(!matches!(
        reply,
        Reply::Busy { .. } | Reply::Reconnect | Reply::Refused(Refusal::BadRequest | Refusal::Version(_))
    ))
}

fn outcome(request: &str, result: &Result<Reply, End>) -> &'static str {
    match result {
        Ok(Reply::Refused(refusal)) | Err(End::Refused(refusal)) => match refusal {
            Refusal::Version(_) => "version",
            Refusal::InviteUnknown => "invite_unknown",
            Refusal::InviteUsed => "invite_used",
            Refusal::InviteExpired => "invite_expired",
            Refusal::UnknownDevice => "unknown_device",
            Refusal::Revoked => "revoked",
            Refusal::AlreadyEnrolled => "already_enrolled",
            Refusal::NotEnrolled => "not_enrolled",
            Refusal::Unfit(_) => "unfit",
            Refusal::Mismatch | Refusal::StillSettling => "mismatch",
            Refusal::TooLittleEvidence => "too_little_evidence",
            Refusal::Replayed => "replayed",
            Refusal::RateLimited { .. } | Refusal::TooManyHeartbeats { .. } => "rate_limited",
            _ => "bad_request",
        },
        Ok(Reply::Proof(_)) => "accepted",
        Ok(_) if request == HEARTBEAT => "accepted",
        Ok(_) => "done",
        Err(End::Reconnect) => "reconnect",
        Err(End::Busy) => "busy",
        Err(End::Failed(_)) => "error",
        Err(End::Gone) => "cut_off",
    }
}

impl Exchange<'_> {
    /// The request's name, and its result. A refusal under `Ok` has been audited already.
    async fn run(&mut self, request: Request) -> (&'static str, Result<Reply, End>) {
        match request {
            Request::Keys => ("keys", self.send_keys().await),
            Request::Register { token, csr } => ("register", register::run(self, &token, &csr).await),
            Request::Sync => ("sync", self.authenticate(|_, _| Ok(())).await.map(|_| Reply::Done)),
            Request::Enrol { attempt } => ("enrol", enrol::run(self, attempt).await),
            Request::Prove { attempt, nonce, deferred } => {
                ("prove", prove::for_peer(self, attempt, nonce, deferred).await)
            }
            Request::Heartbeat => (HEARTBEAT, prove::heartbeat(self).await),
            Request::Assess => ("assess", assess::run(self).await),
            _ => ("unknown", Err(Refusal::BadRequest.into())),
        }
    }

    async fn send_keys(&mut self) -> Result<Reply, End> {
        let (keyring, ()) = self.read(|_| Ok(())).await?;
        self.update().keys = Some(keyring.fleet.signed_key_set().clone());
        Ok(Reply::Done)
    }

    /// Reads from the store, along with the keys as they are at that moment.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&mut Transaction) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<(Arc<Keyring>, T), End> {
        let known = self.replica.keyring().revision;
        let both = self.replica.store.read(move |tables| Ok((tables.changed_fleet(known)?, work(tables)?)));
        let (changed, value) = both.await?;
        Ok((self.replica.follow(changed)?, value))
    }

    /// Finds the calling device and prepares its update. `also` reads more about it in the same step.
    pub(super) async fn authenticate<T: Send + 'static>(
        &mut self,
        also: impl Fn(&mut Transaction, &Device) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<(Caller, Device, T), End> {
        let presented = self.connection.presented.clone().ok_or(Refusal::UnknownDevice)?;
        let caller = Caller { name: presented.name, key: presented.key };
        let found = self.read(move |tables| match caller.read(tables)? {
            Ok(device) => also(tables, &device).map(|more| Ok((device, more))),
            Err(refusal) => Ok(Err(refusal)),
        });
        let (keyring, found) = found.await?;
        // A name alone is anyone's claim.
        self.subject = (!matches!(found, Err(Refusal::UnknownDevice))).then_some(caller.name);
        let (device, more) = found?;
        self.connection.recognise(caller.name);

        let standing = keyring.standing(&presented, self.replica.config.certificate_lifetime, clock::now());
        if standing != Standing::Current && self.connection.renewed.is_none() {
            self.renew(caller, &keyring, standing).await?;
        }
        if standing == Standing::Lapsed {
            self.update().certificate = self.connection.renewed.clone();
            return Err(End::Reconnect);
        }
        self.offer_changes(&keyring, &device)?;
        Ok((caller, device, more))
    }

    async fn renew(&mut self, caller: Caller, keyring: &Keyring, standing: Standing) -> Result<(), End> {
        let now = clock::now();
        let expires = now + self.replica.config.certificate_lifetime.as_secs();
        let certificate = keyring.issue(caller.name, caller.key, now, expires)?;
        let detail = json!({ "expires": clock::format(expires), "lapsed": standing == Standing::Lapsed });
        let record = self.replica.store.write(move |tables| match caller.lock(tables)? {
            Ok(device) => {
                tables.save_device(&Device { certificate_expires: Some(expires), ..device })?;
                tables.audit(Some(&caller.name), "renew", &detail).map(Ok)
            }
            Err(refusal) => Ok(Err(refusal)),
        });
        record.await??;
        self.update().certificate = Some(certificate.clone());
        self.connection.renewed = Some(certificate);
        Ok(())
    }

    pub(super) fn update(&mut self) -> &mut Update {
        self.connection.update.get_or_insert_default()
    }

    pub(super) fn offer_keys(&mut self, keyring: &Keyring) {
        if keyring.fleet.serial() > self.keys_serial {
            self.update().keys = Some(keyring.fleet.signed_key_set().clone());
            self.keys_serial = keyring.fleet.serial();
        }
    }

    /// Puts into the update whatever the device does not have yet.
    pub(super) fn offer_changes(&mut self, keyring: &Keyring, device: &Device) -> Result<(), KeyError> {
        let (fleet, terms) = (&keyring.fleet, &device.terms);
        self.offer_keys(keyring);
        let transmitters =
            device.enrolled.as_ref().map(|enrolled| enrolled.transmitters.clone()).unwrap_or_default();
        // A hash of the content needs no counter, and stays right when a backup is restored.
        let content = wire::encode(&(&fleet.servers, &terms.settings, &terms.pairing, &transmitters));
        let revision = u64::from_le_bytes(hash(&content)).max(1);
        if revision != self.config_revision {
            let pairing = terms.pairing.as_ref().map(|paired| {
                let secret = self.replica.sealer.open(&paired.secret, &paired.sensor.key);
                secret.map(|secret| Pairing { sensor: paired.sensor.clone(), secret })
            });
            let (servers, settings, pairing) = (fleet.servers.clone(), terms.settings, pairing.transpose()?);
            self.update().config = Some(Config { revision, servers, settings, pairing, transmitters });
            self.config_revision = revision;
        }
        Ok(())
    }

    /// Sends the configuration next, whatever revision the device claims.
    pub(super) fn forget_config(&mut self) {
        self.config_revision = 0;
    }
}
