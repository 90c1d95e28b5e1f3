//! TPM2_MakeCredential, as part 1 of the TPM 2.0 Library has it for P-256.
//!
//! Only the TPM with the endorsement key can open one, and only if it holds a key of the given name. A name covers
//! the attributes too, and a TPM loads no key from outside that claims to be fixed to it.

use aes::{
    Aes128,
    cipher::{AsyncStreamCipher, KeyIvInit},
};
use cba_proto::{
    PublicKey,
    tpm::{DEVICE_KEY, point, sized},
};
use p256::{NonZeroScalar, ProjectivePoint};
use ring::hmac;

use super::{
    hash, random,
    share::{curve_point, times},
};

fn mac(key: &[u8], parts: &[&[u8]]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &parts.concat())
}

/// The parameters of TPM2_ActivateCredential. There are none without random numbers.
pub(crate) fn credential(endorsement_key: &PublicKey, key: &PublicKey, secret: &[u8; 32]) -> Option<Vec<u8>> {
    const FIRST_BLOCK: &[u8] = &1_u32.to_be_bytes();
    let name = [&DEVICE_KEY[2..4], &hash::<32>(&[&DEVICE_KEY[..], &point(key)].concat())].concat();
    let ephemeral = NonZeroScalar::try_from(&random::<32>().ok()?[..]).ok()?;
    let (public, shared) =
        (times(ProjectivePoint::GENERATOR, &ephemeral)?, times(curve_point(endorsement_key)?, &ephemeral)?);
    let [shared_x, own_x, their_x] =
        [&shared, &public, endorsement_key].map(|key| key.to_sec1()[1..33].to_vec());
    // KDFe, and then KDFa twice.
    let seed: [u8; 32] = hash(&[FIRST_BLOCK, &shared_x, b"IDENTITY\0", &own_x, &their_x].concat());
    let storage = mac(&seed, &[FIRST_BLOCK, b"STORAGE\0", &name, &128_u32.to_be_bytes()]);
    let integrity = mac(&seed, &[FIRST_BLOCK, b"INTEGRITY\0", &256_u32.to_be_bytes()]);
    let mut hidden = sized(secret);
    cfb_mode::Encryptor::<Aes128>::new(storage.as_ref()[..16].into(), &Default::default())
        .encrypt(&mut hidden);
    let tag = mac(integrity.as_ref(), &[&hidden, &name]);
    Some([sized(&[sized(tag.as_ref()), hidden].concat()), sized(&point(&public))].concat())
}
