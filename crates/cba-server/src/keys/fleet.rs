//! What all replicas share: the addresses and the rotating keys.

use std::fmt;

use cba_policy::Sealed;
use cba_proto::{
    PublicKey,
    invite::{HandOver, HandOvers, Invite, KeySet, MAX_KEYS, Servers, Signed},
    text::{Block, public_key_to_pem},
    wire,
};
use cba_store::{StoreError, StoredFleet, Transaction};
use serde::{Deserialize, Serialize};
use x509_cert::der::pem::{self, LineEnding};

use super::{
    KeyError, OperatorKey, Sealer,
    authority::{self, Realm},
    private::PrivateKey,
};

/// What a rotating key is for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Signs proofs
    Signing,
    /// Identifies the servers to devices
    Tls,
    /// Signs the certificates that devices show to the servers
    Ca,
    /// Signs place certificates
    PlaceCa,
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Signing => "signing",
            Self::Tls => "tls",
            Self::Ca => "ca",
            Self::PlaceCa => "place-ca",
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FleetKey {
    pub(crate) kind: Kind,
    pub(crate) public: PublicKey,
    /// It is valid from its making, and replaces the older keys in use from this time.
    pub(crate) used_from: u64,
    /// Self-signed. A signing key has none.
    pub(crate) certificate: Vec<u8>,
    private: Sealed,
}

impl FleetKey {
    fn generate(kind: Kind, used_from: u64, sealer: &Sealer) -> Result<Self, KeyError> {
        let key = PrivateKey::generate()?;
        let public = key.signer()?.public;
        let certificate = match kind {
            Kind::Signing => Vec::new(),
            Kind::Tls => authority::server_certificate(&key)?,
            Kind::Ca => authority::root_certificate(Realm::Device, &key)?,
            Kind::PlaceCa => authority::root_certificate(Realm::Place, &key)?,
        };
        Ok(Self { kind, public, used_from, certificate, private: sealer.seal(&key, &public.to_sec1())? })
    }

    pub(super) fn open(&self, sealer: &Sealer) -> Result<PrivateKey, KeyError> {
        sealer.open(&self.private, &self.public.to_sec1())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Fleet {
    pub(crate) servers: Servers,
    operator: PublicKey,
    /// The valid keys, oldest first.
    keys: Vec<FleetKey>,
    serial: u32,
    signed: Signed<KeySet>,
    /// Stored in a column of its own.
    #[serde(skip)]
    pub(crate) hand_overs: HandOvers,
}

impl Fleet {
    pub(crate) fn new(servers: Servers, operator: &OperatorKey, sealer: &Sealer) -> Result<Self, KeyError> {
        let keys = [Kind::Signing, Kind::Tls, Kind::Ca, Kind::PlaceCa]
            .map(|kind| FleetKey::generate(kind, 0, sealer));
        let keys: Vec<_> = keys.into_iter().collect::<Result<_, _>>()?;
        let signed = operator.sign(key_set(1, &keys)?)?;
        Ok(Self {
            servers,
            operator: operator.public()?,
            keys,
            serial: 1,
            signed,
            hand_overs: HandOvers::default(),
        })
    }

    pub(crate) fn decode(stored: &StoredFleet) -> Result<Self, StoreError> {
        let damaged = |_| StoreError::Damaged("the fleet's keys cannot be read".into());
        let hand_overs =
            (!stored.hand_overs.is_empty()).then(|| wire::decode(&stored.hand_overs)).transpose();
        Ok(Self {
            hand_overs: hand_overs.map_err(damaged)?.unwrap_or_default(),
            ..wire::decode(&stored.record).map_err(damaged)?
        })
    }

    pub(crate) fn load(tables: &mut Transaction) -> Result<Self, StoreError> {
        Self::decode(&*tables.fleet()?)
    }

    pub(crate) fn lock(tables: &mut Transaction) -> Result<Self, StoreError> {
        Self::decode(&*tables.lock_fleet()?)
    }

    pub(crate) fn save(&self, tables: &mut Transaction) -> Result<(), StoreError> {
        let encoded = wire::encode(self)
            .and_then(|record| Ok(StoredFleet { record, hand_overs: wire::encode(&self.hand_overs)? }));
        tables.save_fleet(&encoded.map_err(|error| StoreError::Other(error.to_string()))?)
    }

    pub(crate) fn keys(&self, kind: Kind) -> impl Iterator<Item = &FleetKey> {
        self.keys.iter().filter(move |key| key.kind == kind)
    }

    /// Where among [`Self::keys`] the key in use is.
    pub(crate) fn in_use(&self, kind: Kind, now: u64) -> usize {
        let started = self.keys(kind).enumerate().filter(|(_, key)| key.used_from <= now);
        started.last().map_or(0, |(index, _)| index)
    }

    pub(crate) fn operator(&self) -> PublicKey {
        self.operator
    }

    pub(crate) fn serial(&self) -> u32 {
        self.serial
    }

    pub(crate) fn key_set(&self) -> Result<KeySet, KeyError> {
        key_set(self.serial, &self.keys)
    }

    pub(crate) fn signed_key_set(&self) -> &Signed<KeySet> {
        &self.signed
    }

    /// Fails unless this is the key that sealed the fleet's secrets.
    pub(crate) fn check_sealer(&self, sealer: &Sealer) -> Result<(), KeyError> {
        self.keys.iter().try_for_each(|key| key.open(sealer).map(drop))
    }

    pub(crate) fn sign_invite(
        &self,
        invite: Invite,
        operator: &OperatorKey,
    ) -> Result<Signed<Invite>, KeyError> {
        self.check_operator(operator)?;
        operator.sign(invite)
    }

    pub(crate) fn check_operator(&self, operator: &OperatorKey) -> Result<(), KeyError> {
        match operator.public()? {
            key if key == self.operator => Ok(()),
            key if self.is_former_operator(key) => Err(KeyError::FormerOperatorKey),
            _ => Err(KeyError::WrongOperatorKey),
        }
    }

    fn is_former_operator(&self, key: PublicKey) -> bool {
        self.hand_overs.iter().any(|signed| signed.clone().open().is_ok_and(|(from, _)| from == key))
    }

    /// Makes `new` the operator key, on the word of the present one.
    pub(crate) fn hand_over(
        &mut self,
        old: &OperatorKey,
        new: &OperatorKey,
        now: u64,
    ) -> Result<(), KeyError> {
        self.check_operator(old)?;
        let to = new.public()?;
        if to == self.operator || self.is_former_operator(to) {
            return Err(KeyError::ReusedOperatorKey);
        }
        let chain = [&self.hand_overs[..], &[old.sign(HandOver { to })?]].concat();
        (self.hand_overs, self.operator) = (chain.try_into().map_err(|_| KeyError::TooManyHandOvers)?, to);
        self.publish(new, now)
    }

    /// The block of an invite or a key set, and then any hand-overs, so that a TA can tell who signed it.
    pub(crate) fn with_hand_overs(&self, signed: &impl Block) -> Result<String, KeyError> {
        let hand_overs =
            if self.hand_overs.is_empty() { String::new() } else { self.hand_overs.to_text()? };
        Ok(signed.to_text()? + &hand_overs)
    }

    /// The keys that verify proofs as PEM, and then the signed key set for devices.
    pub(crate) fn verifying_text(&self) -> Result<String, KeyError> {
        let signing: String = self.keys(Kind::Signing).map(|key| public_key_to_pem(&key.public)).collect();
        Ok(signing + &self.with_hand_overs(&self.signed)?)
    }

    pub(crate) fn place_ca_text(&self) -> Result<String, KeyError> {
        let blocks = self
            .keys(Kind::PlaceCa)
            .map(|key| pem::encode_string("CERTIFICATE", LineEnding::LF, &key.certificate));
        blocks.collect::<Result<_, _>>().map_err(|_| KeyError::Damaged)
    }

    /// Release 0.1 made none.
    pub(crate) fn lacks_place_ca(&self) -> bool {
        self.keys(Kind::PlaceCa).next().is_none()
    }

    /// Adds a key. If devices must know it, [`Self::publish`] must follow.
    pub(crate) fn add_key(
        &mut self,
        kind: Kind,
        used_from: u64,
        sealer: &Sealer,
    ) -> Result<PublicKey, KeyError> {
        self.check_sealer(sealer)?;
        if self.keys(kind).count() >= MAX_KEYS {
            return Err(KeyError::TooMany(kind));
        }
        let key = FleetKey::generate(kind, used_from, sealer)?;
        let public = key.public;
        self.keys.push(key);
        Ok(public)
    }

    /// Removes all keys of a kind but the newest, and returns them. [`Self::publish`] must follow.
    pub(crate) fn retire(&mut self, kind: Kind) -> Vec<PublicKey> {
        let mut old: Vec<_> = self.keys(kind).map(|key| key.public).collect();
        old.pop();
        self.keys.retain(|key| !old.contains(&key.public));
        old
    }

    /// Signs the key set as it now is.
    pub(crate) fn publish(&mut self, operator: &OperatorKey, now: u64) -> Result<(), KeyError> {
        self.check_operator(operator)?;
        // Following the clock keeps the serial rising for devices even after an old backup is restored.
        self.serial = self.serial.saturating_add(1).max(u32::try_from(now).unwrap_or(0));
        self.signed = operator.sign(self.key_set()?)?;
        Ok(())
    }
}

fn key_set(serial: u32, keys: &[FleetKey]) -> Result<KeySet, KeyError> {
    let list = |kind| {
        let public: Vec<_> = keys.iter().filter(|key| key.kind == kind).map(|key| key.public).collect();
        public.try_into().map_err(|_| KeyError::TooMany(kind))
    };
    Ok(KeySet { serial, tls: list(Kind::Tls)?, signing: list(Kind::Signing)? })
}
