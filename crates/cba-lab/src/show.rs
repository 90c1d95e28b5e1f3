//! `cargo xtask qemu` and `cargo xtask demo`.

use std::io;
use std::path::Path;

use anyhow::Result;

use crate::device::{Device, SoftDevice};
use crate::lab::{Kit, Lab};
use crate::platform::Platform;
use crate::programs::Programs;
use crate::site::{SERVER_DIR, Site};
use crate::story::{self, Captures, DEVICE, Narrator};
use crate::{cache, files, paths};

/// Marks the error of a platform that Debian no longer has the parts for.
#[derive(Debug, thiserror::Error)]
#[error("the platform {0} is skipped")]
pub struct Skipped(&'static str);

/// Tells the story on OP-TEE, or with `shell` leaves it to the user.
pub fn qemu(platform: &Platform, captures: &Captures, shell: bool, dir: &Path) -> Result<()> {
    captures.check()?;
    let kit = Kit::build(platform.design, &Programs::build()?).map_err(|error| {
        if platform.design.is_excused_by(&error) {
            error.context(Skipped(platform.design.name))
        } else {
            error
        }
    })?;
    let _one_at_a_time = cache::lock(&dir.join("lock"))?;
    let mut lab = Lab::new(&kit, dir)?;
    eprintln!(
        "OP-TEE in QEMU, with {}. Its console goes to {}",
        captures.kind(),
        dir.join("secure.log").display()
    );
    if shell {
        open_shell(&mut lab, captures)
    } else {
        platform.show(&mut Narrator(io::stdout()), &mut lab, captures)
    }
}

/// Tells the story on the software TEE.
pub fn demo(captures: &Captures) -> Result<()> {
    captures.check()?;
    let programs = Programs::build()?;
    let dir = paths::target().join("demo");
    let _one_at_a_time = cache::lock(&dir.join("lock"))?;
    eprintln!("The software TEE, which protects nothing, with {}", captures.kind());
    on_software_tee(&mut Narrator(io::stdout()), &programs, &dir, captures)
}

pub fn on_software_tee(
    narrator: &mut Narrator<impl io::Write>,
    programs: &Programs,
    dir: &Path,
    captures: &Captures,
) -> Result<()> {
    let mut site = Site::create(programs, &dir.join("site"), "127.0.0.1")?;
    let mut device = SoftDevice::create(programs, &dir.join("device"))?;
    story::tell(narrator, &mut device, &mut site, captures, "software")
}

/// Enrols the device, and hands over the console with the sensor in the enrolled place.
fn open_shell(Lab { guest, site, .. }: &mut Lab<'_>, captures: &Captures) -> Result<()> {
    let assurance = site.assurance();
    let [enrol, mut here, _] = captures.resolve(site)?;
    if captures.here.is_none() {
        here = site.simulate("--place 0 --seconds 1800 --rate 5")?;
    }
    eprintln!("Enrolling {DEVICE}");
    guest.boot()?;
    guest.provision(&site.invite(DEVICE, &format!("--assurance {assurance}"))?)?.succeeded()?;
    site.replay(&enrol)?;
    guest.ok("enroll")?;
    guest.power_off()?;
    files::write(guest.share().join("keys.pem"), site.operate("keys")?)?;
    eprintln!(
        "The server and the sensor are running, and the server's folder is {}. Try:\n\n    \
         cba status\n    \
         NONCE=$(cba nonce); PROOF=$(cba prove $NONCE)\n    \
         cba verify $NONCE $PROOF --device {DEVICE} --assurance {assurance}\n    \
         exit\n",
        site.dir().join(SERVER_DIR).display()
    );
    guest.shell(|| site.replay(&here).map(drop))
}
