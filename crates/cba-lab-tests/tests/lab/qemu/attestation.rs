//! Invites that demand attestation, with the key that OP-TEE derives for the TA.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use cba_proto::attestation::{Key, Measurement};
use cba_proto::server::Refusal;
use cba_proto::tee::{self, Code};
use cba_proto::text::Block;
use cba_proto::wire;
use cba_testkit::attestation::{self, Attester, Recorder};
use serde_json::Value;

use crate::cross::ta;
use crate::device::{Device, DeviceImage};
use crate::files;
use crate::lab::{BRIEF, HOME, Lab, expect_refusal};
use crate::machine::{Design, HOST_ADDRESS};
use crate::site::SERVER_DIR;
use crate::story::DEVICE;

const SYSTEM_PSEUDO_TA: &str = "3a2f8978-5dc0-11e8-9c2d-fa7ae01bbebc";
const STRANGER: &str = "cf06c1aa-d7e5-48c5-8781-b4718faff7a4";

fn boot_and_invite(lab: &mut Lab<'_>) -> Result<String> {
    lab.guest.boot()?;
    lab.site.replay_simulated(HOME)?;
    lab.attested_invite("")
}

fn shown(lab: &Lab<'_>, field: &str) -> Result<Value> {
    Ok(serde_json::from_str::<Value>(&lab.site.operate(&format!("show {DEVICE} --json"))?)?[field].take())
}

fn enrol_attested(lab: &mut Lab<'_>) -> Result<()> {
    assert!(shown(lab, "attested")?.is_null());
    lab.guest.ok("enroll")?;
    assert_eq!(shown(lab, "attested_key")?, shown(lab, "required_attestation_key")?);
    lab.prove().map(drop)
}

/// Signs the TA with `new` in place of `old`, installs that, and gives its measurement.
fn install_changed(lab: &Lab<'_>, old: &[u8], new: &[u8], uuid: &str) -> Result<Measurement> {
    let signing = &lab.kit.image.signing;
    let mut program = files::read(signing.build(ta::CBA)?.with_extension("elf"))?;
    let starts = Vec::from_iter((0..program.len()).filter(|&start| program[start..].starts_with(old)));
    assert!(!starts.is_empty());
    starts.into_iter().for_each(|start| program[start..][..new.len()].copy_from_slice(new));
    files::write(lab.dir.join("changed"), program)?;
    let image = signing.sign(&lab.dir.join("changed"), uuid, &lab.dir)?;
    lab.guest.install(&image)?;
    ta::measurement(&image)
}

pub(super) fn another_device_is_refused_and_the_key_outlives_lost_storage(lab: &mut Lab<'_>) -> Result<()> {
    let invite = boot_and_invite(lab)?;
    // The same TA, on an OP-TEE with another hardware unique key.
    let mut other = DeviceImage::build(Design::PLAIN)?.guest(&lab.dir.join("other-device"))?;
    other.boot()?;
    other.provision(&invite)?.succeeded()?;
    expect_refusal(other.cba("enroll")?, &Refusal::AttestationInvalid)?;
    other.cut_power();

    lab.factory_reset()?;
    lab.guest.provision(&invite)?.succeeded()?;
    enrol_attested(lab)?;
    assert_eq!(shown(lab, "assurance_basis")?, "ta_attested");
    Ok(())
}

pub(super) fn another_release_is_refused_until_the_operator_allows_it(lab: &mut Lab<'_>) -> Result<()> {
    let invite = boot_and_invite(lab)?;
    let measurement = install_changed(lab, b"secure storage is damaged", b"S", ta::CBA.uuid)?;
    lab.guest.provision(&invite)?.succeeded()?;
    expect_refusal(lab.guest.cba("enroll")?, &Refusal::MeasurementNotAllowed(measurement))?;
    lab.site.operate(&format!("measurement allow {measurement} --all"))?;
    enrol_attested(lab)?;
    assert_eq!(shown(lab, "attested_measurement")?, measurement.to_string());
    Ok(())
}

pub(super) fn another_ta_is_refused_whatever_its_measurement(lab: &mut Lab<'_>) -> Result<()> {
    let invite = boot_and_invite(lab)?;
    let measurement = install_changed(lab, &tee_uuid(ta::CBA.uuid)?, &tee_uuid(STRANGER)?, STRANGER)?;
    lab.site.operate(&format!("measurement allow {measurement} --all"))?;
    let calls = [
        format!("{} {}", tee::PROVISION, lab.input(invite.as_bytes())?),
        tee::ENROLL.to_string(),
        format!("{} out=64", tee::LAST_REFUSAL),
    ];
    let answers = lab.session(STRANGER, &calls)?;
    assert_eq!(wire::decode(&answers[2].outputs[0].1), Ok(Refusal::AttestationInvalid), "{answers:?}");
    Ok(())
}

pub(super) fn linux_and_the_software_tee_are_refused(lab: &mut Lab<'_>) -> Result<()> {
    let invite = boot_and_invite(lab)?;
    let server = (Ipv4Addr::LOCALHOST, lab.site.server_link.port()).into();
    let derivation = lab.call_ta(SYSTEM_PSEUDO_TA, 1, "")?;
    assert_eq!((derivation.opened, derivation.result), (false, Err(Code::ACCESS_DENIED)));
    let unattested = lab.site.invite("window", &format!("--assurance tee {BRIEF}"))?;
    for (invite, refusal) in [(&invite, Refusal::AttestationMissing), (&unattested, Refusal::SoftwareTee)] {
        files::write(lab.guest.dir().join("invite.txt"), invite)?;
        lab.guest.ok("--tee soft:/tmp/soft provision invite.txt")?;
        expect_refusal(lab.guest.cba("--tee soft:/tmp/soft enroll")?, &refusal)?;
    }

    // The TA's own evidence, with its own key and operator: only the connection is another.
    let recorder =
        Recorder::start(&invite, &lab.site.dir().join(SERVER_DIR).join("operator.key"), HOST_ADDRESS)?;
    lab.guest.provision(&recorder.invite)?.succeeded()?;
    lab.guest.cba("enroll")?;
    let recorded = recorder.finish()?;
    let measurement = recorded.evidence.context("the TA gave no evidence")?.measurement;
    assert_eq!(shown(lab, "allowed_measurements")?[0], measurement.to_string());
    let replayed = attestation::register(&invite, server, Some(&recorded.csr), |_| recorded.evidence)?;
    let forged = attestation::register(&invite, server, None, |binding| {
        Attester::generate().evidence(binding, measurement)
    })?;
    assert_eq!([replayed, forged], [const { Err(Refusal::AttestationInvalid) }; 2]);

    lab.guest.ok("forget --yes")?;
    lab.guest.provision(&invite)?.succeeded()?;
    enrol_attested(lab)?;
    // Debian's OP-TEE has no hardware unique key.
    assert!(Key::from_text(&files::read_text(lab.site.dir().join("device.key"))?)?.is_public_knowledge());
    assert_eq!(shown(lab, "assurance_basis")?, "operator_word");
    Ok(())
}

/// A `TEE_UUID`, whose first three fields are little-endian.
fn tee_uuid(text: &str) -> Result<Vec<u8>> {
    let mut bytes = hex::decode(text.replace('-', ""))?;
    [0..4, 4..6, 6..8].into_iter().for_each(|field| bytes[field].reverse());
    Ok(bytes)
}
