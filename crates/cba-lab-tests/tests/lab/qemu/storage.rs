//! Secure storage through reboots, power cuts, damage and upgrades.

use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{env, fs};

use anyhow::{Context, Result};

use super::queue::{queue_one, redeem};
use crate::device::{BAD_INPUT, Device, UNREACHABLE};
use crate::lab::{BRIEF, HOME, Lab, PKCS11, PKCS11_PING, expect_failure};
use crate::machine::HOST_ADDRESS;
use crate::process::poll;
use crate::site::{Fault, Link, SENSOR_DIR, SERVER_DIR, Site};
use crate::story::DEVICE;
use crate::{files, paths};

const LIMIT: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug)]
enum Moment {
    /// When OP-TEE begins to write.
    Storing,
    /// When the connection to the server has carried so many bytes.
    Sending(u64),
}

pub(super) fn enrolment_survives_power_cuts(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.invite(DEVICE, BRIEF)?;
    // In turn: the key, the certificate request, the certificate, and the recording.
    for moment in [Moment::Storing, Moment::Sending(1300), Moment::Storing, Moment::Sending(50_000)] {
        lab.site.replay_simulated(HOME)?;
        let storage = lab.guest.storage();
        let untouched = last_changes(&storage)?;
        if let Moment::Sending(bytes) = moment {
            lab.site.server_link.fail(Fault::Silence, bytes);
        }
        let _never_finished = lab.guest.start("cba enroll")?;
        let reached = poll(LIMIT, || {
            let now = match moment {
                Moment::Storing => last_changes(&storage)? != untouched,
                Moment::Sending(_) => lab.site.server_link.struck(),
            };
            Ok(now.then_some(()))
        })?;
        lab.guest.cut_power();
        reached.with_context(|| format!("ENROLL never came to {moment:?}"))?;
        lab.site.server_link.mend()?;
        lab.guest.boot()?;
        assert_ne!(lab.guest.status("stage")?, "enrolled", "the cut at {moment:?} came too late");
    }
    lab.enrol()?;
    // What was acknowledged must be there after a cut too.
    lab.guest.cut_power();
    lab.guest.boot()?;
    lab.prove().map(drop)
}

fn last_changes(storage: &Path) -> Result<Vec<Option<SystemTime>>> {
    Ok(files::list(storage)?
        .iter()
        .map(|file| fs::metadata(file).and_then(|meta| meta.modified()).ok())
        .collect())
}

pub(super) fn damaged_storage_is_mended_or_gives_an_error_and_admits_no_other_operator(
    lab: &mut Lab<'_>,
) -> Result<()> {
    lab.boot_enrolled()?;
    let foreign_invite = lab.other_site(HOST_ADDRESS)?.invite(DEVICE, "")?;
    expect_failure(&lab.guest.provision(&foreign_invite)?, &["operator"])?;
    lab.guest.power_off()?;
    let (storage, intact) = (lab.guest.storage(), lab.dir.join("intact"));
    files::copy_all(&storage, &intact)?;

    let mut fatal = Vec::new();
    for file in files::list(&intact)? {
        let scrambled: Vec<_> = files::read(&file)?.iter().map(|byte| byte ^ 0x55).collect();
        for content in [Some(scrambled), None] {
            let case =
                format!("{} {}", files::name(&file), if content.is_some() { "scrambled" } else { "deleted" });
            let victim = storage.join(files::name(&file));
            content.map_or_else(|| Ok(fs::remove_file(&victim)?), |bytes| files::write(&victim, bytes))?;
            lab.guest.boot()?;
            // Without its directory OP-TEE has no objects, and the TA is as new.
            let may_be_blank = files::name(&file) == "dirf.db";
            if !probe_damaged(lab, &foreign_invite, may_be_blank).context(case)? {
                fatal.push(files::name(&file).to_owned());
            }
            lab.guest.power_off()?;
            files::fresh_dir(&storage)?;
            files::copy_all(&intact, &storage)?;
        }
    }
    fatal.dedup();
    // The state is not among them: its copy stands in, as after a cut between RPMB's two writes.
    assert!(fatal.len() <= 4, "only the key and OP-TEE's own three files may be fatal: {fatal:?}");
    lab.guest.boot()?;
    lab.prove().map(drop)
}

/// Says whether the device still works. OP-TEE deletes an object that it finds damaged, so the second try meets other storage than the first.
fn probe_damaged(lab: &mut Lab<'_>, foreign_invite: &str, may_be_blank: bool) -> Result<bool> {
    let mut works = true;
    for _ in 0..2 {
        let outcome = lab.guest.cba("queue flush")?;
        if outcome.status != 0 {
            expect_failure(&outcome, &["storage"]).or_else(|_| expect_failure(&outcome, &["invite"]))?;
            works = false;
        }
    }
    lab.guest.cba("forget --yes")?;
    if lab.guest.provision(foreign_invite)?.status == 0 {
        assert!(may_be_blank, "the device has taken another operator");
        assert_eq!(lab.guest.status("stage")?, "invited");
    }
    Ok(works)
}

pub(super) fn forget_keeps_the_operator_and_other_tas_objects(lab: &mut Lab<'_>) -> Result<()> {
    lab.install_pkcs11()?;
    lab.guest.boot()?;
    // It stores its tokens' records as it starts.
    assert_eq!(lab.call_ta(PKCS11, 0, PKCS11_PING)?.result, Ok(()));
    let numbered =
        files::list(lab.guest.storage())?.into_iter().filter(|file| files::name(file) != "dirf.db");
    let others: Vec<_> = numbered.map(|file| Ok((files::read(&file)?, file))).collect::<Result<_>>()?;
    assert!(others.len() > 2);
    lab.invite(DEVICE, &format!("--replace {BRIEF}"))?;
    lab.enrol()?;
    queue_one(lab)?;

    lab.guest.ok("forget --yes")?;
    assert_eq!(
        (lab.guest.status("stage")?.as_str(), lab.guest.ok("queue list")?.as_str()),
        ("verify-only", "")
    );
    // With OP-TEE's directory, the state, its copy and the lock.
    assert_eq!(files::list(lab.guest.storage())?.len(), others.len() + 4);
    let changed = others.iter().filter(|(content, file)| fs::read(file).ok().as_ref() != Some(content));
    assert_eq!(changed.count(), 1, "only OP-TEE's list of TAs grows");
    let foreign_invite = lab.other_site(HOST_ADDRESS)?.invite(DEVICE, "")?;
    expect_failure(&lab.guest.provision(&foreign_invite)?, &["another operator"])?;
    lab.invite(DEVICE, &format!("--replace {BRIEF}"))?;
    lab.enrol()?;
    lab.prove().map(drop)
}

pub(super) fn a_device_that_lost_its_storage_returns_with_a_new_invite(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    // First under the running TA, then for good.
    files::remove_dir(lab.guest.storage())?;
    expect_failure(&lab.try_prove()?.1, &[])?;
    lab.factory_reset()?;
    expect_failure(&lab.try_prove()?.1, &["provision"])?;
    lab.invite(DEVICE, &format!("--replace {BRIEF}"))?;
    lab.enrol()?;
    lab.prove().map(drop)
}

pub(super) fn a_full_disk_gives_a_clear_error_and_loses_nothing(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.guest.run("mount -t tmpfs -o size=1m disk tee")?.succeeded()?;
    lab.invite(DEVICE, BRIEF)?;
    lab.guest.run("cat /dev/zero >tee/filler")?.exited(1)?;
    expect_failure(&lab.guest.cba("enroll")?.exited(BAD_INPUT)?, &["secure storage"])?;
    lab.guest.run("rm tee/filler")?.succeeded()?;
    lab.enrol()?;

    // The queue fills what is left, and the state can still be replaced.
    lab.guest
        .run("cat /dev/zero >tee/filler; truncate -s $(($(stat -c %s tee/filler) - 420000)) tee/filler")?
        .succeeded()?;
    lab.site.server_link.refuse();
    let mut queued = 0;
    let refused = loop {
        match lab.try_prove()?.1 {
            outcome if outcome.status == UNREACHABLE && queued < 16 => queued += 1,
            outcome => break outcome,
        }
    };
    expect_failure(&refused.exited(BAD_INPUT)?, &["secure storage"])?;
    lab.site.server_link.mend()?;
    lab.site.operate(&format!("configure {DEVICE} --prove-seconds 22"))?;
    assert!(queued > 0 && lab.guest.ok("queue flush")?.matches("proved").count() == queued);
    assert_eq!(lab.guest.status("prove seconds")?, "22");
    lab.prove().map(drop)
}

/// An enrolled device with one queued measurement, its server and sensor, and simulated CSI of its place.
const FIXTURE: &str = "crates/cba-lab-tests/fixtures/0.1.0";
/// That device's storage as each later format has it.
const LATER_FORMATS: [&str; 2] =
    ["crates/cba-lab-tests/fixtures/format-2", "crates/cba-lab-tests/fixtures/format-3"];
/// The ports that the fixture's device has stored.
const FIXTURE_PORTS: (u16, u16) = (17443, 17444);

pub(super) fn storage_of_the_first_release_opens(lab: &mut Lab<'_>) -> Result<()> {
    let (fixture, dir) = (paths::workspace().join(FIXTURE), lab.dir.join("fixture-site"));
    let (server_port, sensor_port) = FIXTURE_PORTS;
    files::create_dir(&dir)?;
    lab.site = Site::open(&lab.kit.programs, &dir, Link::at(server_port)?, Link::at(sensor_port)?);
    open_fixture(lab, &fixture, &fixture.join("tee"))?;
    LATER_FORMATS.iter().try_for_each(|later| open_fixture(lab, &fixture, &paths::workspace().join(later)))
}

fn open_fixture(lab: &mut Lab<'_>, fixture: &Path, storage: &Path) -> Result<()> {
    let dir = lab.site.dir().to_owned();
    files::fresh_dir(lab.guest.storage())?;
    files::copy_all(storage, lab.guest.storage())?;
    for folder in [SERVER_DIR, SENSOR_DIR] {
        files::fresh_dir(dir.join(folder))?;
        files::copy_all(fixture.join(folder), dir.join(folder))?;
        // Git keeps no modes, and both programs insist that their keys are private.
        files::list(dir.join(folder))?.iter().try_for_each(|file| files::set_mode(file, 0o600))?;
        files::set_mode(dir.join(folder), 0o700)?;
    }
    let queued = files::read_text(fixture.join("queued.txt"))?;
    let (time, nonce) = queued.trim().split_once(' ').context("queued.txt is not `TIME NONCE`")?;
    lab.site.start_server()?;
    lab.site.replay(&fixture.join("later.pcap"))?;
    lab.guest.boot()?;
    // The queue would have expired by now.
    lab.guest.run(&format!("date -s @{time}"))?.succeeded()?;
    assert_eq!(lab.guest.status("device")?, DEVICE);
    if let Some(new) = env::var_os("CBA_WRITE_FIXTURE")
        .map(|folder| paths::workspace().join(folder))
        .filter(|new| !new.exists())
    {
        // Taking keys writes the state anew, and leaves the queue as it is.
        lab.guest.provision(&lab.site.operate("keys")?)?.succeeded()?;
        files::copy_all(lab.guest.storage(), new)?;
    }
    redeem(lab, nonce)?;
    lab.prove()?;
    lab.guest.power_off()?;
    lab.site.stop_server()
}
