//! The fleet's keys, unsealed for serving.

use std::{
    num::NonZero,
    sync::{Arc, Mutex},
    time::Duration,
};

use cba_policy::{PlaceGrant, ProofGrant};
use cba_proto::{DeviceName, Proof, PublicKey, server::Der};
use cba_store::StoredFleet;
use lru::LruCache;
use rustls::{pki_types::CertificateDer, sign::CertifiedKey};

use super::{
    CertificateStatus, Fleet, KeyError, Kind, Presented, Sealer,
    authority::{Authority, Contents, Realm, Subject},
    private::{PrivateKey, Signer},
};
use crate::sync::lock;

/// About 16 MiB.
const REMEMBERED_CERTIFICATES: NonZero<usize> = NonZero::new(65_536).unwrap();
const MAX_BACKDATING_SECONDS: u64 = 60;

pub(crate) struct Keyring {
    pub(crate) stored: Arc<StoredFleet>,
    pub(crate) fleet: Fleet,
    // In the order of `Fleet::keys`. The first three have at least one entry.
    signers: Vec<Signer>,
    identities: Vec<Arc<CertifiedKey>>,
    authorities: Vec<Authority>,
    place_authorities: Vec<Authority>,
    /// What the certificate with this hash says, and which authority signed it. A rotation makes a new keyring, and
    /// so forgets.
    verified: Mutex<LruCache<[u8; 32], (Contents, usize)>>,
}

impl Keyring {
    pub(crate) fn open(stored: Arc<StoredFleet>, sealer: &Sealer) -> Result<Self, KeyError> {
        let fleet = Fleet::decode(&stored).map_err(|_| KeyError::Damaged)?;
        let signers = open_all(&fleet, Kind::Signing, sealer, |key, _| key.signer())?;
        let authorities =
            open_all(&fleet, Kind::Ca, sealer, |key, root| Authority::new(Realm::Device, key, root))?;
        let place_authorities =
            open_all(&fleet, Kind::PlaceCa, sealer, |key, root| Authority::new(Realm::Place, key, root))?;
        let identities = open_all(&fleet, Kind::Tls, sealer, identity)?;
        Ok(Self {
            stored,
            fleet,
            signers,
            identities,
            authorities,
            place_authorities,
            verified: Mutex::new(LruCache::new(REMEMBERED_CERTIFICATES)),
        })
    }

    pub(crate) fn tls_identity(&self, now: u64) -> Arc<CertifiedKey> {
        self.identities[self.fleet.in_use(Kind::Tls, now)].clone()
    }

    /// A client's certificate, if it has the form of a device's. This does not judge it.
    pub(crate) fn read_certificate(&self, der: &CertificateDer<'_>) -> Option<Presented> {
        let hash = super::hash(der);
        let known = lock(&self.verified).get(&hash).map(|&(contents, _)| contents);
        Some(Presented {
            contents: known.or_else(|| Contents::parse(der))?,
            hash,
            der: der.clone().into_owned(),
        })
    }

    pub(crate) fn sign_proof(&self, grant: &ProofGrant, now: u64) -> Result<Proof, KeyError> {
        let signer = &self.signers[self.fleet.in_use(Kind::Signing, now)];
        let (claims, nonce) = grant.claims(signer.public.id());
        Ok(Proof { claims, signature: signer.sign(&claims.signed_message(&nonce))? })
    }

    pub(crate) fn issue(
        &self,
        name: DeviceName,
        key: PublicKey,
        now: u64,
        until: u64,
    ) -> Result<Der, KeyError> {
        self.authorities[self.fleet.in_use(Kind::Ca, now)].issue(
            Subject { name, key, assurance: None, excuse: None },
            now,
            until,
        )
    }

    pub(crate) fn issue_for_place(&self, grant: &PlaceGrant, trust_domain: &str) -> Result<Der, KeyError> {
        let ((name, assurance, key), (from, until)) = (grant.subject(), grant.validity());
        let authority = self.place_authority(from)?;
        // For a TLS server whose clock is a little behind.
        let early = (until.saturating_sub(from) / 10).min(MAX_BACKDATING_SECONDS);
        let excuse =
            Some(grant.basis()).filter(|&basis| basis != cba_policy::Basis::Match).map(|basis| basis.name());
        authority.issue(
            Subject { name, key, assurance: Some((assurance, trust_domain)), excuse },
            from.saturating_sub(early),
            until,
        )
    }

    fn place_authority(&self, now: u64) -> Result<&Authority, KeyError> {
        self.place_authorities.get(self.fleet.in_use(Kind::PlaceCa, now)).ok_or(KeyError::NoPlaceCa)
    }

    /// A new key for the monitoring port, certified by the place CA, which its clients hold already.
    pub(crate) fn monitor_identity(
        &self,
        hosts: Vec<String>,
        now: u64,
        lifetime: u64,
    ) -> Result<Arc<CertifiedKey>, KeyError> {
        let (key, validity) = (PrivateKey::generate()?, (now.saturating_sub(3600), now + lifetime));
        identity(&key, &self.place_authority(now)?.issue_for_server(hosts, key.signer()?.public, validity)?)
    }

    /// The valid authority that signed an unexpired certificate.
    fn issuer(&self, presented: &Presented, now: u64) -> Option<usize> {
        if let Some(&(contents, issuer)) = lock(&self.verified).get(&presented.hash) {
            return (now <= contents.not_after).then_some(issuer);
        }
        let issuer = self.authorities.iter().rposition(|authority| authority.vouches_for(presented, now))?;
        lock(&self.verified).put(presented.hash, (presented.contents, issuer));
        Some(issuer)
    }

    pub(crate) fn status(&self, presented: &Presented, lifetime: Duration, now: u64) -> CertificateStatus {
        match self.issuer(presented, now) {
            None => CertificateStatus::Lapsed,
            Some(issuer) if issuer < self.fleet.in_use(Kind::Ca, now) => CertificateStatus::Ageing,
            Some(_) if presented.contents.is_ageing(lifetime, now) => CertificateStatus::Ageing,
            Some(_) => CertificateStatus::Current,
        }
    }
}

fn identity(key: &PrivateKey, certificate: &[u8]) -> Result<Arc<CertifiedKey>, KeyError> {
    let key =
        rustls::crypto::ring::sign::any_ecdsa_type(&key.pkcs8().into()).map_err(|_| KeyError::Damaged)?;
    Ok(Arc::new(CertifiedKey::new(vec![certificate.to_vec().into()], key)))
}

fn open_all<T>(
    fleet: &Fleet,
    kind: Kind,
    sealer: &Sealer,
    prepare: impl Fn(&PrivateKey, &[u8]) -> Result<T, KeyError>,
) -> Result<Vec<T>, KeyError> {
    let keys = fleet.keys(kind).map(|key| prepare(&key.open(sealer)?, &key.certificate));
    Some(keys.collect::<Result<Vec<_>, _>>()?)
        .filter(|keys| !keys.is_empty() || kind == Kind::PlaceCa)
        .ok_or(KeyError::Damaged)
}
