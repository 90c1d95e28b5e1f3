//! The command entry: checks the parameters, waits for its turn and writes the outputs.

use alloc::{boxed::Box, string::String, vec::Vec};

use cba_platform::{Caller, Output, Param, Params, Platform, TrustedApp};
use cba_proto::{
    Claims, Nonce, Proof,
    server::{Der, MAX_DER_LEN, Refusal, Request},
    tee::{self, Beat, Calibrating, Code, option},
    wire,
};
use cba_verifier::Verifier;

use crate::{
    attestation,
    calibrate::Calibration,
    device::{Device, Receipt},
    failure::Failure,
    forget::{clear_queue, forget},
    heartbeat::Heartbeat,
    last_failure::LastFailure,
    provision::provision,
    sealing,
    state::State,
    status::status,
    turn::Turn,
};

/// How long a command waits for those of other callers: twice the longest recording.
const TURN_PATIENCE_MILLIS: u64 = 3_600_000;
/// How long a session's end waits to confirm a receipt: a heartbeat's round, and a little.
const CLOSE_PATIENCE_MILLIS: u64 = 2_500;

/// The trusted application.
pub struct Ta<P: Platform> {
    platform: P,
}

/// What the TA keeps for one caller.
pub struct Session<P: Platform> {
    options: u8,
    last_failure: Option<String>,
    last_refusal: Option<Refusal>,
    /// Confirmed at the caller's next entry into the TA, which shows that the result got out.
    receipt: Option<Receipt>,
    heartbeat: Option<Box<Heartbeat<P>>>,
    /// With the turn, which it keeps to its end.
    calibration: Option<(Box<Calibration<P>>, P::Lock)>,
}

impl<P: Platform> Default for Session<P> {
    fn default() -> Self {
        Self {
            options: 0,
            last_failure: None,
            last_refusal: None,
            receipt: None,
            heartbeat: None,
            calibration: None,
        }
    }
}

impl<P: Platform> Ta<P> {
    /// The TA on a platform. It touches nothing until it is called.
    pub fn new(platform: P) -> Self {
        Self { platform }
    }

    fn run(&self, session: &mut Session<P>, command: u32, params: &mut Params) -> Result<(), Failure> {
        use Param::{Input, None as No, Output, ValueOut};
        match (command, params) {
            (tee::GET_NONCE, [Output(output), No, No, No]) => {
                require_exactly(output, size_of::<Nonce>())?;
                let mut nonce = Nonce::default();
                P::random(&mut nonce);
                write(output, nonce.into())
            }
            (tee::ENROLL, [No, No, No, No]) => self.in_turn(session, command, |turn, receipt| {
                *receipt = Some(Device::load(turn)?.enrol()?);
                Ok(())
            }),
            (tee::PROVE, [Input(nonce), Output(proof), No, No]) => {
                self.prove(session, nonce, proof).map(drop)
            }
            (tee::PROVE, [Input(nonce), Output(proof), ValueOut(len), No]) => {
                *len = self.prove(session, nonce, proof)?;
                Ok(())
            }
            (tee::VERIFY, [Input(nonce), Input(proof), No, No]) => match self.verify(nonce, proof)? {
                // This caller cannot see the claims, so it cannot have opted in.
                Claims { deferred: true, .. } => Err(Failure::Unverified(cba_verifier::Error::Deferred)),
                _ => Ok(()),
            },
            (tee::VERIFY, [Input(nonce), Input(proof), Output(claims), No]) => {
                write(claims, wire::encode(&self.verify(nonce, proof)?)?)
            }
            (tee::PROVISION, [Input(text), No, No, No]) => {
                self.in_turn(session, command, |turn, _| provision(turn, text).map(drop))
            }
            (tee::PROVISION, [Input(text), Output(output), No, No]) => {
                output.require(1).map_err(|_| Failure::ShortBuffer)?;
                self.in_turn(session, command, |turn, _| {
                    write(output, [provision(turn, text)?.into()].into())
                })
            }
            (tee::STATUS, [Output(output), No, No, No]) => {
                write(output, wire::encode(&status(&self.platform)?)?)
            }
            (tee::FLUSH, [No, No, No, No]) => {
                self.in_turn(session, command, |turn, _| Device::load(turn)?.flush())
            }
            (tee::LAST_FAILURE, [Output(output), No, No, No]) => {
                let stored = || LastFailure::read(&self.platform).map(|last| last.report.message);
                write(output, session.last_failure.clone().or_else(stored).unwrap_or_default().into())
            }
            (tee::LAST_REFUSAL, [Output(output), seconds @ (No | ValueOut(_)), No, No]) => {
                let refusal = session.last_refusal.as_ref();
                if let ValueOut(seconds) = seconds {
                    *seconds = refusal.and_then(Refusal::retry_seconds).unwrap_or(0);
                }
                write(output, refusal.map(wire::encode).transpose()?.unwrap_or_default())
            }
            (tee::HEARTBEAT, [Output(output), No, No, No]) => self.beat(session, None, output),
            (tee::CERTIFY, [Input(csr), Output(output), No, No]) => {
                let csr = csr.to_vec().try_into().map_err(|_| Failure::BadParameters)?;
                self.beat(session, Some(csr), output)
            }
            (tee::PROVE_LIVE, [Input(nonce), Input(millis), Output(proof), No]) => {
                self.prove_live(session, nonce, millis, proof)
            }
            (tee::ASSESS, [Output(output), No, No, No]) => {
                self.in_turn(session, command, |turn, _| write(output, Device::load(turn)?.assess()?.into()))
            }
            (tee::CLEAR_QUEUE, [No, No, No, No]) => {
                self.in_turn(session, command, |turn, _| clear_queue(turn))
            }
            (tee::FORGET, [No, No, No, No]) => self.in_turn(session, command, |turn, _| forget(turn)),
            (tee::SET_OPTIONS, [Input(options), No, No, No]) => {
                let &[options @ 0..=3] = options.as_slice() else { return Err(Failure::BadParameters) };
                session.options = options;
                Ok(())
            }
            (tee::ATTESTATION_KEY, [Output(output), No, No, No]) => {
                write(output, wire::encode(&attestation::key(&self.platform)?)?)
            }
            (tee::CALIBRATE, [Output(output), No, No, No]) => self.calibrate(session, output),
            (tee::SEAL | tee::UNSEAL, [Input(given), Output(output), No, No]) => {
                let is_sealing = command == tee::SEAL;
                let len = if is_sealing {
                    given.len() + tee::SEAL_OVERHEAD
                } else {
                    given.len().saturating_sub(tee::SEAL_OVERHEAD)
                };
                output.require(len).map_err(|_| Failure::ShortBuffer)?;
                let work = if is_sealing { sealing::seal } else { sealing::unseal };
                self.in_turn(session, command, |turn, _| write(output, work(turn, given)?))
            }
            (tee::DESTROY_SECRETS, [No, No, No, No]) => {
                self.in_turn(session, command, |turn, _| sealing::destroy(turn))
            }
            (tee::GET_NONCE..=tee::VERIFY | tee::PROVISION..=tee::DESTROY_SECRETS, _) => {
                Err(Failure::BadParameters)
            }
            _ => Err(Failure::UnknownCommand(command)),
        }
    }

    /// Runs a command that may change storage or use the radio.
    fn in_turn(
        &self,
        session: &mut Session<P>,
        command: u32,
        work: impl FnOnce(&Turn<'_, P>, &mut Option<Receipt>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let turn = self.take_turn(session)?;
        let result = work(&turn, &mut session.receipt);
        LastFailure::note(&turn, command, result.as_ref().err());
        result
    }

    /// Ends any recording that the session has under way.
    fn take_turn(&self, session: &mut Session<P>) -> Result<Turn<'_, P>, Failure> {
        (session.heartbeat, session.calibration) = (None, None);
        let patience = if session.options & option::NO_WAIT == 0 { TURN_PATIENCE_MILLIS } else { 0 };
        let turn = Turn::take(&self.platform, patience)?;
        session.confirm(&turn);
        Ok(turn)
    }

    fn calibrate(&self, session: &mut Session<P>, output: &mut Output) -> Result<(), Failure> {
        output.require(tee::MAX_OUTPUT_LEN).map_err(|_| Failure::ShortBuffer)?;
        let (under_way, turn) = match session.calibration.take() {
            Some((calibration, lock)) => (Some(calibration), Turn { platform: &self.platform, lock }),
            None => (None, self.take_turn(session)?),
        };
        let stepped = Device::load(&turn).and_then(|mut device| match under_way {
            Some(mut calibration) => Ok((calibration.step(&mut device)?, calibration)),
            None => Calibration::begin(&mut device).map(|begun| (begun.progress(), Box::new(begun))),
        });
        if let Ok((Calibrating::Done(_), _)) | Err(_) = stepped {
            LastFailure::note(&turn, tee::CALIBRATE, stepped.as_ref().err());
        }
        let (progress, calibration) = stepped?;
        if !matches!(progress, Calibrating::Done(_)) {
            session.calibration = Some((calibration, turn.lock));
        }
        write(output, wire::encode(&progress)?)
    }

    fn prove(&self, session: &mut Session<P>, nonce: &[u8], output: &mut Output) -> Result<u32, Failure> {
        let nonce = nonce.try_into().map_err(|_| Failure::BadParameters)?;
        require_exactly(output, Proof::MAX_PADDED_LEN)?;
        let mut proof = Vec::new();
        self.in_turn(session, tee::PROVE, |turn, receipt| {
            proof = Device::load(turn)?.prove(nonce, receipt)?;
            Ok(())
        })?;
        let len = proof.len() as u32;
        proof.resize(Proof::MAX_PADDED_LEN, 0);
        write(output, proof).map(|()| len)
    }

    fn prove_live(
        &self,
        session: &mut Session<P>,
        nonce: &[u8],
        millis: &[u8],
        output: &mut Output,
    ) -> Result<(), Failure> {
        let (Ok(nonce), Ok(millis)) = (nonce.try_into(), millis.try_into().map(u32::from_le_bytes)) else {
            return Err(Failure::BadParameters);
        };
        output.require(Proof::MAX_LEN).map_err(|_| Failure::ShortBuffer)?;
        let deadline = (millis > 0).then(|| self.platform.millis() + u64::from(millis));
        self.in_turn(session, tee::PROVE, |turn, _| {
            write(output, Device::load(turn)?.prove_live(nonce, deadline)?)
        })
    }

    fn beat(&self, session: &mut Session<P>, csr: Option<Der>, output: &mut Output) -> Result<(), Failure> {
        output.require(1 + csr.as_ref().map_or(0, |_| MAX_DER_LEN)).map_err(|_| Failure::ShortBuffer)?;
        let (beat, certificate) = match self.step_heartbeat(session, csr) {
            Err(Failure::NoTurn) => (Beat::GaveWay, None),
            stepped => stepped?,
        };
        write(output, [&wire::encode(&beat)?, certificate.as_deref().unwrap_or_default()].concat())
    }

    fn step_heartbeat(
        &self,
        session: &mut Session<P>,
        csr: Option<Der>,
    ) -> Result<(Beat, Option<Der>), Failure> {
        let heartbeat = session.heartbeat.take().filter(|heartbeat| heartbeat.is_for(csr.as_ref()));
        session.calibration = None;
        let turn = Turn::take(&self.platform, 0)?;
        let mut heartbeat = heartbeat.unwrap_or_else(|| {
            Box::new(Heartbeat::new(
                &self.platform,
                csr.map_or(Request::Heartbeat, |csr| Request::Certify { csr }),
            ))
        });
        let (beat, certificate) = (heartbeat.step(&turn)?, heartbeat.earned.take());
        match beat {
            Beat::Unfinished => session.heartbeat = Some(heartbeat),
            Beat::Accepted => LastFailure::note(&turn, tee::HEARTBEAT, None),
            Beat::GaveWay | Beat::Excused => {}
        }
        Ok((beat, certificate))
    }

    fn verify(&self, nonce: &[u8], proof: &[u8]) -> Result<Claims, Failure> {
        let nonce = nonce.first_chunk().filter(|_| proof.len() <= Proof::MAX_PADDED_LEN);
        let nonce = nonce.ok_or(Failure::BadParameters)?;
        let keys = State::read(&self.platform)?.ok_or(Failure::Unprovisioned)?.keys;
        Verifier::new(&keys.signing).claims_of_any_device(nonce, proof).map_err(Failure::Unverified)
    }

    fn confirm_if_free(&self, session: &mut Session<P>, patience_millis: u64) {
        if session.is_receipt_due()
            && let Ok(turn) = Turn::take(&self.platform, patience_millis)
        {
            session.confirm(&turn);
        }
    }
}

impl<P: Platform> Session<P> {
    fn is_receipt_due(&self) -> bool {
        self.receipt.is_some() && self.options & option::KEEP_RESULT == 0
    }

    fn confirm(&mut self, turn: &Turn<'_, P>) {
        let is_due = self.is_receipt_due();
        if let Some(receipt) = self.receipt.take_if(|_| is_due) {
            // If this fails, the same result is delivered once more, which harms nobody.
            let _ = Device::load(turn).and_then(|mut device| device.confirm(receipt));
        }
    }
}

impl<P: Platform> TrustedApp for Ta<P> {
    type Session = Session<P>;

    fn open(&mut self, _anyone: Caller) -> Result<Session<P>, Code> {
        Ok(Session::default())
    }

    fn invoke(&mut self, session: &mut Session<P>, command: u32, params: &mut Params) -> Result<(), Code> {
        self.confirm_if_free(session, 0);
        self.run(session, command, params).map_err(|failure| {
            let report = failure.report();
            // A caller that does its own waiting has not failed yet.
            if report.code != Code::BUSY {
                (session.last_failure, session.last_refusal) = (Some(report.message), failure.refusal());
            }
            report.code
        })
    }

    fn close(&mut self, mut session: Session<P>) {
        (session.heartbeat, session.calibration) = (None, None);
        self.confirm_if_free(&mut session, CLOSE_PATIENCE_MILLIS);
    }
}

fn require_exactly(output: &mut Output, len: usize) -> Result<(), Failure> {
    output.require(len).map_err(|_| Failure::ShortBuffer)?;
    if output.capacity() == len { Ok(()) } else { Err(Failure::BadParameters) }
}

fn write(output: &mut Output, bytes: Vec<u8>) -> Result<(), Failure> {
    output.set(bytes).map_err(|_| Failure::ShortBuffer)
}
