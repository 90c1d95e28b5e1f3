//! The trusted application, called directly, on a rigged software TEE.

use std::path::{Path, PathBuf};

use cba_platform::{Param, Params, TrustedApp, soft::SoftPlatform};
use cba_proto::{
    Claims, Nonce,
    tee::{self, Beat, Calibrating, Code, MAX_OUTPUT_LEN, Status},
    wire,
};
use cba_ta::Ta;
use csi_pta_bridge::Bridge;

use crate::{Rig, rig::Rigged};

/// One caller's session with a [`Device`].
pub type Session = cba_ta::Session<Rigged>;

/// A command's failure.
#[derive(Debug, PartialEq, Eq)]
pub struct Failed {
    /// The TEE code.
    pub code: Code,
    /// What LAST_FAILURE says.
    pub message: String,
}

impl Failed {
    /// Asserts the code and a part of the message.
    #[track_caller]
    pub fn is(self, code: Code, cause: &str) {
        assert!(self.code == code && self.message.contains(cause), "{self:?}");
    }
}

/// A device. Like the original's callers, it opens a session for each command.
pub struct Device {
    ta: Ta<Rigged>,
    /// Its storage.
    pub dir: PathBuf,
    /// What goes wrong for it.
    pub rig: Rig,
}

impl Device {
    /// Starts the trusted application and the bridge on the storage in `dir`.
    pub fn boot(dir: &Path) -> Self {
        let rig = Rig::default();
        Self::boot_on(dir, rig.clone(), Bridge::new(rig.apply(dir.into(), SoftPlatform::new(dir).unwrap())))
    }

    /// Starts the trusted application with `csi` in the bridge's place.
    pub fn boot_with(dir: &Path, csi: impl TrustedApp<Session: Send> + Send + 'static) -> Self {
        Self::boot_on(dir, Rig::default(), csi)
    }

    fn boot_on(dir: &Path, rig: Rig, csi: impl TrustedApp<Session: Send> + Send + 'static) -> Self {
        Self {
            ta: Ta::new(rig.apply(dir.into(), SoftPlatform::new(dir).unwrap().with_csi(csi))),
            dir: dir.into(),
            rig,
        }
    }

    /// Loses all but the storage.
    pub fn reboot(&mut self) {
        *self = Self::boot(&self.dir);
    }

    /// Runs any command.
    pub fn invoke(&mut self, command: u32, given: impl IntoIterator<Item = Param>) -> Result<Params, Failed> {
        let mut session = Session::default();
        let result = self.invoke_in(&mut session, command, given);
        self.close(session);
        result
    }

    /// Ends a session.
    pub fn close(&mut self, session: Session) {
        self.ta.close(session);
    }

    /// Runs any command in a session that stays open.
    pub fn invoke_in(
        &mut self,
        session: &mut Session,
        command: u32,
        given: impl IntoIterator<Item = Param>,
    ) -> Result<Params, Failed> {
        let mut given = given.into_iter();
        let mut params = std::array::from_fn(|_| given.next().unwrap_or_default());
        let result = self.ta.invoke(session, command, &mut params);
        // A result that the power cut overtook never reached the caller.
        let result = if self.rig.has_crashed() { Err(Code::TARGET_DEAD) } else { result };
        result.map(|()| params).map_err(|code| {
            let mut params = [Param::output(MAX_OUTPUT_LEN), Param::None, Param::None, Param::None];
            self.ta.invoke(session, tee::LAST_FAILURE, &mut params).unwrap();
            Failed { code, message: String::from_utf8(params[0].written().into()).unwrap() }
        })
    }

    /// One call of HEARTBEAT.
    pub fn beat(&mut self, session: &mut Session) -> Result<Beat, Failed> {
        Ok(wire::decode(self.invoke_in(session, tee::HEARTBEAT, [Param::output(1)])?[0].written()).unwrap())
    }

    /// HEARTBEAT, to its end.
    pub fn heartbeat(&mut self) -> Result<Beat, Failed> {
        let mut session = Session::default();
        loop {
            match self.beat(&mut session) {
                Ok(Beat::Unfinished) => {}
                result => return result,
            }
        }
    }

    /// One call of CALIBRATE.
    pub fn calibrate_round(&mut self, session: &mut Session) -> Result<Calibrating, Failed> {
        let params = self.invoke_in(session, tee::CALIBRATE, [Param::output(MAX_OUTPUT_LEN)])?;
        Ok(wire::decode(params[0].written()).unwrap())
    }

    /// CALIBRATE, to its end. Gives what each call said.
    pub fn calibrate(&mut self) -> Result<Vec<Calibrating>, Failed> {
        let (mut session, mut steps) = (Session::default(), Vec::new());
        while !matches!(steps.last(), Some(Calibrating::Done(_))) {
            steps.push(self.calibrate_round(&mut session)?);
        }
        Ok(steps)
    }

    /// PROVISION.
    pub fn provision(&mut self, text: &str) -> Result<(), Failed> {
        self.invoke(tee::PROVISION, [Param::input(text.as_bytes())]).map(drop)
    }

    /// ENROLL.
    pub fn enrol(&mut self) -> Result<(), Failed> {
        self.invoke(tee::ENROLL, []).map(drop)
    }

    /// FLUSH.
    pub fn flush(&mut self) -> Result<(), Failed> {
        self.invoke(tee::FLUSH, []).map(drop)
    }

    /// FORGET.
    pub fn forget(&mut self) -> Result<(), Failed> {
        self.invoke(tee::FORGET, []).map(drop)
    }

    /// PROVE, with the proof's padding.
    pub fn prove(&mut self, nonce: &Nonce) -> Result<Vec<u8>, Failed> {
        Ok(self.invoke(tee::PROVE, [Param::input(nonce), Param::output(512)])?[1].written().into())
    }

    /// VERIFY, with the claims.
    pub fn verify(&mut self, nonce: &Nonce, proof: &[u8]) -> Result<Claims, Failed> {
        let params =
            self.invoke(tee::VERIFY, [Param::input(nonce), Param::input(proof), Param::output(128)])?;
        Ok(wire::decode(params[2].written()).unwrap())
    }

    /// PROVE and VERIFY, which must both succeed.
    #[track_caller]
    pub fn claims(&mut self, nonce: &Nonce) -> Claims {
        let proof = self.prove(nonce).unwrap();
        self.verify(nonce, &proof).unwrap()
    }

    /// STATUS, which must succeed.
    #[track_caller]
    pub fn status(&mut self) -> Status {
        wire::decode(self.invoke(tee::STATUS, [Param::output(MAX_OUTPUT_LEN)]).unwrap()[0].written()).unwrap()
    }
}
