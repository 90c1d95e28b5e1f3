//! A device on OP-TEE, whose server and sensor are on the host's loopback.

use std::path::Path;

use anyhow::{Result, ensure};
use cba_lab::dist::release::Release;
use cba_lab::lab::BRIEF;
use cba_lab::machine::HOST_ADDRESS;
use cba_lab::programs::Programs;
use cba_lab::site::{PAIRING, Site};
use cba_lab::story::DEVICE;
use cba_lab::systemd::{System, SystemdGuest};
use cba_lab::{files, host};

use super::watch::{CAPTURE, CERTIFICATE, Watch};

pub(super) fn prepare(dir: &Path) -> Result<()> {
    host::install(&["openssl"])?;
    SystemdGuest::prepare()?;
    Release::Former.device_packages(dir).map(drop)
}

pub(super) fn renews_across_an_upgrade_and_a_reboot(dir: &Path) -> Result<()> {
    let (programs, work) = (dir.join("programs"), dir.join("packages"));
    let (for_host, for_device) =
        (Release::Present.host_packages(&work)?, Release::Present.device_packages(&work)?);
    let former = Programs::unpack(&Release::Former.host_packages(&work)?, &programs)?;
    // The simulator of each release has rooms of its own.
    std::fs::copy(Programs::built().command("cba-csi").get_program(), programs.join("usr/bin/cba-csi"))?;
    let mut site = Site::create(&former, &dir.join("site"), HOST_ADDRESS)?;
    let mut system = SystemdGuest::start(dir)?;
    // The units of release 0.2 leave the driver to others. After the reboot, only the present ones load it.
    system.ok("modprobe optee; systemctl reset-failed; systemctl restart tee-supplicant")?;
    system.install(&Release::Former.device_packages(&work)?)?;
    let watch = set_up(&system, &mut site)?;

    site.stop_server()?;
    Programs::unpack(&for_host, &programs)?;
    site.start_server()?;
    site.replay_simulated(CAPTURE)?;
    system.install(&for_device)?;
    watch.stop_and_share_with_a_group(&system)?;
    system.reboot()?;
    watch.await_quiet_renewal(&system)?;
    watch.expect_the_group_to_read(&system)?;

    system.ok("systemctl stop cba-watch")?;
    the_flush_reaches_the_server(&system, &site)?;
    the_settings_of_cba_ta_hold_until_it_is_purged(&system)?;
    ensure!(!system.0.secure_log()?.contains("TA panicked"), "a TA panicked");
    Ok(())
}

/// Takes the device from its invite to a certificate.
fn set_up(system: &SystemdGuest, site: &mut Site) -> Result<Watch> {
    let invite = site.operate(&format!("invite {DEVICE} --sensor {PAIRING} --assurance tee {BRIEF}"))?;
    files::write(system.share().join("invite.txt"), invite)?;
    site.replay_simulated(CAPTURE)?;
    system.ok("cba provision invite.txt; cba enroll")?;
    // With a file to replace, release 0.2 warns at once. That shows that the journal would have a warning.
    system.ok(&format!("install -D -m 644 /dev/null {CERTIFICATE}"))?;
    let watch = Watch { unit: "cba-watch", assurance: "tee", place_ca: site.operate("keys --place-ca")? };
    watch.enable(system)?;
    let journal = watch.await_renewal(system)?;
    ensure!(journal.contains("warning"), "release 0.2 did not warn of the certificate's owner:\n{journal}");
    Ok(watch)
}

fn the_flush_reaches_the_server(system: &SystemdGuest, site: &Site) -> Result<()> {
    let before = site.server_link.connections();
    // While the timer runs, systemd remembers how its service ended.
    system.ok("systemctl start cba-flush.timer cba-flush.service")?;
    let status = system.property("cba-flush.service", "ExecMainStatus")?;
    let has_connected = site.server_link.connections() > before;
    ensure!(status == "0" && has_connected, "{}", system.ok("journalctl --unit cba-flush.service")?);
    system.ok("systemctl stop cba-flush.timer cba-flush.service").map(drop)
}

fn the_settings_of_cba_ta_hold_until_it_is_purged(system: &SystemdGuest) -> Result<()> {
    system.ok("grep -x 2 /proc/sys/net/ipv4/tcp_syn_retries")?;
    // Debian's own unit would stay failed, and the call would hang.
    let status = system.ok(
        "former=$(systemctl show --value --property MainPID tee-supplicant)
         kill -KILL $former
         while [ -d /proc/$former ]; do sleep 1; done
         until systemctl is-active tee-supplicant; do systemctl is-failed tee-supplicant && exit 1; sleep 1; done
         cba status",
    )?;
    ensure!(status.contains(DEVICE), "{status}");

    let said = system.ok("dpkg --purge cba-client cba-ta")?;
    ensure!(said.contains("/var/lib/cba-watch is kept"), "{said}");
    let restart = system.property("tee-supplicant", "Restart")?;
    ensure!(restart == "no", "tee-supplicant still has Restart={restart}");
    Ok(())
}
