//! 32-bit TAs, and a 32-bit Linux.

use anyhow::{Result, ensure};
use cba_proto::tee::Code;

use crate::cross::ARMHF;
use crate::device::Device;
use crate::lab::{BRIEF, HOME, Lab};
use crate::{dist, files};

/// OP-TEE opens the TA, and each image that it can have loaded is an ELF file of class 1.
pub(super) const ONLY_THE_TAS: &str = "test $(uname -m) = aarch64; cba status >/dev/null
    for image in /lib/optee_armtz/*.ta; do hexdump -n 1024 -ve '/1 \"%02x\"' $image | grep -q 7f454c4601; done
    echo ELF32 TAs under aarch64";

pub(super) fn the_originals_client_passes(lab: &mut Lab<'_>) -> Result<String> {
    lab.guest.ok("forget --yes")?;
    lab.invite("door-2", BRIEF)?;
    lab.site.replay_simulated(HOME)?;
    lab.original_ok("enroll")?;
    let (nonce, other_nonce) = (lab.original_ok("nonce")?, lab.original_ok("nonce")?);
    let proof = lab.original_ok(&format!("prove-late {nonce}"))?;
    lab.original_ok(&format!("verify {nonce} {proof}"))?;
    let misused = lab.original(&format!("verify {other_nonce} {proof}"))?;
    ensure!(misused == Err(Code::EXTERNAL_CANCEL), "a proof for another nonce gave {misused:?}");
    Ok("enrols, proves and verifies, on simulated CSI".into())
}

/// The packaged sensor runs in the guest, and the packaged client enrols from it through the packaged TAs.
pub(super) fn the_packages_work(lab: &mut Lab<'_>) -> Result<String> {
    let root = dist::unpacked_device_packages(ARMHF, &lab.kit.image.signing, &lab.dir.join("packages"))?;
    for file in [files::list(root.join("usr/bin"))?, files::list(root.join("usr/lib/optee_armtz"))?].concat()
    {
        lab.guest.install(&file)?;
    }
    files::copy(lab.site.simulate(HOME)?, lab.guest.share().join("capture"))?;
    lab.guest.reboot()?;
    let pairing = lab.guest.run("cba-sensor init --dir /tmp/sensor --address 127.0.0.1:7444")?.succeeded()?;
    let _sensor = lab.guest.start("cba-sensor serve --dir /tmp/sensor --replay capture")?;
    lab.guest.run("until netstat -ltn | grep -q :7444; do sleep 0.1; done")?.succeeded()?;
    files::write(lab.site.dir().join("packaged.txt"), pairing)?;
    lab.guest.ok("forget --yes")?;
    lab.guest
        .provision(
            &lab.site.operate(&format!("invite door-3 --sensor packaged.txt --assurance tee {BRIEF}"))?,
        )?
        .succeeded()?;
    lab.guest.ok("enroll")?;
    lab.guest.run("cba prove $(cba nonce)")?.succeeded()?;
    Ok("cba-client, cba-ta and cba-sensor enrol and prove together, on simulated CSI".into())
}
