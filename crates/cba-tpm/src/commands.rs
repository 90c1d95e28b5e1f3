//! What CBA asks of a TPM. It stores nothing there: each parent key is derived anew from the TPM's seeds.

use std::path::PathBuf;

use cba_proto::{
    PublicKey, Signature,
    tpm::{DEVICE_KEY, sized},
};
use zeroize::Zeroizing;

use crate::link::{Link, PASSWORD, Response, TpmError};

const OWNER: u32 = 0x4000_0001;
const NULL: u32 = 0x4000_0007;
const ENDORSEMENT: u32 = 0x4000_000b;

const CREATE_PRIMARY: u32 = 0x131;
const ACTIVATE_CREDENTIAL: u32 = 0x147;
const POLICY_SECRET: u32 = 0x151;
const CREATE: u32 = 0x153;
const HMAC: u32 = 0x155;
const LOAD: u32 = 0x157;
const SIGN: u32 = 0x15d;
const START_AUTH_SESSION: u32 = 0x176;

const SHA256: &[u8] = &[0x00, 0x0b];
const EMPTY: &[u8] = &[0, 0];
/// No password and no data.
const NO_SENSITIVE: &[u8] = &[0, 4, 0, 0, 0, 0];
/// No outside information and no PCRs.
const NO_CREATION_DATA: &[u8] = &[0; 6];
/// AES-128 in CFB mode, no scheme, P-256 and no KDF.
const PARENT_PARAMETERS: &[u8] = &[0x00, 0x06, 0x00, 0x80, 0x00, 0x43, 0x00, 0x10, 0x00, 0x03, 0x00, 0x10];
/// That of TCG's EK Credential Profile: the endorsement hierarchy's password.
const ENDORSEMENT_POLICY: [u128; 2] =
    [0x8371_9767_4484_b3f8_1a90_cc8d_46a5_d724, 0xfd52_d76e_0652_0b64_f2a1_da1b_3314_69aa];

/// A TPM, by the path of its device or its socket.
#[derive(Clone)]
pub struct Tpm(pub PathBuf);

fn primary(link: &mut Link, hierarchy: u32, template: &[u8]) -> Result<(u32, Response), TpmError> {
    link.load(CREATE_PRIMARY, &[hierarchy], &[PASSWORD], &[NO_SENSITIVE, &sized(template), NO_CREATION_DATA])
}

/// TCG's template for a parent on P-256. The endorsement key's is known as L-2.
fn parent(link: &mut Link, hierarchy: u32) -> Result<(u32, Response), TpmError> {
    let (attributes, policy) = match hierarchy {
        ENDORSEMENT => (0x0003_00b2_u32, ENDORSEMENT_POLICY.map(u128::to_be_bytes).concat()),
        _ => (0x0003_0472, Vec::new()),
    };
    let zeros = sized(&[0; 32]);
    let template = [
        &[0x00, 0x23],
        SHA256,
        &attributes.to_be_bytes(),
        &sized(&policy),
        PARENT_PARAMETERS,
        &zeros,
        &zeros,
    ];
    primary(link, hierarchy, &template.concat())
}

/// From the end of a public area.
fn public_key(area: &[u8]) -> Result<PublicKey, TpmError> {
    let point = area.last_chunk::<68>().filter(|point| point[..2] == [0, 32] && point[34..36] == [0, 32]);
    point
        .and_then(|point| PublicKey::from_sec1(&[&[4], &point[2..34], &point[36..]].concat()))
        .ok_or(TpmError::Malformed)
}

fn load(link: &mut Link, wrapped: &[u8]) -> Result<u32, TpmError> {
    let (parent, _) = parent(link, OWNER)?;
    Ok(link.load(LOAD, &[parent], &[PASSWORD], &[wrapped])?.0)
}

impl Tpm {
    /// The key that names this TPM for good.
    pub fn endorsement_key(&self) -> Result<PublicKey, TpmError> {
        public_key(parent(&mut Link::open(&self.0)?, ENDORSEMENT)?.1.sized()?)
    }

    /// An HMAC of `salt`, under a key that only this TPM has until it is cleared.
    pub(crate) fn derive(&self, salt: &[u8]) -> Result<Zeroizing<Vec<u8>>, TpmError> {
        let mut link = Link::open(&self.0)?;
        let template = [
            &[0x00, 0x08],
            SHA256,
            &DEVICE_KEY[4..8],
            EMPTY,
            &[0x00, 0x05],
            SHA256,
            &sized(b"CBA storage 1"),
        ];
        let (key, _) = primary(&mut link, OWNER, &template.concat())?;
        Ok(link.run(HMAC, &[key], &[PASSWORD], &[&sized(salt), SHA256])?.sized()?.to_vec().into())
    }

    /// A new key for signing, and itself wrapped so that only this TPM can load it.
    pub(crate) fn create(&self) -> Result<(PublicKey, Vec<u8>), TpmError> {
        let mut link = Link::open(&self.0)?;
        let ((parent, _), template) =
            (parent(&mut link, OWNER)?, sized(&[&DEVICE_KEY, EMPTY, EMPTY].concat()));
        let mut made =
            link.run(CREATE, &[parent], &[PASSWORD], &[NO_SENSITIVE, &template, NO_CREATION_DATA])?;
        let (private, public) = (sized(made.sized()?), sized(made.sized()?));
        Ok((public_key(&public)?, [private, public].concat()))
    }

    pub(crate) fn sign(&self, wrapped: &[u8], digest: &[u8; 32]) -> Result<Signature, TpmError> {
        const ECDSA: &[u8] = &[0x00, 0x18];
        const NO_TICKET: &[u8] = &[0x80, 0x24, 0x40, 0x00, 0x00, 0x07, 0, 0];
        let mut link = Link::open(&self.0)?;
        let key = load(&mut link, wrapped)?;
        let mut signed = link.run(SIGN, &[key], &[PASSWORD], &[&sized(digest), ECDSA, SHA256, NO_TICKET])?;
        signed.take(ECDSA.len() + SHA256.len())?;
        let mut bytes = [0; 64];
        for half in bytes.chunks_mut(32) {
            let number = signed.sized()?;
            half[32_usize.checked_sub(number.len()).ok_or(TpmError::Malformed)?..].copy_from_slice(number);
        }
        Ok(Signature::from_bytes(&bytes))
    }

    /// There is nothing if the credential is for another TPM or another key.
    pub(crate) fn activate(&self, wrapped: &[u8], credential: &[u8]) -> Result<Option<[u8; 32]>, TpmError> {
        let mut link = Link::open(&self.0)?;
        let (key, (endorsement, _)) = (load(&mut link, wrapped)?, parent(&mut link, ENDORSEMENT)?);
        // A nonce, no salt, a policy session, no cipher.
        let start = [&sized(&[0; 32])[..], EMPTY, &[0x01], &[0x00, 0x10], SHA256];
        let (policy, _) = link.load(START_AUTH_SESSION, &[NULL, NULL], &[], &start)?;
        link.run(POLICY_SECRET, &[ENDORSEMENT, policy], &[PASSWORD], &[EMPTY, EMPTY, EMPTY, &[0; 4]])?;
        match link.run(ACTIVATE_CREDENTIAL, &[key, endorsement], &[PASSWORD, policy], &[credential]) {
            Err(TpmError::Refused(..)) => Ok(None),
            opened => Ok(opened?.sized()?.try_into().ok()),
        }
    }
}
