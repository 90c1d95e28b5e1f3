//! The commands of the trusted application, as methods.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use cba_proto::{
    Claims, Nonce, Proof, ProofError, attestation,
    tee::{self, Beat, Calibrating, Code, MAX_OUTPUT_LEN, Status, option},
    text::MAX_TEXT_LEN,
};
use cba_verifier::{Policy, Verified, Verifier};
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::{
    Error,
    backend::{Backend, Tee},
    cancel::Cancellation,
    pem, soft,
};

/// Well within the pause that `cba watch` makes between a heartbeat's rounds.
const SEALED_LABEL: &str = "CBA SEALED SECRET";
pub(crate) const TURN_POLL: Duration = Duration::from_millis(50);
pub(crate) const TURN_PATIENCE: Duration = Duration::from_hours(1);

/// A session with the trusted application. Calls block. Those that record, reach the server or change
/// the device take turns with other clients'.
pub struct Client {
    backend: Box<dyn Backend + Send>,
    cancellation: Arc<Cancellation>,
    has_options: bool,
}

impl Client {
    /// Opens the trusted application on OP-TEE. This needs the `optee` feature.
    pub fn optee() -> Result<Self, Error> {
        Self::open(&Tee::Optee, Arc::default())
    }

    /// Runs the trusted application in this process, with its keys as files in `dir`.
    pub fn soft(dir: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open(&Tee::Soft(dir.as_ref().into(), None), Arc::default())
    }

    /// The same, with its keys in the TPM 2.0 at `tpm`, such as `/dev/tpmrm0`.
    pub fn tpm(dir: impl AsRef<Path>, tpm: impl AsRef<Path>) -> Result<Self, Error> {
        Self::open(&Tee::Soft(dir.as_ref().into(), Some(cba_tpm::Tpm(tpm.as_ref().into()))), Arc::default())
    }

    pub(crate) fn open(tee: &Tee, cancellation: Arc<Cancellation>) -> Result<Self, Error> {
        let backend = match tee {
            Tee::Soft(dir, tpm) => soft::open(dir, tpm.as_ref(), &cancellation)?,
            #[cfg(feature = "optee")]
            Tee::Optee => Box::new(crate::optee::Optee::open(cancellation.clone())?),
            #[cfg(not(feature = "optee"))]
            Tee::Optee => return Err(Error::NoOptee),
        };
        Ok(Self { backend, cancellation, has_options: false })
    }

    /// Gives the device an invite, or the output of `cba-server keys` if it will only verify.
    pub fn provision(&mut self, text: &str) -> Result<(), Error> {
        self.provision_anew(text).map(drop)
    }

    /// Redeems the invite and records other places, while someone carries the sensor around the site.
    /// `on_progress` is called before each round. Gives the server's lines on what was heard. Safe to repeat
    /// after any failure.
    pub fn calibrate(&mut self, mut on_progress: impl FnMut(Calibrating)) -> Result<String, Error> {
        loop {
            let bytes = self.call_in_turn(tee::CALIBRATE, &[], MAX_OUTPUT_LEN)?;
            match postcard::from_bytes(&bytes).map_err(|_| Error::unexplained(Code::BAD_FORMAT))? {
                Calibrating::Done(summary) => return Ok(printable_lines(&summary)),
                progress => on_progress(progress),
            }
        }
    }

    /// Redeems the invite and records the place. Safe to repeat after any failure.
    pub fn enroll(&mut self) -> Result<(), Error> {
        self.call_in_turn(tee::ENROLL, &[], 0).map(drop)
    }

    /// A random challenge for a peer.
    pub fn nonce(&mut self) -> Result<Nonce, Error> {
        let bytes = self.call(tee::GET_NONCE, &[], size_of::<Nonce>())?;
        bytes.try_into().map_err(|_| Error::unexplained(Code::BAD_FORMAT))
    }

    /// Records, and gives the server's proof. After `COMMUNICATION` the measurement is queued, and
    /// a later call with the same nonce gives its result.
    pub fn prove(&mut self, nonce: &Nonce) -> Result<Vec<u8>, Error> {
        let mut proof = self.call_in_turn(tee::PROVE, &[nonce], Proof::MAX_PADDED_LEN)?;
        while proof.pop_if(|byte| *byte == 0).is_some() {}
        Ok(proof)
    }

    /// Checks a peer's proof offline, with the keys in the TEE, against the policy.
    pub fn verify(&mut self, nonce: &Nonce, proof: &[u8], policy: &Policy) -> Result<Claims, Error> {
        if !(1..=Proof::MAX_PADDED_LEN).contains(&proof.len()) {
            return Err(Error::tee(Code::EXTERNAL_CANCEL, ProofError::Malformed.to_string()));
        }
        let claims = self.query(tee::VERIFY, &[nonce, proof])?;
        policy.check_trusted_claims(&claims).map_err(Error::Policy)?;
        Ok(claims)
    }

    /// Checks a peer's proof in this process, with the keys in the TEE. Every refusal of it is
    /// [`Error::Unverified`].
    pub fn verified(&mut self, nonce: &Nonce, proof: &[u8], policy: &Policy) -> Result<Verified, Error> {
        let keys = self.status()?.verifying_keys;
        if keys.is_empty() {
            let message = "this device has no keys; run `cba provision` with the server's";
            return Err(Error::tee(Code::BAD_STATE, message));
        }
        Verifier::new(&keys).verify(nonce, proof, policy).map_err(Error::Unverified)
    }

    /// Seals a secret of 1 byte to 64 KiB, as text that may be stored anywhere. It needs a server, and no measurement.
    pub fn seal(&mut self, secret: &[u8]) -> Result<String, Error> {
        if !(1..=tee::MAX_SECRET_LEN).contains(&secret.len()) {
            return Err(Error::tee(
                Code::BAD_PARAMETERS,
                "a secret has 1 byte to 64 KiB; seal the key of a larger file",
            ));
        }
        let sealed = self.call_in_turn(tee::SEAL, &[secret], secret.len() + tee::SEAL_OVERHEAD)?;
        pem::encode(SEALED_LABEL, &sealed).ok_or_else(|| Error::unexplained(Code::BAD_FORMAT))
    }

    /// Records, and gives the secret back if this device sealed it and is in its place.
    pub fn unseal(&mut self, sealed: &str) -> Result<Zeroizing<Vec<u8>>, Error> {
        let sealed = pem::decode(sealed, SEALED_LABEL)
            .filter(|_| sealed.matches(SEALED_LABEL).count() == 2)
            .filter(|bytes| (1..=tee::MAX_SECRET_LEN + tee::SEAL_OVERHEAD).contains(&bytes.len()));
        let sealed = sealed.ok_or_else(|| {
            Error::tee(
                Code::BAD_FORMAT,
                "this is no sealed secret; give all that one `cba seal` printed, and no second one",
            )
        })?;
        self.call_in_turn(tee::UNSEAL, &[&sealed], sealed.len()).map(Zeroizing::new)
    }

    /// Contacts the server: sends the queue, and takes new keys, settings or a certificate.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.call_in_turn(tee::FLUSH, &[], 0).map(drop)
    }

    /// What the device holds, its queue included.
    pub fn status(&mut self) -> Result<Status, Error> {
        self.query(tee::STATUS, &[])
    }

    /// Why this client's last call failed or, if none has, the device's last calibration, enrolment, proof
    /// or flush, until a success ends that failure.
    pub fn last_failure(&mut self) -> Option<String> {
        let bytes = self.backend.invoke(tee::LAST_FAILURE, &[], MAX_OUTPUT_LEN).ok()?;
        // The text may quote a peer, and is bound for a terminal.
        Some(String::from_utf8_lossy(&bytes).replace(char::is_control, " ")).filter(|text| !text.is_empty())
    }

    /// As [`Self::prove`], but without the queue. The recording ends in time for a verdict by `deadline`.
    pub(crate) fn prove_live(&mut self, nonce: &Nonce, deadline: Option<Instant>) -> Result<Vec<u8>, Error> {
        let millis_until = |deadline: Instant| {
            u32::try_from(deadline.saturating_duration_since(Instant::now()).as_millis()).unwrap_or(u32::MAX)
        };
        self.in_turn(|client| {
            let millis = deadline.map_or(0, |deadline| millis_until(deadline).max(1));
            client.call(tee::PROVE_LIVE, &[nonce, &millis.to_le_bytes()], Proof::MAX_LEN)
        })
    }

    /// As [`Self::provision`], and says whether that has changed anything.
    pub(crate) fn provision_anew(&mut self, text: &str) -> Result<bool, Error> {
        if !(1..=MAX_TEXT_LEN).contains(&text.len()) {
            let message =
                format!("an invite or a key set has 1 to {MAX_TEXT_LEN} bytes; check that this is one");
            return Err(Error::tee(Code::BAD_PARAMETERS, message));
        }
        Ok(self.call_in_turn(tee::PROVISION, &[text.as_bytes()], 1)? == [1])
    }

    pub(crate) fn attestation_key(&mut self) -> Result<attestation::Key, Error> {
        self.query(tee::ATTESTATION_KEY, &[])
    }

    pub(crate) fn clear_queue(&mut self) -> Result<(), Error> {
        self.call_in_turn(tee::CLEAR_QUEUE, &[], 0).map(drop)
    }

    pub(crate) fn destroy_secrets(&mut self) -> Result<(), Error> {
        self.call_in_turn(tee::DESTROY_SECRETS, &[], 0).map(drop)
    }

    /// Drops all but its key for sealing, the operator and the server's keys.
    pub(crate) fn forget(&mut self) -> Result<(), Error> {
        self.call_in_turn(tee::FORGET, &[], 0).map(drop)
    }

    /// While this is on, a result that [`Self::prove`] takes from the queue stays there too.
    pub(crate) fn keep_results(&mut self, keep: bool) -> Result<(), Error> {
        let options = option::NO_WAIT | if keep { option::KEEP_RESULT } else { 0 };
        self.call(tee::SET_OPTIONS, &[&[options]], 0)?;
        self.has_options = true;
        Ok(())
    }

    /// Starts this client's heartbeat, or takes it one round further. If it has a request for a place
    /// certificate and is accepted, the bytes are that certificate.
    pub(crate) fn beat(&mut self, csr: Option<&[u8]>) -> Result<(Beat, Vec<u8>), Error> {
        let command = if csr.is_some() { tee::CERTIFY } else { tee::HEARTBEAT };
        let bytes = self.call(command, csr.as_slice(), MAX_OUTPUT_LEN)?;
        let (beat, rest) =
            postcard::take_from_bytes(&bytes).map_err(|_| Error::unexplained(Code::BAD_FORMAT))?;
        Ok((beat, rest.into()))
    }

    /// The server's lines on how good each link is, and whether to settle.
    pub(crate) fn assessment(&mut self) -> Result<String, Error> {
        let bytes = self.call_in_turn(tee::ASSESS, &[], MAX_OUTPUT_LEN)?;
        Ok(printable_lines(&String::from_utf8_lossy(&bytes)))
    }

    fn query<T: DeserializeOwned>(&mut self, command: u32, inputs: &[&[u8]]) -> Result<T, Error> {
        let bytes = self.call(command, inputs, MAX_OUTPUT_LEN)?;
        postcard::from_bytes(&bytes).map_err(|_| Error::unexplained(Code::BAD_FORMAT))
    }

    fn call_in_turn(&mut self, command: u32, inputs: &[&[u8]], output_len: usize) -> Result<Vec<u8>, Error> {
        self.in_turn(|client| client.call(command, inputs, output_len))
    }

    /// Waits out here for other clients, since a call that waits in OP-TEE takes one of its few threads.
    fn in_turn(&mut self, call: impl Fn(&mut Self) -> Result<Vec<u8>, Error>) -> Result<Vec<u8>, Error> {
        if !self.has_options {
            self.keep_results(false)?;
        }
        let started = Instant::now();
        loop {
            match call(self) {
                Err(Error::Tee { code: Code::BUSY, .. }) if started.elapsed() < TURN_PATIENCE => {
                    if self.cancellation.comes_within(TURN_POLL) {
                        return Err(Error::cancelled());
                    }
                }
                result => return result,
            }
        }
    }

    fn call(&mut self, command: u32, inputs: &[&[u8]], output_len: usize) -> Result<Vec<u8>, Error> {
        self.backend.invoke(command, inputs, output_len).map_err(|code| {
            // These come from the TEE, so the trusted application's last failure is another one.
            let is_the_tees =
                [Code::TARGET_DEAD, Code::OUT_OF_MEMORY, Code::BUSY, Code::GENERIC].contains(&code);
            let message = if is_the_tees { None } else { self.last_failure() };
            let Some(message) = message else { return Error::unexplained(code) };
            let refusal = self.backend.invoke(tee::LAST_REFUSAL, &[], MAX_OUTPUT_LEN).ok();
            Error::Tee { code, message, refusal: refusal.and_then(|bytes| postcard::from_bytes(&bytes).ok()) }
        })
    }
}

/// The server's text, made safe for a terminal.
fn printable_lines(text: &str) -> String {
    text.replace(|sign: char| sign.is_control() && sign != '\n', " ")
}
