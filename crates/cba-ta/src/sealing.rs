//! SEAL and UNSEAL: secrets that need this device, its server, and a live measurement.
//!
//! This is the exchange of McCallum and Relyea, as in Tang. The secret's key comes from the point cS, where S is the
//! server's key and c is thrown away. To get it again, the device sends cG + eG for a new e, and takes eS off the
//! answer. So the server learns neither point. A key of the device's own goes into the secret's key too.

use alloc::vec::Vec;

use aes_gcm::{AeadInPlace, Aes128Gcm, KeyInit};
use cba_platform::{Platform, StorageError};
use cba_proto::{
    PublicKey,
    server::{Reply, Request},
    tee::{Beat, MAX_SECRET_LEN, SEAL_OVERHEAD},
};
use hkdf::Hkdf;
use p256::{
    NonZeroScalar, ProjectivePoint, Scalar,
    elliptic_curve::{point::AffineCoordinates, sec1::ToEncodedPoint},
};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::{
    contact::{Role, unwanted},
    device::Device,
    failure::Failure,
    heartbeat::Heartbeat,
    store,
    turn::Turn,
};

/// Each stands in for the other, since OP-TEE deletes an object that it finds damaged.
const OWN_KEY: [&str; 2] = ["sealing", "sealing-copy"];
const MAGIC: &[u8; 4] = b"CBAS";
const VERSION: u8 = 1;
const TAG_LEN: usize = 16;
/// The magic, the version, 16 bytes that name the device's key, S and cG.
const HEADER_LEN: usize = SEAL_OVERHEAD - TAG_LEN;

/// With the storage's version before it.
type OwnKey = Zeroizing<Vec<u8>>;

fn own_key(platform: &impl Platform) -> Result<Option<OwnKey>, StorageError> {
    match store::read(platform, OWN_KEY[0], 33) {
        Ok(Some(key)) => Ok(Some(key)),
        first => store::read(platform, OWN_KEY[1], 33)?.map_or(first, |key| Ok(Some(key))),
    }
}

fn keep(platform: &impl Platform, own: &OwnKey) -> Result<(), StorageError> {
    for name in OWN_KEY {
        if !matches!(platform.read(name, 33), Ok(Some(_))) {
            platform.write(name, own)?;
        }
    }
    Ok(())
}

pub(crate) fn has_sealed(platform: &impl Platform) -> bool {
    own_key(platform).is_ok_and(|key| key.is_some())
}

pub(crate) fn destroy(turn: &Turn<'_, impl Platform>) -> Result<(), Failure> {
    Ok(OWN_KEY.iter().try_for_each(|name| turn.platform.delete(name))?)
}

pub(crate) fn seal<P: Platform>(turn: &Turn<'_, P>, secret: &[u8]) -> Result<Vec<u8>, Failure> {
    if !(1..=MAX_SECRET_LEN).contains(&secret.len()) {
        return Err(Failure::BadParameters);
    }
    let server = Device::load(turn)?.with_server(Role::Member, |device, connection| {
        match device.ask(connection, Request::Seal)? {
            Reply::Share(key) => Ok(key),
            reply => Err(unwanted(reply)),
        }
    })?;
    let own = match own_key(turn.platform)? {
        Some(own) => own,
        None => {
            let mut own = Zeroizing::new([store::VERSION; 33].to_vec());
            P::random(&mut own[1..]);
            own
        }
    };
    keep(turn.platform, &own)?;
    let (c, server_point) = (scalar::<P>(), point(&server)?);
    let mut sealed = Vec::with_capacity(secret.len() + SEAL_OVERHEAD);
    for part in [
        &MAGIC[..],
        &[VERSION],
        &*derive(&own, &[], MAGIC),
        &server,
        &encode(times(&ProjectivePoint::GENERATOR, &c))?.to_sec1(),
        secret,
    ] {
        sealed.extend(part);
    }
    let (header, body) = sealed.split_at_mut(HEADER_LEN);
    // Each key is used once, so the nonce may be zeros.
    let tag = cipher(&own, times(&server_point, &c), header).encrypt_in_place_detached(
        &Default::default(),
        &[],
        body,
    );
    sealed.extend(&tag.map_err(|_| Failure::BadParameters)?[..]);
    Ok(sealed)
}

pub(crate) fn unseal<P: Platform>(turn: &Turn<'_, P>, sealed: &[u8]) -> Result<Vec<u8>, Failure> {
    let (header, rest) = sealed
        .split_at_checked(HEADER_LEN)
        .filter(|_| sealed.starts_with(MAGIC))
        .ok_or(Failure::NotSealed)?;
    let (body, tag) = rest.split_last_chunk::<TAG_LEN>().ok_or(Failure::NotSealed)?;
    if header[4] != VERSION {
        return Err(Failure::NotSealed);
    }
    let (owner, server, stored) = (&header[5..21], point(&header[21..86])?, point(&header[86..])?);
    let own = own_key(turn.platform)?
        .filter(|own| *derive(own, &[], MAGIC) == *owner)
        .ok_or(Failure::OthersSecret)?;
    // A full disk must not keep a secret shut.
    let _ = keep(turn.platform, &own);
    let e = scalar::<P>();
    let blinded = encode(stored + times(&ProjectivePoint::GENERATOR, &e))?;
    let mut heartbeat = Heartbeat::new(turn.platform, Request::Unseal { key: encode(server)?.id(), blinded });
    while heartbeat.step(turn)? == Beat::Unfinished {}
    let shared = point(&heartbeat.earned.ok_or(Failure::NoTurn)?)? - times(&server, &e);
    let mut secret = body.to_vec();
    let opened = cipher(&own, shared, header).decrypt_in_place_detached(
        &Default::default(),
        &[],
        &mut secret,
        tag.into(),
    );
    opened.map(|()| secret).map_err(|_| Failure::NotSealed)
}

fn scalar<P: Platform>() -> Zeroizing<Scalar> {
    let mut bytes = Zeroizing::new([0; 32]);
    loop {
        P::random(&mut *bytes);
        if let Ok(scalar) = NonZeroScalar::try_from(&bytes[..]) {
            return Zeroizing::new(*scalar);
        }
    }
}

fn times(point: &ProjectivePoint, scalar: &Scalar) -> ProjectivePoint {
    point * scalar
}

fn point(sec1: &[u8]) -> Result<ProjectivePoint, Failure> {
    let key = p256::PublicKey::from_sec1_bytes(sec1).ok().filter(|_| sec1.len() == 65);
    key.map(|key| key.to_projective()).ok_or(Failure::NotSealed)
}

fn encode(point: ProjectivePoint) -> Result<PublicKey, Failure> {
    PublicKey::from_sec1(point.to_affine().to_encoded_point(false).as_bytes()).ok_or(Failure::NotSealed)
}

fn derive(own: &OwnKey, shared: &[u8], context: &[u8]) -> Zeroizing<[u8; 16]> {
    let mut key = Zeroizing::new([0; 16]);
    Hkdf::<Sha256>::new(Some(&own[1..]), shared)
        .expand(context, &mut *key)
        .expect("16 bytes are not too many");
    key
}

fn cipher(own: &OwnKey, shared: ProjectivePoint, header: &[u8]) -> Aes128Gcm {
    Aes128Gcm::new((&*derive(own, &Zeroizing::new(shared.to_affine().x()), header)).into())
}
