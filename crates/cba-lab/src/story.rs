//! The story that shows the whole system: a device enrols, proves its place, and is refused elsewhere.

use std::io::Write;
use std::path::{self, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use cba_proto::server::Refusal;
use cba_proto::text::public_keys_from_pem;
use cba_verifier::{Policy, Verifier};

use crate::device::{Device, REFUSED};
use crate::process::Outcome;
use crate::site::Site;

pub const DEVICE: &str = "door-1";

/// Captures for the sensor to replay. Without them, simulated ones are used.
#[derive(clap::Args, Default)]
pub struct Captures {
    /// The capture to enrol from.
    #[arg(long, value_name = "FILE", visible_alias = "enroll", requires_all = ["here", "elsewhere"])]
    pub enrol: Option<PathBuf>,
    /// A later capture of the same place.
    #[arg(long, value_name = "FILE", requires = "enrol")]
    pub here: Option<PathBuf>,
    /// A capture of another place.
    #[arg(long, value_name = "FILE", requires = "enrol")]
    pub elsewhere: Option<PathBuf>,
}

impl Captures {
    /// Fails on a missing file, before the slow work begins.
    pub fn check(&self) -> Result<()> {
        for path in [&self.enrol, &self.here, &self.elsewhere].into_iter().flatten() {
            ensure!(path.is_file(), "{} is no file", path.display());
        }
        Ok(())
    }

    /// The captures to enrol from, to prove from and to be refused with.
    pub fn resolve(&self, site: &mut Site) -> Result<[PathBuf; 3]> {
        Ok(match (&self.enrol, &self.here, &self.elsewhere) {
            (Some(enrol), Some(here), Some(elsewhere)) => {
                [path::absolute(enrol)?, path::absolute(here)?, path::absolute(elsewhere)?]
            }
            _ => [site.simulate("--place 0")?, site.simulate("--place 0")?, site.simulate("--place 1")?],
        })
    }

    pub fn kind(&self) -> &'static str {
        if self.enrol.is_some() { "replayed captures" } else { "simulated CSI" }
    }
}

/// Prints a line for each step, with its time.
pub struct Narrator<W>(pub W);

impl<W: Write> Narrator<W> {
    /// Runs a step, which returns a remark on what happened.
    pub fn step(&mut self, name: &str, step: impl FnOnce() -> Result<String>) -> Result<()> {
        let start = Instant::now();
        let result = step();
        let (verdict, remark) = result.as_ref().map_or(("FAILED", ""), |remark| ("ok", remark));
        let line = format!("{verdict:<6} {:5.1} s  {name:<24} {remark}", start.elapsed().as_secs_f32());
        writeln!(self.0, "{}", line.trim_end())?;
        result.map(drop).with_context(|| format!("the step \"{name}\" failed"))
    }
}

/// Takes a new device through the story. Every verdict in it is the server's.
pub fn tell(
    narrator: &mut Narrator<impl Write>,
    device: &mut impl Device,
    site: &mut Site,
    captures: &Captures,
    assurance: &str,
) -> Result<()> {
    let [enrol, here, elsewhere] = captures.resolve(site)?;
    let verify = |nonce: &str, proof: &str| {
        format!("verify {nonce} {proof} --device {DEVICE} --assurance {assurance}")
    };
    let (mut nonce, mut proof) = Default::default();

    narrator.step("provision", || {
        device.provision(&site.invite(DEVICE, &format!("--assurance {assurance}"))?)?.succeeded()?;
        Ok(format!("{DEVICE} has its invite"))
    })?;
    narrator.step("enrol", || {
        site.replay(&enrol)?;
        device.ok("enroll")?;
        Ok(format!("from {}", captures.kind()))
    })?;
    // A sensor in a VM restarts too, so this comes before it has a position in a capture to lose.
    narrator.step("reboot", || device.restart().map(|()| String::new()))?;
    narrator.step("prove in place", || {
        site.replay(&here)?;
        nonce = device.ok("nonce")?;
        proof = device.ok(&format!("prove {nonce}"))?;
        Ok(format!("a proof of {} bytes, with the stored identity", proof.len() / 2))
    })?;
    narrator.step("verify in the TA", || device.ok(&verify(&nonce, &proof)).map(|_| String::new()))?;
    narrator.step("verify on the host", || {
        verify_on_host(&site.operate("keys")?, &nonce, &proof, assurance)?;
        Ok("with cba-verifier and the server's public keys".into())
    })?;
    narrator.step("refuse a moved device", || {
        let home = site.replay(&elsewhere)?.context("no sensor was running")?;
        let nonce = device.ok("nonce")?;
        let outcome = device.cba(&format!("prove {nonce}"))?.exited(REFUSED)?;
        site.resume(home)?;
        match () {
            () if refused_as(&outcome, &Refusal::Mismatch) => Ok("the channel does not match".into()),
            () if refused_as(&outcome, &Refusal::TooLittleEvidence) => {
                Ok("too little speaks for the place".into())
            }
            () => bail!("it was refused, but not for its place: {}", outcome.stderr.trim_end()),
        }
    })?;
    narrator.step("prove again", || {
        let fresh_nonce = device.ok("nonce")?;
        let outcome = device.cba(&format!("prove {fresh_nonce}"))?;
        if captures.here.is_some() && refused_as(&outcome, &Refusal::TooLittleEvidence) {
            return Ok("no proof: the capture is too short for a second".into());
        }
        device.ok(&verify(&fresh_nonce, &outcome.succeeded()?))?;
        Ok(format!("back in its place, with the assurance {assurance}"))
    })
}

/// Whether `cba` failed with this refusal of the server.
pub(crate) fn refused_as(outcome: &Outcome, refusal: &Refusal) -> bool {
    outcome.status != 0 && outcome.stderr.contains(&refusal.to_string())
}

/// Checks a proof of the device as a peer would, with `cba-verifier`.
pub fn verify_on_host(keys: &str, nonce: &str, proof: &str, assurance: &str) -> Result<()> {
    let keys = public_keys_from_pem(keys)?;
    let nonce = hex::decode(nonce)?.as_slice().try_into()?;
    let policy = Policy::new(DEVICE.parse()?, assurance.parse()?);
    Verifier::new(&keys).verify(&nonce, &hex::decode(proof)?, &policy)?;
    Ok(())
}
