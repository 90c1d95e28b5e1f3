//! `cba seal` and `cba unseal`.

use anyhow::{Result, ensure};

use crate::device::{Device, REFUSED};
use crate::files;
use crate::lab::{HOME, Lab, expect_failure};
use crate::story::DEVICE;

pub(super) fn a_secret_opens_only_for_its_device_in_its_place(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let secret = Vec::from_iter((0..=250).cycle().take(64 << 10));
    files::write(lab.guest.share().join("secret"), &secret)?;
    let before = files::list(lab.guest.storage())?;
    lab.guest.ok("seal <secret >sealed")?;
    let mut copies = files::list(lab.guest.storage())?;
    copies.retain(|file| !before.contains(file));
    ensure!(copies.len() == 2, "the key for sealing is in {copies:?}");
    let opens = |lab: &mut Lab<'_>| {
        lab.guest.ok("unseal <sealed >opened")?;
        ensure!(files::read(lab.guest.share().join("opened"))? == secret, "another secret came out");
        Ok(())
    };
    let is_refused = |lab: &mut Lab<'_>, status: i32, cause: &str| {
        let outcome = lab.guest.cba("unseal <sealed")?.exited(status)?;
        ensure!(outcome.stdout.is_empty(), "it printed {}", outcome.stdout);
        expect_failure(&outcome, &[cause])
    };
    opens(lab)?;
    for copy in copies {
        files::write(&copy, Vec::from_iter(files::read(&copy)?.iter().map(|byte| !byte)))?;
        opens(lab)?;
    }
    // That line is within the ciphertext.
    let changed = lab
        .guest
        .run("sed '100y/ABCDEFGHIJKLMabcdefghijklm/abcdefghijklmABCDEFGHIJKLM/' sealed | cba unseal")?;
    expect_failure(&changed.exited(2)?, &["is damaged"])?;

    lab.site.replay_simulated("--place 1")?;
    lab.site.operate(&format!("allow {DEVICE} --for 1h --reason refit"))?;
    is_refused(lab, REFUSED, "does not match")?;
    lab.site.operate(&format!("release {DEVICE} --reason repair"))?;
    opens(lab)?;
    lab.site.operate(&format!("release {DEVICE} --end"))?;

    lab.site.replay_simulated(HOME)?;
    lab.site.operate(&format!("reset {DEVICE}"))?;
    lab.guest.ok("enroll")?;
    opens(lab)?;
    lab.site.operate(&format!("revoke {DEVICE}"))?;
    is_refused(lab, REFUSED, "revoked")?;

    expect_failure(&lab.guest.cba("forget --yes")?.exited(2)?, &["--destroy-secrets"])?;
    lab.guest.ok("forget --yes --destroy-secrets")?;
    let outcome = lab.guest.cba("unseal <sealed")?;
    expect_failure(&outcome, &["destroyed or lost"])?;

    // The server has the same key for it as before, and the place matches. Only the TA's key is another.
    lab.invite(DEVICE, "--replace")?;
    lab.guest.ok("enroll")?;
    lab.guest.ok("seal <secret >other")?;
    is_refused(lab, REFUSED, "another device sealed this")
}
