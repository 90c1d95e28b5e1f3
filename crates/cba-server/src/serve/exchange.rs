//! What every request has in common: the device's identity, the fleet's keys, and updates.

use std::sync::Arc;

use cba_policy::{AttemptId, Device, ExchangeId};
use cba_proto::{
    DeviceName, PublicKey, Release,
    pairing::{Holder, Pairing},
    server::{Config, Hello, Refusal, Update},
    wire,
};
use cba_store::{Access, StoreError, Subject, Transaction, clock};

use super::{connection::Connection, end::End, replica::Replica};
use crate::keys::{CertificateStatus, KeyError, Keyring, Presented, hash, random};

/// What a transaction gives, unless the store fails or the device is refused.
pub(super) type Entered<T> = Result<Result<T, Refusal>, StoreError>;

/// A device, and the key that its connection has shown.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub(super) name: DeviceName,
    pub(super) key: PublicKey,
}

pub(super) struct Exchange<'a> {
    pub(super) connection: &'a mut Connection,
    pub(super) replica: Arc<Replica>,
    pub(super) id: ExchangeId,
    /// As of its last transaction.
    pub(super) keyring: Arc<Keyring>,
    /// The device that the exchange is known to be about, for the logs.
    pub(super) subject: Option<DeviceName>,
    pub(super) release: Release,
    pub(super) is_software: bool,
    has_sealed: bool,
    rolling_code: u64,
    /// That of a proof.
    pub(super) attempt: Option<AttemptId>,
    keys_serial: u32,
    config_revision: u64,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(connection: &'a mut Connection, id: ExchangeId, hello: &Hello) -> Self {
        let &Hello { keys_serial, config_revision, release, is_software, has_sealed, rolling_code, .. } =
            hello;
        let (replica, keyring) = (connection.replica.clone(), connection.replica.keyring());
        Self {
            connection,
            replica,
            id,
            keyring,
            subject: None,
            release,
            is_software,
            has_sealed,
            rolling_code,
            attempt: None,
            keys_serial,
            config_revision,
        }
    }

    /// Works on one device or on the fleet, and takes the keys as they are at that moment.
    pub(super) async fn transact<T: Send + 'static>(
        &mut self,
        access: Access,
        about: Option<Subject>,
        mut work: impl FnMut(&mut Transaction) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, End> {
        let both = self.replica.store.run(access, about, move |tables| Ok((work(tables)?, tables.fleet()?)));
        let (value, fleet) = both.await?;
        self.keyring = self.replica.follow(self.keyring.clone(), fleet)?;
        Ok(value)
    }

    /// Works on the caller's device if the caller may still act as it, and gives the device as that leaves it.
    /// Whatever the operator has done is either seen here or comes after.
    pub(super) async fn on_device<T: Send + 'static>(
        &mut self,
        access: Access,
        caller: Caller,
        mut work: impl FnMut(&mut Transaction, &mut Device) -> Entered<T> + Send + 'static,
    ) -> Result<(T, Device), End> {
        let entered = self.transact(access, Some(Subject(caller.name, self.attempt)), move |tables| {
            let found = tables.load(&caller.name)?.ok_or(Refusal::UnknownDevice);
            match found.and_then(|device| device.authorise(&caller.key).map(|()| device)) {
                Ok(mut device) => Ok(work(tables, &mut device)?.map(|value| (value, device))),
                Err(refusal) => Ok(Err(refusal)),
            }
        });
        Ok(entered.await??)
    }

    /// Ends an exchange whose device has been revoked meanwhile.
    pub(super) async fn check(&mut self, caller: Caller) -> Result<(), End> {
        let device = self
            .replica
            .store
            .run(Access::Read, Some(Subject(caller.name, None)), move |tables| tables.load(&caller.name));
        Ok(device.await?.ok_or(Refusal::UnknownDevice)?.authorise(&caller.key)?)
    }

    /// Finds the calling device as it is now, and prepares its update. `also` does more in the same transaction.
    pub(super) async fn authenticate<T: Send + 'static>(
        &mut self,
        also: impl Fn(&mut Transaction, Caller, &mut Device) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<(Caller, Device, T), End> {
        let presented = self.connection.presented.clone().ok_or(Refusal::UnknownDevice)?;
        let (caller, release) =
            (Caller { name: presented.contents.name, key: presented.contents.key }, self.release);
        // What `also` does must not be left half done by a reconnect. Strangers, too, get no further than a read.
        if self.status(&presented) == CertificateStatus::Lapsed {
            let checked = self.on_device(Access::Read, caller, |_, _| Ok(Ok(()))).await;
            self.recognise(caller, &presented, checked).await?;
        }
        let (is_software, has_sealed, shown, fresh) =
            (self.is_software, self.has_sealed, self.rolling_code, u64::from_le_bytes(random()?));
        let found = self.on_device(Access::Note, caller, move |tables, device| {
            let code = tables.apply(device, |step| {
                step.note_release(release);
                if has_sealed {
                    step.seal();
                }
                step.roll_code(is_software, shown, fresh)
            })?;
            match device.authorise(&caller.key) {
                Ok(()) => Ok(Ok((code, also(tables, caller, device)?))),
                Err(refusal) => Ok(Err(refusal)),
            }
        });
        let found = found.await;
        let ((code, more), device) = self.recognise(caller, &presented, found).await?;
        if code.is_some() {
            self.update().rolling_code = code;
        }
        self.offer_changes(&device)?;
        Ok((caller, device, more))
    }

    fn status(&self, presented: &Presented) -> CertificateStatus {
        self.keyring.status(presented, self.replica.config.certificate_lifetime, clock::now())
    }

    /// Takes what the store has said of the caller, and renews its certificate if that is due.
    async fn recognise<T>(
        &mut self,
        caller: Caller,
        presented: &Presented,
        found: Result<T, End>,
    ) -> Result<T, End> {
        // A name alone is anyone's claim.
        self.subject = matches!(found, Ok(_) | Err(End::Refused(Refusal::Revoked | Refusal::SoftwareTee)))
            .then_some(caller.name);
        let (found, status) = (found?, self.status(presented));
        self.connection.recognise(caller.name);
        let has_lapsed = status == CertificateStatus::Lapsed;
        if status != CertificateStatus::Current && self.connection.renewed.is_none() {
            let (now, lifetime) = (clock::now(), self.replica.config.certificate_lifetime.as_secs());
            let certificate = self.keyring.issue(caller.name, caller.key, now, now + lifetime)?;
            let renew = move |tables: &mut Transaction, device: &mut Device| {
                tables.apply(device, |step| step.renew(now + lifetime, has_lapsed)).map(Ok)
            };
            self.on_device(Access::Write, caller, renew).await?;
            self.update().certificate = Some(certificate.clone());
            self.connection.renewed = Some(certificate);
        }
        if has_lapsed {
            self.update().certificate = self.connection.renewed.clone();
            return Err(End::Reconnect);
        }
        Ok(found)
    }

    pub(super) fn update(&mut self) -> &mut Update {
        self.connection.update.get_or_insert_default()
    }

    pub(super) fn offer_keys(&mut self) {
        let keyring = self.keyring.clone();
        if keyring.fleet.serial() > self.keys_serial {
            self.update().keys = Some(keyring.fleet.signed_key_set().clone());
            self.keys_serial = keyring.fleet.serial();
        }
    }

    /// Puts into the update whatever the device does not have yet.
    pub(super) fn offer_changes(&mut self, device: &Device) -> Result<(), KeyError> {
        let keyring = self.keyring.clone();
        let (fleet, terms) = (&keyring.fleet, &device.terms);
        self.offer_keys();
        let transmitters = device.place.as_ref().map(|place| place.transmitters.clone()).unwrap_or_default();
        // A hash of the content needs no counter, and stays right when a backup is restored.
        let (tour, round_trip_limit) = (device.tour(), device.round_trip_limit());
        let holder = device.key.map(|key| Holder::new(device.name, &key));
        let content =
            (&fleet.servers, &terms.settings, &terms.pairing, holder, &transmitters, &tour, round_trip_limit);
        let revision = u64::from_le_bytes(hash(&wire::encode(&content)?)).max(1);
        if revision != self.config_revision {
            let pairing = terms.pairing.as_ref().zip(holder).map(|(paired, holder)| {
                let secret = self.replica.sealer.open(&paired.secret, &paired.sensor.key.to_sec1());
                secret.map(|secret: wire::Secret| Pairing {
                    sensor: paired.sensor.clone(),
                    secret: holder.credential(&secret.digest()),
                })
            });
            let (servers, settings, pairing) = (fleet.servers.clone(), terms.settings, pairing.transpose()?);
            self.update().config =
                Some(Config { revision, servers, settings, pairing, transmitters, tour, round_trip_limit });
            self.config_revision = revision;
        }
        Ok(())
    }

    /// Sends the configuration next, whatever revision the device claims.
    pub(super) fn forget_config(&mut self) {
        self.config_revision = 0;
    }
}
