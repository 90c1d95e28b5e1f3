//! What every request has in common: the device's identity, the fleet's keys, and updates.

use std::sync::Arc;

use cba_proto::{
    DeviceName, PublicKey,
    pairing::Pairing,
    server::{Config, Hello, Refusal, Update},
    wire,
};
use serde_json::json;

use super::{connection::Connection, end::End, replica::Replica};
use crate::{
    clock,
    device::{AttemptId, Device, ExchangeId},
    keys::{CertificateStatus, KeyError, Keyring, Presented, hash},
    store::{Access, StoreError, Subject, Transaction},
};

/// A device, and the key that its connection has shown.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub(super) name: DeviceName,
    key: PublicKey,
    /// That of a proof.
    attempt: Option<AttemptId>,
}

impl Caller {
    pub(super) fn subject(&self) -> Subject {
        Subject { device: self.name, attempt: self.attempt }
    }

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
    pub(super) id: ExchangeId,
    /// As of its last [`Self::transact`].
    pub(super) keyring: Arc<Keyring>,
    /// The device that the exchange is known to be about, for the logs.
    pub(super) subject: Option<DeviceName>,
    /// That of a proof, once it is known.
    pub(super) attempt: Option<AttemptId>,
    keys_serial: u32,
    config_revision: u64,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(connection: &'a mut Connection, id: ExchangeId, hello: &Hello) -> Self {
        let (replica, &Hello { keys_serial, config_revision, .. }) = (connection.replica.clone(), hello);
        let keyring = replica.keyring();
        Self { connection, replica, id, keyring, subject: None, attempt: None, keys_serial, config_revision }
    }

    /// Works on the caller's device or on the fleet, and takes the keys as they are at that moment.
    pub(super) async fn transact<T: Send + 'static>(
        &mut self,
        access: Access,
        caller: Option<Caller>,
        mut work: impl FnMut(&mut Transaction) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, End> {
        let known = self.keyring.revision;
        let store = &self.replica.store;
        let scope = caller.map_or(store.fleet(), |caller| store.about(caller.subject()));
        let both = scope.run(access, move |tables| Ok((work(tables)?, tables.changed_fleet(known)?)));
        let (value, changed) = both.await?;
        self.keyring = self.replica.follow(self.keyring.clone(), changed)?;
        Ok(value)
    }

    /// Finds the calling device and prepares its update. `also` does more about it in the same step, and has
    /// it locked unless that only reads.
    pub(super) async fn authenticate<T: Send + 'static>(
        &mut self,
        access: Access,
        also: impl Fn(&mut Transaction, Caller, &mut Device) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<(Caller, Device, T), End> {
        let presented = self.connection.presented.clone().ok_or(Refusal::UnknownDevice)?;
        let caller =
            Caller { name: presented.contents.name, key: presented.contents.key, attempt: self.attempt };
        // What `also` does must not be left half done by a reconnect. Strangers, too, get no further than a read.
        if self.status(&presented) == CertificateStatus::Lapsed {
            self.find(Access::Read, caller, &presented, |_, _, _| Ok(())).await?;
        }
        let (device, more) = self.find(access, caller, &presented, also).await?;
        self.offer_changes(&device)?;
        Ok((caller, device, more))
    }

    fn status(&self, presented: &Presented) -> CertificateStatus {
        self.keyring.status(presented, self.replica.config.certificate_lifetime, clock::now())
    }

    /// Also renews the caller's certificate if that is due.
    async fn find<T: Send + 'static>(
        &mut self,
        access: Access,
        caller: Caller,
        presented: &Presented,
        also: impl Fn(&mut Transaction, Caller, &mut Device) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<(Device, T), End> {
        let find = if access == Access::Read { Caller::read } else { Caller::lock };
        let found = self.transact(access, Some(caller), move |tables| match find(&caller, tables)? {
            Ok(mut device) => also(tables, caller, &mut device).map(|more| Ok((device, more))),
            Err(refusal) => Ok(Err(refusal)),
        });
        let found = found.await?;
        // A name alone is anyone's claim.
        self.subject = (!matches!(found, Err(Refusal::UnknownDevice))).then_some(caller.name);
        let found = found?;
        self.connection.recognise(caller.name);

        let status = self.status(presented);
        if status != CertificateStatus::Current && self.connection.renewed.is_none() {
            self.renew(caller, status).await?;
        }
        if status == CertificateStatus::Lapsed {
            self.update().certificate = self.connection.renewed.clone();
            return Err(End::Reconnect);
        }
        Ok(found)
    }

    async fn renew(&mut self, caller: Caller, status: CertificateStatus) -> Result<(), End> {
        let now = clock::now();
        let expires = now + self.replica.config.certificate_lifetime.as_secs();
        let certificate = self.keyring.issue(caller.name, caller.key, now, expires)?;
        let detail =
            json!({ "expires": clock::format(expires), "lapsed": status == CertificateStatus::Lapsed });
        let record = self.replica.store.fleet().write(move |tables| match caller.lock(tables)? {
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
        let transmitters =
            device.enrolled.as_ref().map(|enrolled| enrolled.transmitters.clone()).unwrap_or_default();
        // A hash of the content needs no counter, and stays right when a backup is restored.
        let tour = device.tour();
        let mut content = wire::encode(&(&fleet.servers, &terms.settings, &terms.pairing, &transmitters))?;
        content.extend(tour.iter());
        let revision = u64::from_le_bytes(hash(&content)).max(1);
        if revision != self.config_revision {
            let pairing = terms.pairing.as_ref().map(|paired| {
                let secret = self.replica.sealer.open(&paired.secret, &paired.sensor.key.to_sec1());
                secret.map(|secret| Pairing { sensor: paired.sensor.clone(), secret })
            });
            let (servers, settings, pairing) = (fleet.servers.clone(), terms.settings, pairing.transpose()?);
            self.update().config = Some(Config { revision, servers, settings, pairing, transmitters, tour });
            self.config_revision = revision;
        }
        Ok(())
    }

    /// Sends the configuration next, whatever revision the device claims.
    pub(super) fn forget_config(&mut self) {
        self.config_revision = 0;
    }
}
