//! What Xen keeps apart. Each refusal is shown beside the same attempt where it must succeed.

use anyhow::{Context, Result, ensure};
use cba_proto::pairing::Pairing;
use cba_proto::server::Refusal;
use cba_proto::tee::Code;
use cba_proto::text::Block;
use cba_proto::wire::Secret;

use crate::cross::ta;
use crate::device::Device;
use crate::files;
use crate::lab::{BRIEF, HOME, Lab, expect_failure, expect_refusal};
use crate::machine::{Slot, Vm};

/// Xen answers a read outside a VM with an address size fault, for which Linux kills the reader.
const KILLED: i32 = 128 + 9;

fn sensor_vm(lab: &Lab<'_>) -> Result<Vm> {
    lab.guest.sensor_vm.clone().context("the sensor has no VM")
}

pub(super) fn the_sensor_has_no_tee(lab: &mut Lab<'_>) -> Result<String> {
    let probe = "grep -q ^optee /proc/modules && ls -d /proc/device-tree/*/optee >/dev/null || exit 2; test -e /dev/tee0";
    lab.guest.run(probe)?.succeeded()?;
    sensor_vm(lab)?.run(probe)?.exited(1)?;
    Ok("its Linux has the driver, and Xen does not answer it".into())
}

pub(super) fn linux_cannot_read_the_sensors_files(lab: &mut Lab<'_>) -> Result<String> {
    let (sensor, search) = (sensor_vm(lab)?, "find / /host -xdev -name sensor.json | grep -q .");
    sensor.run(search)?.succeeded()?;
    lab.guest.run(search)?.exited(1)?;
    // A transport that no driver has claimed, on the page of the one behind which the files lie.
    let devices = Slot::SENSOR.transport_address(7);
    sensor.run(&format!("devmem {devices}"))?.succeeded()?;
    lab.guest.run(&format!("devmem {}", Slot::DEVICE.transport_address(7)))?.succeeded()?;
    for address in [devices, Slot::SENSOR.memory] {
        lab.guest.run(&format!("devmem {address}"))?.exited(KILLED)?;
    }
    Ok("not in its file system, and a read of the sensor's devices or memory faults".into())
}

/// So Linux cannot get a credential for the sensor by redeeming the invite first.
pub(super) fn only_the_ta_redeems_an_attested_invite(lab: &mut Lab<'_>) -> Result<String> {
    let invite = lab.attested_invite("--replace")?;
    lab.guest.provision(&invite)?.succeeded()?;
    lab.guest.ok("--tee soft:/tmp/first provision provision.txt")?;
    expect_refusal(lab.guest.cba("--tee soft:/tmp/first enroll")?, &Refusal::AttestationMissing)?;
    lab.enrol()?;
    Ok("Linux is refused, and the TA enrols".into())
}

/// The software TEE stands for a Linux that speaks the sensor's protocol itself, and knows its address and key.
pub(super) fn linux_gets_no_frames(lab: &mut Lab<'_>) -> Result<String> {
    let bridge = lab.call_ta(ta::BRIDGE.uuid, 0, "")?;
    ensure!(!bridge.opened && bridge.result == Err(Code::ACCESS_DENIED), "the bridge answered {bridge:?}");
    lab.site.replay_simulated(HOME)?;
    let pairing = Pairing::from_text(&lab.site.pairing()?)?;
    let guess = Pairing { secret: Secret::new([0; 32]), ..pairing.clone() };
    let mut enrol = |name: &str, pairing: &Pairing| {
        files::write(lab.site.dir().join(name), pairing.to_text()?)?;
        let invite = lab.site.operate(&format!("invite {name} --sensor {name} {BRIEF}"))?;
        files::write(lab.guest.dir().join("invite.txt"), invite)?;
        lab.guest.ok(&format!("--tee soft:/tmp/{name} provision invite.txt"))?;
        lab.guest.cba(&format!("--tee soft:/tmp/{name} enroll"))
    };
    expect_failure(&enrol("without-secret", &guess)?, &["is not paired with this device"])?;
    enrol("with-secret", &pairing)?.succeeded()?;
    Ok("the bridge refuses it, and so does the sensor unless it is given the TA's secret".into())
}
