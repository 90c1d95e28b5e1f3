//! `cba-ta` on a model of CROSSCON's pseudo TA and its slow sensor, which takes the bridge's place.

use anyhow::{Result, ensure};
use cba_proto::server::Refusal;
use cba_proto::wire::{self, Batch, MAX_BATCH_FRAMES};
use csi_capture::sim::Simulation;

use crate::cross::ta::{self, Ta};
use crate::device::Device;
use crate::lab::{Lab, expect_refusal};
use crate::story::DEVICE;

const MODEL: Ta = Ta { package: "pseudo-ta-model", uuid: ta::BRIDGE.uuid };
/// The model's own commands.
const LOAD: u32 = 0x200;
const RESET: u32 = 0x201;
/// It has a transmitter, which a radio that could be tuned there would hear.
const FORBIDDEN_CHANNEL: u8 = 44;

/// Puts 45 s of a place on the air, with a transmitter on each of three channels.
fn load(lab: &mut Lab<'_>, place: u32, seed: u64) -> Result<()> {
    let room = Simulation::default().place(place).seed(seed).channels([6, 36, FORBIDDEN_CHANNEL]);
    let frames: Vec<_> = room.seconds(45).frames().collect();
    let mut calls = vec![format!("{RESET} value={FORBIDDEN_CHANNEL}")];
    for chunk in frames.chunks(MAX_BATCH_FRAMES) {
        calls.push(format!("{LOAD} {}", lab.input(&wire::encode(&Batch::try_from(chunk.to_vec())?)?)?));
    }
    let answers = lab.session(MODEL.uuid, &calls)?;
    ensure!(answers.iter().all(|answer| answer.result.is_ok()), "{answers:?}");
    Ok(())
}

pub(super) fn a_slow_sensor_is_surveyed_and_tells_places_apart(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.install(&lab.kit.image.signing.build(MODEL)?)?;
    lab.guest.boot()?;
    let options = "--assurance tee --channel auto --enrol-seconds 80 --prove-seconds 24";
    lab.guest.provision(&lab.site.operate(&format!("invite {DEVICE} {options}"))?)?.succeeded()?;
    load(lab, 0, 1)?;
    lab.guest.ok("enroll")?;
    assert_eq!(lab.guest.status("channel")?, "6, 36");

    load(lab, 0, 2)?;
    lab.prove()?;
    lab.guest.ok("watch --count 1")?;
    load(lab, 1, 3)?;
    expect_refusal(lab.try_prove()?.1, &Refusal::Mismatch)
}
