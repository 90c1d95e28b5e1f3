//! Private keys: making them, signing with them and sealing them.

use cba_policy::Sealed;
use cba_proto::{
    PublicKey, Signature,
    invite::{Signable, Signed},
    text::Block,
    wire,
};
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    hkdf::{HKDF_SHA256, Salt},
    rand::{SecureRandom, SystemRandom},
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use zeroize::{Zeroize, ZeroizeOnDrop, Zeroizing};

use super::KeyError;

pub(crate) fn random<const N: usize>() -> Result<[u8; N], KeyError> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| KeyError::NoRandom)?;
    Ok(bytes)
}

/// A P-256 private key in PKCS#8 form.
#[derive(Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub(super) struct PrivateKey(Vec<u8>);

impl PrivateKey {
    pub(super) fn generate() -> Result<Self, KeyError> {
        let document = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new());
        Ok(Self(document.map_err(|_| KeyError::NoRandom)?.as_ref().to_vec()))
    }

    pub(super) fn pkcs8(&self) -> rustls::pki_types::PrivatePkcs8KeyDer<'_> {
        self.0.as_slice().into()
    }

    pub(super) fn signer(&self) -> Result<Signer, KeyError> {
        let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &self.0, &SystemRandom::new())
            .map_err(|_| KeyError::Damaged)?;
        let public = PublicKey::from_sec1(pair.public_key().as_ref()).ok_or(KeyError::Damaged)?;
        Ok(Signer { pair, public })
    }

    pub(super) fn for_certificates(&self) -> Result<Zeroizing<rcgen::KeyPair>, KeyError> {
        let pair =
            rcgen::KeyPair::from_pkcs8_der_and_sign_algo(&self.pkcs8(), &rcgen::PKCS_ECDSA_P256_SHA256);
        Ok(Zeroizing::new(pair?))
    }
}

pub(super) struct Signer {
    pair: EcdsaKeyPair,
    pub(super) public: PublicKey,
}

impl Signer {
    /// A signature with a low s, the only form that verifiers take.
    pub(super) fn sign(&self, message: &[u8]) -> Result<Signature, KeyError> {
        let signature = self.pair.sign(&SystemRandom::new(), message).map_err(|_| KeyError::NoRandom)?;
        let signature =
            p256::ecdsa::Signature::from_slice(signature.as_ref()).map_err(|_| KeyError::Damaged)?;
        Ok(Signature::from_bytes(&signature.normalize_s().unwrap_or(signature).to_bytes().into()))
    }
}

/// A private key as its file holds it.
pub(crate) fn file_text(key: &impl Block) -> Result<Zeroizing<String>, KeyError> {
    key.to_text().map(Zeroizing::new).map_err(KeyError::from)
}

/// The fleet's root of trust, which signs invites, key sets and hand-overs.
#[derive(Serialize, Deserialize)]
pub(crate) struct OperatorKey(PrivateKey);

impl Block for OperatorKey {
    const LABEL: &'static str = "CBA OPERATOR KEY";
}

impl OperatorKey {
    pub(crate) fn generate() -> Result<Self, KeyError> {
        PrivateKey::generate().map(Self)
    }

    pub(crate) fn public(&self) -> Result<PublicKey, KeyError> {
        Ok(self.0.signer()?.public)
    }

    pub(super) fn sign<T: Signable>(&self, value: T) -> Result<Signed<T>, KeyError> {
        let signer = self.0.signer()?;
        Signed::new(signer.public, value, |message| signer.sign(message))
    }
}

/// Encrypts the secrets in the database, so that a copy of the database alone gives none away.
#[derive(Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub(crate) struct Sealer([u8; 32]);

impl Block for Sealer {
    const LABEL: &'static str = "CBA SEALING KEY";
}

impl Sealer {
    pub(crate) fn generate() -> Result<Self, KeyError> {
        random().map(Self)
    }

    /// By HKDF-SHA-256.
    pub(super) fn derive(&self, context: &[&[u8]]) -> Option<Zeroizing<[u8; 32]>> {
        let (mut key, extracted) = (Zeroizing::new([0; 32]), Salt::new(HKDF_SHA256, &[]).extract(&self.0));
        extracted.expand(context, HKDF_SHA256).and_then(|output| output.fill(&mut *key)).ok().map(|()| key)
    }

    fn cipher(&self) -> Result<LessSafeKey, KeyError> {
        UnboundKey::new(&AES_256_GCM, &self.0).map(LessSafeKey::new).map_err(|_| KeyError::Damaged)
    }

    /// Seals a secret with AES-256-GCM, so that it opens only for the same `owner`: the key or the id that it belongs with.
    pub(crate) fn seal(&self, secret: &impl Serialize, owner: &[u8]) -> Result<Sealed, KeyError> {
        let (nonce, mut ciphertext) = (random()?, wire::encode(secret)?);
        self.cipher()?
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(owner), &mut ciphertext)
            .map_err(|_| KeyError::Damaged)?;
        Ok(Sealed { nonce, ciphertext })
    }

    pub(crate) fn open<T: DeserializeOwned>(&self, sealed: &Sealed, owner: &[u8]) -> Result<T, KeyError> {
        let mut buffer = Zeroizing::new(sealed.ciphertext.clone());
        let plain = self
            .cipher()?
            .open_in_place(Nonce::assume_unique_for_key(sealed.nonce), Aad::from(owner), &mut buffer)
            .map_err(|_| KeyError::WrongSealingKey)?;
        wire::decode(plain).map_err(|_| KeyError::Damaged)
    }
}
