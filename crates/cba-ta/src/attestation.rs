//! The key that names this TA on this device, and the evidence that it signs.

use cba_platform::Platform;
use cba_proto::{
    PublicKey, Signature,
    attestation::{Binding, Evidence, KEY_LABEL, Key, Measurement},
    tee::Code,
};
use p256::ecdsa::{self, SigningKey, signature::Signer};

use crate::failure::Failure;

const UNUSABLE: Failure = Failure::Attester(Code::GENERIC);

pub(crate) fn key(platform: &impl Platform) -> Result<Key, Failure> {
    let point = private_key(platform)?.ok_or(Failure::NoAttester)?.verifying_key().to_encoded_point(false);
    PublicKey::from_sec1(point.as_bytes()).map(Key).ok_or(UNUSABLE)
}

/// There is none on a TEE that cannot attest, so that the server learns why it gets none.
pub(crate) fn evidence(platform: &impl Platform, binding: &Binding) -> Result<Option<Evidence>, Failure> {
    let Some(key) = private_key(platform)? else { return Ok(None) };
    let measurement = Measurement::of(platform.code());
    let signature: ecdsa::Signature = key.try_sign(&binding.message(measurement)).map_err(|_| UNUSABLE)?;
    Ok(Some(Evidence { measurement, signature: Signature::from_bytes(&signature.to_bytes().into()) }))
}

fn private_key(platform: &impl Platform) -> Result<Option<SigningKey>, Failure> {
    match platform.derive_secret(KEY_LABEL) {
        Err(Code::ITEM_NOT_FOUND) => Ok(None),
        derived => {
            SigningKey::from_slice(&*derived.map_err(Failure::Attester)?).map(Some).map_err(|_| UNUSABLE)
        }
    }
}
