//! What a run in QEMU works with: a guest, its site, and ways to call the TAs.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cba_proto::server::Refusal;
use cba_proto::tee::{self, Code, MAX_OUTPUT_LEN, Status};
use cba_proto::wire;

use crate::cross::ta;
use crate::device::{Device, DeviceImage, REFUSED};
use crate::machine::{Design, Guest, HOST_ADDRESS};
use crate::process::Outcome;
use crate::programs::Programs;
use crate::site::Site;
use crate::story::{DEVICE, refused_as};
use crate::{files, paths};

/// Simulated CSI of the enrolled place.
pub const HOME: &str = "--place 0";
/// Keeps recordings short where their length is not the point.
pub const BRIEF: &str = "--enrol-seconds 100 --prove-seconds 20";

/// OP-TEE's own PKCS#11 TA, which has a single instance, and the parameters of its command 0.
pub const PKCS11: &str = "fd02c9da-306c-48c7-a49c-bbd827ae86ee";
pub const PKCS11_PING: &str = "inout=4 none out=12";

/// All that is built once for every test on one platform.
pub struct Kit {
    pub image: DeviceImage,
    pub programs: Programs,
    c_programs: Vec<PathBuf>,
}

impl Kit {
    pub fn build(design: Design, programs: &Programs) -> Result<Self> {
        let image = DeviceImage::build(design)?;
        let sources = files::list(paths::workspace().join("crates/cba-lab/guest"))?;
        let c_programs =
            sources.iter().map(|source| design.linux_arch.c_program(source)).collect::<Result<_>>()?;
        Ok(Self { image, programs: programs.clone(), c_programs })
    }
}

pub struct Lab<'a> {
    pub kit: &'a Kit,
    pub dir: PathBuf,
    pub guest: Guest,
    pub site: Site,
    /// Figures to print beside the test's result.
    pub remark: String,
}

/// What one call to a TA gave.
#[derive(Debug)]
pub struct Answer {
    /// Whether the session opened.
    pub opened: bool,
    pub result: Result<(), Code>,
    /// For each output in order, the value or the memref's size, and the memref's bytes.
    pub outputs: Vec<(usize, Vec<u8>)>,
}

impl Answer {
    /// The instance's heap in use and its peak, in bytes, from the answer to [`status_call`].
    pub fn heap(&self) -> Result<(u32, u32)> {
        let status: Status = wire::decode(&self.outputs[0].1)?;
        status.heap_used.zip(status.heap_peak).context("STATUS says nothing of the heap")
    }
}

/// STATUS, for [`Lab::session`].
pub fn status_call() -> String {
    format!("{} out={MAX_OUTPUT_LEN}", tee::STATUS)
}

impl<'a> Lab<'a> {
    /// A new device, switched off, and a running server.
    pub fn new(kit: &'a Kit, dir: &Path) -> Result<Self> {
        let guest = kit.image.guest(dir)?;
        kit.c_programs.iter().try_for_each(|program| guest.install(program))?;
        let site =
            Site::with_sensor_in(guest.sensor_vm.clone(), &kit.programs, &dir.join("site"), HOST_ADDRESS)?;
        Ok(Self { kit, dir: dir.to_owned(), guest, site, remark: String::new() })
    }

    /// A second server and sensor, with keys of their own, for a device that finds the host at `host`.
    pub fn other_site(&self, host: &str) -> Result<Site> {
        Site::create(&self.kit.programs, &self.dir.join("other-site"), host)
    }

    pub fn install_pkcs11(&self) -> Result<()> {
        self.guest.install(&self.kit.image.signing.dev_kit.join(format!("ta/{PKCS11}.ta")))
    }

    /// Gives the running guest an invite as `device`.
    pub fn invite(&mut self, device: &str, options: &str) -> Result<()> {
        let invite = self.site.invite(device, &format!("--assurance {} {options}", self.site.assurance()))?;
        self.guest.provision(&invite)?.succeeded().map(drop)
    }

    /// An invite for the running guest alone, with the TA that `dist` builds. Its key is left in `device.key`.
    pub fn attested_invite(&mut self, options: &str) -> Result<String> {
        files::write(self.site.dir().join("device.key"), self.guest.ok("attestation-key")?)?;
        let (assurance, measurement) =
            (self.site.assurance(), ta::measurement(&self.kit.image.signing.build(ta::CBA)?)?);
        let demand = format!("--attestation-key device.key --measurement {measurement}");
        self.site.invite(DEVICE, &format!("--assurance {assurance} {BRIEF} {demand} {options}"))
    }

    /// Boots and enrols on simulated CSI, and leaves the sensor with more of it.
    pub fn boot_enrolled(&mut self) -> Result<()> {
        self.guest.boot()?;
        self.invite(DEVICE, BRIEF)?;
        self.enrol()
    }

    pub fn enrol(&mut self) -> Result<()> {
        self.site.replay_simulated(&format!("{HOME} --seconds 400"))?;
        self.guest.ok("enroll").map(drop)
    }

    /// Runs `cba prove` on a new nonce, which it returns too.
    pub fn try_prove(&mut self) -> Result<(String, Outcome)> {
        let nonce = self.guest.ok("nonce")?;
        let outcome = self.guest.cba(&format!("prove {nonce}"))?;
        Ok((nonce, outcome))
    }

    /// Gets a proof and verifies it in the TA. Returns the nonce and the proof.
    pub fn prove(&mut self) -> Result<(String, String)> {
        let (nonce, outcome) = self.try_prove()?;
        let proof = outcome.succeeded()?;
        self.verify(&nonce, &proof, "")?.succeeded()?;
        Ok((nonce, proof))
    }

    pub fn verify(&mut self, nonce: &str, proof: &str, options: &str) -> Result<Outcome> {
        self.guest.cba(&format!("verify {nonce} {proof} --device {DEVICE} --assurance tee {options}"))
    }

    /// The type that `--json` gives for a command that must fail with `status`.
    pub fn failure_type(&mut self, arguments: &str, status: i32) -> Result<serde_json::Value> {
        let printed = self.guest.cba(&format!("--json {arguments}"))?.exited(status)?.stdout;
        Ok(serde_json::from_str::<serde_json::Value>(&printed)?["error"].take())
    }

    /// Switches the guest off, and boots it with empty secure storage.
    pub fn factory_reset(&mut self) -> Result<()> {
        self.guest.power_off()?;
        files::fresh_dir(self.guest.storage())?;
        self.guest.boot()
    }

    /// Puts `bytes` in the guest, and returns them as a parameter of [`Self::call`].
    pub fn input(&self, bytes: &[u8]) -> Result<String> {
        let name = format!("inputs/{}", crate::cache::fingerprint(bytes));
        files::write(self.guest.share().join(&name), bytes)?;
        Ok(format!("in={name}"))
    }

    /// Calls the TA that has `cba-ta`'s UUID. `crates/cba-lab/guest/tee-call.c` describes the parameters.
    pub fn call(&mut self, command: u32, parameters: &str) -> Result<Answer> {
        self.call_ta(ta::CBA.uuid, command, parameters)
    }

    pub fn call_ta(&mut self, uuid: &str, command: u32, parameters: &str) -> Result<Answer> {
        self.session(uuid, &[format!("{command} {parameters}")])?.pop().context("tee-call printed nothing")
    }

    /// Makes calls in one session, and so to one instance. Each is a command's number and its parameters.
    pub fn session(&mut self, uuid: &str, calls: &[String]) -> Result<Vec<Answer>> {
        let printed = self.guest.run(&format!("tee-call {uuid} {}", calls.join(" then ")))?.succeeded()?;
        let mut answers = Vec::new();
        for (first, rest) in printed.lines().map(|line| line.split_once(' ').unwrap_or((line, ""))) {
            if let "open" | "invoke" = first {
                let code = u32::from_str_radix(rest, 16)?;
                let result = if code == 0 { Ok(()) } else { Err(Code(code)) };
                answers.push(Answer { opened: first == "invoke", result, outputs: Vec::new() });
            } else {
                let answer = answers.last_mut().context("tee-call printed an output before any call")?;
                answer.outputs.push((first.parse()?, hex::decode(rest)?));
            }
        }
        Ok(answers)
    }

    /// Runs the C client of the original interface, and returns what it prints or the TEE's code.
    pub fn original(&mut self, arguments: &str) -> Result<Result<String, Code>> {
        let outcome = self.guest.run(&format!("crosscon-client {arguments}"))?;
        match outcome.status {
            1 => Ok(Err(Code(u32::from_str_radix(outcome.stdout.trim(), 16)?))),
            _ => outcome.succeeded().map(Ok),
        }
    }

    /// As [`Self::original`], for a command that must succeed.
    pub fn original_ok(&mut self, arguments: &str) -> Result<String> {
        self.original(arguments)?.map_err(|code| anyhow::anyhow!("`crosscon-client {arguments}` got {code}"))
    }
}

/// Requires that the server refused a command for this reason.
pub fn expect_refusal(outcome: Outcome, refusal: &Refusal) -> Result<()> {
    let outcome = outcome.exited(REFUSED)?;
    ensure!(refused_as(&outcome, refusal), "expected {refusal:?}, but {outcome:?}");
    Ok(())
}

/// Requires that a command failed, printed no result, and said each of `phrases`.
pub fn expect_failure(outcome: &Outcome, phrases: &[&str]) -> Result<()> {
    let explained = phrases.iter().all(|phrase| outcome.stderr.contains(phrase));
    let failed = outcome.status != 0 && outcome.stdout.is_empty();
    ensure!(failed && explained, "expected a failure that says {phrases:?}, but {outcome:?}");
    Ok(())
}
