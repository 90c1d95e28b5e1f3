//! Secure storage under RPMB, and the recoveries of docs/board.md.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::device::Device;
use crate::files;
use crate::lab::{BRIEF, Lab, expect_failure};
use crate::machine::Machine;
use crate::story::DEVICE;

/// Without RPMB, OP-TEE takes a missing directory for empty storage.
pub(super) const SIGN: &str = "cba status >/dev/null; mv tee/dirf.db .
    if cba status; then exit 1; fi
    mv dirf.db tee; cba status >/dev/null; echo OP-TEE remembers its files without them";
/// OP-TEE's list of its objects, whose hash is in the RPMB.
const DIRECTORY: &str = "dirf.db";

fn copy_storage(lab: &Lab<'_>, name: &str) -> Result<PathBuf> {
    let copy = lab.guest.share().join(name);
    files::copy_all(lab.guest.storage(), &copy).map(|()| copy)
}

fn put_back(lab: &Lab<'_>, copy: &Path) -> Result<()> {
    lab.guest.run("rm tee/*")?.succeeded()?;
    files::copy_all(copy, lab.guest.storage())
}

fn enrol_anew(lab: &mut Lab<'_>) -> Result<()> {
    lab.invite(DEVICE, &format!("--replace {BRIEF}"))?;
    lab.enrol()?;
    lab.prove().map(drop)
}

/// Takes an enrolled device back to before it forgot its identity. Returns the newest copy.
fn roll_back(lab: &mut Lab<'_>) -> Result<PathBuf> {
    let older = copy_storage(lab, "older")?;
    lab.guest.ok("forget --yes")?;
    let newest = copy_storage(lab, "newest")?;
    put_back(lab, &older)?;
    for command in ["status", "forget --yes"] {
        expect_failure(&lab.guest.cba(command)?, &["rolled back", "newest copy"])?;
    }
    Ok(newest)
}

pub(super) fn of_the_folder(lab: &mut Lab<'_>) -> Result<String> {
    let newest = roll_back(lab)?;
    put_back(lab, &newest)?;
    ensure!(lab.guest.status("stage")? == "verify-only", "the forgotten identity is back");
    enrol_anew(lab)?;
    Ok("caught; the newest copy brings the device back".into())
}

pub(super) fn of_the_tas_objects(lab: &mut Lab<'_>) -> Result<String> {
    let older = copy_storage(lab, "older-objects")?;
    enrol_anew(lab)?;
    files::copy(lab.guest.storage().join(DIRECTORY), older.join(DIRECTORY))?;
    put_back(lab, &older)?;
    expect_failure(&lab.try_prove()?.1, &["secure storage is damaged", "cba forget --yes"])?;
    lab.guest.ok("forget --yes")?;
    enrol_anew(lab)?;
    Ok("caught; `cba forget --yes` and a new invite bring the device back".into())
}

/// The OP-TEE of `ta32` is built with `CFG_REE_FS_ALLOW_RESET=y`, and loads the same TAs.
pub fn without_the_newest_copy_a_build_that_resets_mends_it(lab: &mut Lab<'_>) -> Result<()> {
    let resetting = Machine::prepare(super::TA32.design)?;
    lab.boot_enrolled()?;
    roll_back(lab)?;
    lab.guest.reboot()?;
    expect_failure(&lab.guest.cba("status")?, &["rolled back"])?;
    lab.guest.run("rm tee/*")?.succeeded()?;
    expect_failure(&lab.guest.cba("status")?, &["If it has loaded before", "newest copy"])?;

    lab.guest.reboot_into(&resetting)?;
    lab.guest.run("rm -f tee/*")?.succeeded()?;
    ensure!(lab.guest.status("stage")? == "unprovisioned", "the reset has left something");
    lab.guest.reboot_into(&lab.kit.image.machine)?;
    enrol_anew(lab)?;
    roll_back(lab).map(drop)
}
