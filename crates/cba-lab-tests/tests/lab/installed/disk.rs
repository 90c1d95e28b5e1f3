//! A LUKS2 volume in the OP-TEE guest's crypttab, on dm-crypt.

use std::path::Path;

use anyhow::{Result, ensure};
use cba_lab::dist::release::Release;
use cba_lab::files;
use cba_lab::lab::{BRIEF, HOME};
use cba_lab::machine::HOST_ADDRESS;
use cba_lab::programs::Programs;
use cba_lab::site::{PAIRING, Site};
use cba_lab::story::DEVICE;
use cba_lab::systemd::{System, SystemdGuest};

const UNIT: &str = "systemd-cryptsetup@data.service";
const CONTENT: &str = "takings";

pub(super) fn prepare(_: &Path) -> Result<()> {
    SystemdGuest::prepare().map(drop)
}

pub(super) fn opens_at_boot_only_in_its_place(dir: &Path) -> Result<()> {
    let mut site = Site::create(&Programs::built(), &dir.join("site"), HOST_ADDRESS)?;
    let mut system = SystemdGuest::start(dir)?;
    system.ok("modprobe optee; systemctl reset-failed; systemctl restart tee-supplicant")?;
    system.install(&Release::Present.device_packages(&dir.join("packages"))?)?;
    let invite = site.operate(&format!("invite {DEVICE} --sensor {PAIRING} --assurance tee {BRIEF}"))?;
    files::write(system.share().join("invite.txt"), invite)?;
    site.replay_simulated(&format!("{HOME} --seconds 600"))?;
    // Without udev, systemd would wait for a block device for ever. So boots open a file, and this opens a device.
    system.ok(&format!(
        "cba provision invite.txt; cba enroll
         printf recovery >passphrase; truncate -s 32M /srv/data
         cryptsetup luksFormat --batch-mode --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /srv/data passphrase
         cba disk bind /srv/data --key-file passphrase >line
         systemctl enable --now cba-disk.socket
         device=$(losetup --find --show /srv/data)
         sed \"s|UUID=[^ ]*|$device|\" line >/etc/crypttab
         systemd-cryptsetup attach data $device /run/cba/disk.sock luks,headless=true || {{ journalctl --unit 'cba-*'; false; }}
         printf {CONTENT} >/dev/mapper/data; sync
         sed 's|UUID=[^ ]*|/srv/data|' line >/etc/crypttab"
    ))?;

    system.reboot()?;
    ensure!(await_outcome(&system)? == CONTENT, "it stayed shut:\n{}", journal(&system)?);
    system.ok("echo WAIT=1s >>/etc/default/cba-disk")?;

    site.replay_simulated("--place 1 --seconds 600")?;
    expect_it_to_need_the_passphrase(&mut system, "does not match")?;
    site.replay_simulated(&format!("{HOME} --seconds 600"))?;
    site.server_link.refuse();
    expect_it_to_need_the_passphrase(&mut system, "server at")?;
    site.server_link.mend()?;
    site.operate(&format!("revoke {DEVICE}"))?;
    expect_it_to_need_the_passphrase(&mut system, "revoked")?;
    ensure!(!system.0.secure_log()?.contains("TA panicked"), "a TA panicked");
    Ok(())
}

fn journal(system: &SystemdGuest) -> Result<String> {
    system.ok(&format!("journalctl --sync; journalctl --boot --unit 'cba-*' --unit {UNIT}"))
}

/// What the volume starts with once it is open, or nothing once its passphrase is asked for.
fn await_outcome(system: &SystemdGuest) -> Result<String> {
    system.ok(&format!(
        "until ls /run/systemd/ask-password/ask.* >&2 || [ $(systemctl is-active {UNIT}) != activating ] &&
             ! systemctl list-jobs | grep -q '{UNIT}.*waiting'; do sleep 1; done
         if [ -e /dev/mapper/data ]; then head -c {} /dev/mapper/data; fi",
        CONTENT.len()
    ))
}

/// The guest runs scripts only once its boot has ended.
fn expect_it_to_need_the_passphrase(system: &mut SystemdGuest, cause: &str) -> Result<()> {
    system.reboot()?;
    let (content, journal) = (await_outcome(system)?, journal(system)?);
    ensure!(content.is_empty() && journal.contains(cause), "{content:?} for {cause}:\n{journal}");
    system.ok(&format!(
        "socket=$(sed -n s/^Socket=//p /run/systemd/ask-password/ask.*)
         /usr/lib/systemd/systemd-reply-password 1 $socket <passphrase
         systemctl start {UNIT}"
    ))?;
    ensure!(await_outcome(system)? == CONTENT, "the passphrase did not open it");
    Ok(())
}
