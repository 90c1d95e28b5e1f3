//! A server, a sensor and a device on the software TEE, as units of one container.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use cba_lab::dist::release::Release;
use cba_lab::host;
use cba_lab::process::Run;
use cba_lab::programs::Programs;
use cba_lab::story::DEVICE;
use cba_lab::systemd::{Container, System};

use super::watch::{CAPTURE, CERTIFICATE, KEY, Watch};

const PACKAGES: &str = "cba-server cba-sensor cba-tools";
const SERVICES: [&str; 2] = ["cba-server", "cba-sensor"];
const CBA: &str = "cba --tee soft:/var/lib/cba-tee";
const FOLDERS: [&str; 5] = [
    "/var/lib/cba-server",
    "/var/lib/cba-sensor",
    "/var/lib/cba-tee",
    "/var/lib/cba-tpm",
    "/var/lib/cba-watch",
];

pub(super) fn prepare(dir: &Path) -> Result<()> {
    host::install(&["openssl", "swtpm"])?;
    Container::prepare()?;
    Release::Former.host_packages(dir).map(drop)
}

pub(super) fn is_upgraded_rebooted_and_purged(dir: &Path) -> Result<()> {
    let mut system = Container::start(dir)?;
    system.install(&Release::Former.host_packages(dir)?)?;
    let watch = set_up(&system)?;

    replace_capture(&system, 2)?;
    system.install(&Release::Present.host_packages(&dir.join("packages"))?)?;
    for service in SERVICES {
        let main = system.property(service, "MainPID")?;
        system.ok(&format!("test /proc/{main}/exe -ef /usr/bin/{service}"))?;
    }
    system.ok("dpkg-query --show --showformat '${Depends}' cba-server | grep -w ca-certificates")?;
    watch.enable(&system)?;
    watch.await_quiet_renewal(&system)?;

    watch.stop_and_share_with_a_group(&system)?;
    replace_capture(&system, 3)?;
    system.reboot()?;
    watch.await_quiet_renewal(&system)?;
    watch.expect_the_group_to_read(&system)?;

    the_units_work_with_a_tpm(&system, &watch)?;
    remove_and_purge(&system, watch.unit)
}

/// The container has no dm-crypt, so the volume's key is unsealed and then goes unused.
fn the_units_work_with_a_tpm(system: &Container, soft: &Watch) -> Result<()> {
    let swtpm = "socket --tpm2 --tpmstate dir=. --server type=unixio,path=tpm.sock --flags not-need-init,startup-clear";
    let _tpm = Command::new("swtpm").args(swtpm.split(' ')).current_dir(system.share()).background()?;
    let invite = format!("invite {DEVICE} --replace --sensor pairing.txt --endorsement-key ek.pem");
    let (invite, audit) = (operator("cba-server", &invite), operator("cba-server", "audit"));
    system.ok(&format!(
        "systemctl stop {}; rm {CERTIFICATE}
         export CBA_TEE=tpm:/var/lib/cba-tpm CBA_TPM=/host/tpm.sock
         echo CBA_TPM=$CBA_TPM | tee -a /etc/default/cba-disk /etc/default/cba-watch-tpm
         cba attestation-key >ek.pem; chmod 644 ek.pem
         {invite} >invite.txt
         cba provision invite.txt; cba enroll; cba watch --count 1 --certificate {CERTIFICATE} --key {KEY}
         printf recovery >passphrase; truncate -s 32M /srv/data
         cryptsetup luksFormat --batch-mode --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /srv/data passphrase
         cba disk bind /srv/data --key-file passphrase | sed 's|UUID=[^ ]*|/srv/data|' >/etc/crypttab
         systemctl enable --now cba-disk.socket
         systemd-cryptsetup attach data /srv/data /run/cba/disk.sock luks,headless=true || true
         test $({audit} | grep unseal | grep -c accepted) = 2 || {{ journalctl --unit 'cba-disk*'; false; }}",
        soft.unit
    ))?;
    let watch = Watch { unit: "cba-watch-tpm", assurance: "tpm", place_ca: soft.place_ca.clone() };
    watch.enable(system)?;
    watch.await_quiet_renewal(system)
}

/// A command of the server or the sensor, as its own user.
fn operator(program: &str, arguments: &str) -> String {
    format!(
        "setpriv --reuid {program} --regid {program} --init-groups {program} {arguments} --dir /var/lib/{program}"
    )
}

/// A sensor that starts plays its capture from the beginning, and the server refuses frames that it has seen.
fn replace_capture(system: &Container, seed: u8) -> Result<()> {
    let mut simulate = Programs::built().command("cba-csi");
    simulate
        .current_dir(system.share())
        .args(format!("simulate {CAPTURE} --seed {seed} -o next.pcap").split(' '))
        .text()?;
    system.ok("chmod 644 next.pcap; mv next.pcap /srv/capture.pcap").map(drop)
}

/// Takes the device from its invite to a certificate. Release 0.2 has no unit for it.
fn set_up(system: &Container) -> Result<Watch> {
    replace_capture(system, 1)?;
    system.ok(&operator("cba-server", "init --address localhost:7443"))?;
    system.ok(&format!("{} >pairing.txt", operator("cba-sensor", "init --address 127.0.0.1:7444")))?;
    system.ok(r#"echo 'OPTIONS="--replay /srv/capture.pcap"' >>/etc/default/cba-sensor"#)?;
    for service in SERVICES {
        system.ok(&format!(
            "systemctl enable --now {service}
             until journalctl --unit {service} | grep -q 'listening on'; do systemctl is-active {service}; sleep 1; done"
        ))?;
    }
    let invite =
        operator("cba-server", &format!("invite {DEVICE} --sensor pairing.txt --assurance software"));
    let certificate = system.ok(&format!(
        "chmod 755 .; chmod 644 pairing.txt
         {invite} >invite.txt
         {CBA} provision invite.txt
         {CBA} enroll
         install -d /var/lib/cba-watch
         {CBA} watch --count 1 --certificate {CERTIFICATE} --key {KEY} >&2
         cat {CERTIFICATE}"
    ))?;
    let place_ca = system.ok(&operator("cba-server", "keys --place-ca"))?;
    let watch = Watch { unit: "cba-watch-soft", assurance: "software", place_ca };
    watch.check(system, &certificate)?;
    Ok(watch)
}

fn remove_and_purge(system: &Container, watch: &str) -> Result<()> {
    system.ok(&format!("dpkg --remove {PACKAGES}"))?;
    for unit in SERVICES.into_iter().chain([watch]) {
        let states = [system.property(unit, "LoadState")?, system.property(unit, "ActiveState")?];
        ensure!(states == ["not-found", "inactive"], "{unit} is {states:?}");
    }
    system.ok(&format!("grep ^OPTIONS /etc/default/cba-sensor; grep ^OPTIONS /etc/default/{watch}"))?;

    let contents = || system.ok(&format!("find {} -type f -exec sha256sum {{}} +", FOLDERS.join(" ")));
    let (before, said) = (contents()?, system.ok(&format!("dpkg --purge {PACKAGES}"))?);
    ensure!(contents()? == before, "the purge has changed some of\n{before}");
    ensure!(FOLDERS.iter().all(|folder| said.contains(&format!("{folder} is kept"))), "{said}");
    let left = system.ok("find /etc /usr -name 'cba*'")?;
    ensure!(left.is_empty(), "the purge has left\n{left}");
    Ok(())
}
