//! Calls to OP-TEE's attestation pseudo TA.

use cba_platform::{Param, Params, Peer, Platform};
use cba_proto::{
    attestation::{Binding, Evidence, Key, MAX_EVIDENCE_LEN, MAX_MODULUS_LEN},
    tee::Code,
};

use crate::failure::Failure;

const GET_PUBKEY: u32 = 0;
const HASH_TA_MEMORY: u32 = 2;

pub(crate) fn key(platform: &impl Platform) -> Result<Key, Failure> {
    let mut params = [Param::output(8), Param::output(MAX_MODULUS_LEN), Param::ValueOut(0), Param::None];
    call(platform, GET_PUBKEY, &mut params)?;
    let [exponent, modulus] = [0, 1].map(|index| params[index].written().to_vec());
    let key = Key { exponent: exponent.try_into()?, modulus: modulus.try_into()? };
    if key.is_long_enough() { Ok(key) } else { Err(Failure::ShortAttestationKey) }
}

/// It is empty on a TEE that cannot attest, so that the server learns why it gets none.
pub(crate) fn evidence(platform: &impl Platform, binding: &Binding) -> Result<Evidence, Failure> {
    let mut params =
        [Param::input(&binding.nonce()), Param::output(MAX_EVIDENCE_LEN), Param::None, Param::None];
    match call(platform, HASH_TA_MEMORY, &mut params) {
        Ok(()) | Err(Failure::NoAttester) => Ok(params[1].written().to_vec().try_into()?),
        Err(failure) => Err(failure),
    }
}

fn call(platform: &impl Platform, command: u32, params: &mut Params) -> Result<(), Failure> {
    match platform.open_attester() {
        Err(Code::ITEM_NOT_FOUND) => Err(Failure::NoAttester),
        opened => opened.and_then(|mut peer| peer.invoke(command, params)).map_err(Failure::Attester),
    }
}
