//! The commands of the trusted application, as methods.

use std::path::Path;

use cba_proto::{
    Claims, Nonce, Proof, ProofError,
    tee::{self, Beat, Code, MAX_OUTPUT_LEN, Status},
    text::MAX_TEXT_LEN,
};
use cba_verifier::Policy;
use serde::de::DeserializeOwned;

use crate::{
    Error,
    backend::{Backend, Inputs},
    soft::Soft,
};

/// A session with the trusted application. Calls block, and those of all clients run one at a time.
pub struct Client(Box<dyn Backend + Send>);

impl Client {
    /// Opens the trusted application on OP-TEE. This needs the `optee` feature.
    pub fn optee() -> Result<Self, Error> {
        #[cfg(feature = "optee")]
        return Ok(Self(Box::new(crate::optee::Optee::open()?)));
        #[cfg(not(feature = "optee"))]
        Err(Error::NoOptee)
    }

    /// Runs the trusted application in this process, with its keys as files in `dir`.
    pub fn soft(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self(Box::new(Soft::open(dir.as_ref())?)))
    }

    /// Gives the device an invite, or the output of `cba-server keys` if it will only verify.
    pub fn provision(&mut self, text: &str) -> Result<(), Error> {
        if !(1..=MAX_TEXT_LEN).contains(&text.len()) {
            let message =
                format!("an invite or a key set has 1 to {MAX_TEXT_LEN} bytes; check that this is one");
            return Err(Error::Tee { code: Code::BAD_PARAMETERS, message });
        }
        self.call(tee::PROVISION, Inputs::One(text.as_bytes()), 0).map(drop)
    }

    /// Redeems the invite and records the place. Safe to repeat after any failure.
    pub fn enroll(&mut self) -> Result<(), Error> {
        self.call(tee::ENROLL, Inputs::None, 0).map(drop)
    }

    /// A random challenge for a peer.
    pub fn nonce(&mut self) -> Result<Nonce, Error> {
        let bytes = self.call(tee::GET_NONCE, Inputs::None, size_of::<Nonce>())?;
        bytes.try_into().map_err(|_| Error::unexplained(Code::BAD_FORMAT))
    }

    /// Records, and gives the server's proof. After `COMMUNICATION` the measurement is queued, and
    /// a later call with the same nonce gives its result.
    pub fn prove(&mut self, nonce: &Nonce) -> Result<Vec<u8>, Error> {
        let mut proof = self.call(tee::PROVE, Inputs::One(nonce), Proof::MAX_PADDED_LEN)?;
        while proof.pop_if(|byte| *byte == 0).is_some() {}
        Ok(proof)
    }

    /// Checks a peer's proof offline, with the keys in the TEE, against the policy.
    pub fn verify(&mut self, nonce: &Nonce, proof: &[u8], policy: &Policy) -> Result<Claims, Error> {
        if !(1..=Proof::MAX_PADDED_LEN).contains(&proof.len()) {
            return Err(Error::Tee {
                code: Code::EXTERNAL_CANCEL,
                message: ProofError::Malformed.to_string(),
            });
        }
        let claims = self.query(tee::VERIFY, Inputs::Two(nonce, proof))?;
        policy.check_trusted_claims(&claims).map_err(Error::Policy)?;
        Ok(claims)
    }

    /// Contacts the server: sends the queue, and takes new keys, settings or a certificate.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.call(tee::FLUSH, Inputs::None, 0).map(drop)
    }

    /// What the device holds, its queue included.
    pub fn status(&mut self) -> Result<Status, Error> {
        self.query(tee::STATUS, Inputs::None)
    }

    /// Why this client's last call failed or, if none has, the device's last enrolment, proof or flush.
    pub fn last_failure(&mut self) -> Option<String> {
        let bytes = self.0.invoke(tee::LAST_FAILURE, Inputs::None, MAX_OUTPUT_LEN).ok()?;
        // The text may quote a peer, and is bound for a terminal.
        Some(String::from_utf8_lossy(&bytes).replace(char::is_control, " ")).filter(|text| !text.is_empty())
    }

    /// Starts this client's heartbeat, or takes it one round further.
    pub(crate) fn beat(&mut self) -> Result<Beat, Error> {
        self.query(tee::HEARTBEAT, Inputs::None)
    }

    /// The server's lines on how good each link is, and whether to settle.
    pub(crate) fn assessment(&mut self) -> Result<String, Error> {
        let bytes = self.call(tee::ASSESS, Inputs::None, MAX_OUTPUT_LEN)?;
        Ok(String::from_utf8_lossy(&bytes).replace(|sign: char| sign.is_control() && sign != '\n', " "))
    }

    fn query<T: DeserializeOwned>(&mut self, command: u32, inputs: Inputs<'_>) -> Result<T, Error> {
        // This ignores the fields that a later trusted application appends.
        postcard::from_bytes(&self.call(command, inputs, MAX_OUTPUT_LEN)?)
            .map_err(|_| Error::unexplained(Code::BAD_FORMAT))
    }

    fn call(&mut self, command: u32, inputs: Inputs<'_>, output_len: usize) -> Result<Vec<u8>, Error> {
        self.0.invoke(command, inputs, output_len).map_err(|code| {
            // These come from the TEE, so the trusted application's last failure is another one.
            let is_the_tees =
                [Code::TARGET_DEAD, Code::OUT_OF_MEMORY, Code::BUSY, Code::GENERIC].contains(&code);
            let message = if is_the_tees { None } else { self.last_failure() };
            message.map_or_else(|| Error::unexplained(code), |message| Error::Tee { code, message })
        })
    }
}
