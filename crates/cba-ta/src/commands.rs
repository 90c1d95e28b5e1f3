//! The command entry: checks the parameters and writes the outputs.

use alloc::{boxed::Box, string::String, vec::Vec};

use cba_platform::{Caller, Output, Param, Params, Platform, TrustedApp};
use cba_proto::{
    Claims, Nonce, Proof,
    tee::{self, Beat, Code},
    wire,
};
use cba_verifier::Verifier;

use crate::{
    device::{Device, Receipt, random},
    failure::{Failure, Report},
    heartbeat::Heartbeat,
    provision::provision,
    state,
    status::status,
};

const LAST_FAILURE: &str = "last-failure";

/// The trusted application.
pub struct Ta<P: Platform> {
    platform: P,
    /// Settled at the next entry into the TA, which shows that the result got out.
    receipt: Option<Receipt>,
    /// The heartbeat that is under way, which is the last of those that were started.
    heartbeat: Option<Box<Heartbeat<P>>>,
    heartbeats_started: u64,
}

/// What the TA keeps for one caller.
#[derive(Default)]
pub struct Session {
    last_failure: Option<String>,
    /// The number of its unfinished heartbeat.
    heartbeat: Option<u64>,
}

impl<P: Platform> Ta<P> {
    /// The TA on a platform. It touches nothing until it is called.
    pub fn new(platform: P) -> Self {
        Self { platform, receipt: None, heartbeat: None, heartbeats_started: 0 }
    }

    fn run(&mut self, session: &mut Session, command: u32, params: &mut Params) -> Result<(), Failure> {
        use Param::{Input, None as No, Output, ValueOut};
        // The other commands use no radio and no server, and fit between two rounds.
        if matches!(command, tee::ENROLL | tee::PROVE | tee::FLUSH | tee::ASSESS) {
            self.heartbeat = None;
        }
        match (command, params) {
            (tee::GET_NONCE, [Output(nonce), No, No, No]) => {
                require_exactly(nonce, size_of::<Nonce>())?;
                write(nonce, random::<P>().into())
            }
            (tee::ENROLL, [No, No, No, No]) => {
                self.receipt = Some(Device::load(&self.platform)?.enrol()?);
                Ok(())
            }
            (tee::PROVE, [Input(nonce), Output(proof), No, No]) => self.prove(nonce, proof).map(drop),
            (tee::PROVE, [Input(nonce), Output(proof), ValueOut(len), No]) => {
                *len = self.prove(nonce, proof)?;
                Ok(())
            }
            (tee::VERIFY, [Input(nonce), Input(proof), No, No]) => match self.verify(nonce, proof)? {
                // This caller cannot see the claims, so it cannot have opted in.
                Claims { deferred: true, .. } => Err(Failure::Unverified(cba_verifier::Error::Deferred)),
                _ => Ok(()),
            },
            (tee::VERIFY, [Input(nonce), Input(proof), Output(claims), No]) => {
                write(claims, wire::encode(&self.verify(nonce, proof)?))
            }
            (tee::PROVISION, [Input(text), No, No, No]) => provision(&self.platform, text),
            (tee::STATUS, [Output(output), No, No, No]) => {
                write(output, wire::encode(&status(&self.platform)?))
            }
            (tee::FLUSH, [No, No, No, No]) => Device::load(&self.platform)?.flush(),
            (tee::LAST_FAILURE, [Output(output), No, No, No]) => {
                let stored =
                    || state::load::<Report>(&self.platform, LAST_FAILURE).ok()?.map(|report| report.message);
                write(output, session.last_failure.clone().or_else(stored).unwrap_or_default().into())
            }
            (tee::HEARTBEAT, [Output(output), No, No, No]) => {
                output.require(1).map_err(|_| Failure::ShortBuffer)?;
                write(output, wire::encode(&self.beat(session)?))
            }
            (tee::ASSESS, [Output(output), No, No, No]) => {
                write(output, Device::load(&self.platform)?.assess()?.into())
            }
            (tee::GET_NONCE..=tee::VERIFY | tee::PROVISION..=tee::ASSESS, _) => Err(Failure::BadParameters),
            _ => Err(Failure::UnknownCommand(command)),
        }
    }

    fn prove(&mut self, nonce: &[u8], output: &mut Output) -> Result<u32, Failure> {
        let nonce = nonce.try_into().map_err(|_| Failure::BadParameters)?;
        require_exactly(output, Proof::MAX_PADDED_LEN)?;
        let mut proof = Device::load(&self.platform)?.prove(nonce, &mut self.receipt)?;
        let len = proof.len() as u32;
        proof.resize(Proof::MAX_PADDED_LEN, 0);
        write(output, proof).map(|()| len)
    }

    fn beat(&mut self, session: &mut Session) -> Result<Beat, Failure> {
        if session.heartbeat.is_none() {
            self.heartbeat = Some(Box::new(Heartbeat::new(&self.platform)));
            self.heartbeats_started += 1;
            session.heartbeat = Some(self.heartbeats_started);
        }
        let Some(mut heartbeat) = self.take_heartbeat(session) else { return Ok(Beat::GaveWay) };
        let beat = heartbeat.step(&self.platform)?;
        if beat == Beat::Unfinished {
            (self.heartbeat, session.heartbeat) = (Some(heartbeat), Some(self.heartbeats_started));
        }
        Ok(beat)
    }

    /// The session's heartbeat, unless another caller has ended it.
    fn take_heartbeat(&mut self, session: &mut Session) -> Option<Box<Heartbeat<P>>> {
        let is_latest = session.heartbeat.take() == Some(self.heartbeats_started);
        self.heartbeat.take_if(|_| is_latest)
    }

    fn verify(&self, nonce: &[u8], proof: &[u8]) -> Result<Claims, Failure> {
        let nonce = nonce.first_chunk().filter(|_| proof.len() <= Proof::MAX_PADDED_LEN);
        let nonce = nonce.ok_or(Failure::BadParameters)?;
        let keys = Device::load(&self.platform)?.state.keys;
        Verifier::new(&keys.signing).claims_of_any_device(nonce, proof).map_err(Failure::Unverified)
    }

    fn settle(&mut self) {
        if let Some(receipt) = self.receipt.take() {
            // If this fails, the same result is delivered once more, which harms nobody.
            let _ = Device::load(&self.platform).and_then(|mut device| device.settle(receipt));
        }
    }
}

impl<P: Platform> TrustedApp for Ta<P> {
    type Session = Session;

    fn open(&mut self, _anyone: Caller) -> Result<Session, Code> {
        Ok(Session::default())
    }

    fn invoke(&mut self, session: &mut Session, command: u32, params: &mut Params) -> Result<(), Code> {
        self.settle();
        let Err(failure) = self.run(session, command, params) else { return Ok(()) };
        let report = failure.report();
        let is_worth_storing = matches!(command, tee::ENROLL | tee::PROVE | tee::FLUSH)
            && !matches!(
                failure,
                Failure::BadParameters | Failure::ShortBuffer | Failure::Unprovisioned | Failure::Storage(_)
            );
        if is_worth_storing {
            // For callers that open a session for each command. The failure itself matters more.
            let _ = state::save(&self.platform, LAST_FAILURE, &report);
        }
        session.last_failure = Some(report.message);
        Err(report.code)
    }

    fn close(&mut self, mut session: Session) {
        drop(self.take_heartbeat(&mut session));
        self.settle();
    }
}

fn require_exactly(output: &mut Output, len: usize) -> Result<(), Failure> {
    output.require(len).map_err(|_| Failure::ShortBuffer)?;
    if output.capacity() == len { Ok(()) } else { Err(Failure::BadParameters) }
}

fn write(output: &mut Output, bytes: Vec<u8>) -> Result<(), Failure> {
    output.set(bytes).map_err(|_| Failure::ShortBuffer)
}
