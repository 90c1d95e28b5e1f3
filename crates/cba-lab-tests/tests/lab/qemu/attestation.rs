//! Invites that demand attestation, on OP-TEE's own pseudo TA.

use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use cba_proto::attestation::{Binding, MAX_EVIDENCE_LEN, Measurement};
use cba_proto::server::Refusal;
use cba_proto::tee::Code;
use cba_testkit::attestation::{self, Recorder};
use serde_json::Value;

use crate::cross::ta;
use crate::device::{BAD_INPUT, Device};
use crate::files;
use crate::lab::{BRIEF, HOME, Lab, expect_failure, expect_refusal};
use crate::machine::HOST_ADDRESS;
use crate::site::SERVER_DIR;
use crate::story::DEVICE;

const PSEUDO_TA: &str = "39800861-182a-4720-9b67-2bcd622bc0b5";
const HASH_TA_FILE: u32 = 1;
const HASH_CALLER: u32 = 2;
const HASH_OPTEE: u32 = 3;

/// Boots, and returns an invite for this guest and for the TA that `dist` builds.
fn boot_and_invite(lab: &mut Lab<'_>) -> Result<String> {
    lab.guest.boot()?;
    lab.site.replay_simulated(HOME)?;
    files::write(lab.site.dir().join("device.key"), lab.guest.ok("attestation-key")?)?;
    let measurement = ta::measurement(&lab.kit.image.signing.build(ta::CBA)?)?;
    lab.site.invite(
        DEVICE,
        &format!("--assurance tee {BRIEF} --attestation-key device.key --measurement {measurement}"),
    )
}

fn shown(lab: &Lab<'_>, field: &str) -> Result<Value> {
    Ok(serde_json::from_str::<Value>(&lab.site.operate(&format!("show {DEVICE} --json"))?)?[field].take())
}

fn enrol_attested(lab: &mut Lab<'_>) -> Result<()> {
    assert_eq!(shown(lab, "assurance_basis")?, "operator_word");
    lab.guest.ok("enroll")?;
    assert_eq!(shown(lab, "assurance_basis")?, "ta_attested");
    lab.prove().map(drop)
}

pub(super) fn another_device_and_a_software_tee_are_refused(lab: &mut Lab<'_>) -> Result<()> {
    let invite = boot_and_invite(lab)?;
    lab.guest.provision(&invite)?.succeeded()?;
    lab.guest.ok("--tee soft:/tmp/soft provision provision.txt")?;
    expect_refusal(lab.guest.cba("--tee soft:/tmp/soft enroll")?, &Refusal::AttestationMissing)?;

    let mut other = lab.kit.image.guest(&lab.dir.join("other-device"))?;
    other.boot()?;
    // QEMU's OP-TEE seeds its generator with the milliseconds since boot, so two guests may draw the same
    // numbers. Provisioning draws some, which puts this one out of step with the first.
    other.provision(&invite)?.succeeded()?;
    assert_ne!(other.ok("attestation-key")?, files::read_text(lab.site.dir().join("device.key"))?);
    expect_refusal(other.cba("enroll")?, &Refusal::AttestationInvalid)?;
    other.cut_power();

    lab.guest.reboot()?;
    enrol_attested(lab)
}

pub(super) fn another_ta_is_refused_until_the_operator_allows_it(lab: &mut Lab<'_>) -> Result<()> {
    let invite = boot_and_invite(lab)?;
    // An upgrade that changes one letter of one message.
    let signing = &lab.kit.image.signing;
    let mut program = files::read(signing.build(ta::CBA)?.with_extension("elf"))?;
    let message = b"secure storage is damaged";
    let start = program.windows(message.len()).position(|window| window == message);
    program[start.context("the TA has no such message")?] = b'S';
    files::write(lab.dir.join("upgrade"), program)?;
    let upgrade = signing.sign(&lab.dir.join("upgrade"), ta::CBA.uuid, &lab.dir)?;
    let measurement = ta::measurement(&upgrade)?;

    lab.guest.install(&upgrade)?;
    lab.guest.provision(&invite)?.succeeded()?;
    expect_refusal(lab.guest.cba("enroll")?, &Refusal::MeasurementNotAllowed(measurement))?;
    lab.site.operate(&format!("measurement allow {measurement} --all"))?;
    enrol_attested(lab)?;
    assert_eq!(shown(lab, "attested_measurement")?, measurement.to_string());
    Ok(())
}

pub(super) fn evidence_that_is_replayed_or_that_linux_obtained_is_refused(lab: &mut Lab<'_>) -> Result<()> {
    let invite = boot_and_invite(lab)?;
    let server = (Ipv4Addr::LOCALHOST, lab.site.server_link.port()).into();

    // The TA's own evidence, with its own key and operator: only the connection is another.
    let recorder =
        Recorder::start(&invite, &lab.site.dir().join(SERVER_DIR).join("operator.key"), HOST_ADDRESS)?;
    lab.guest.provision(&recorder.invite)?.succeeded()?;
    lab.guest.cba("enroll")?;
    let recorded = recorder.finish()?;
    let (measurement, _) = recorded.evidence.split_first_chunk::<32>().context("the TA gave no evidence")?;
    assert_eq!(shown(lab, "allowed_measurements")?[0], Measurement(*measurement).to_string());
    let replayed =
        attestation::register(&invite, server, Some(&recorded.csr), |_| recorded.evidence.clone())?;
    assert_eq!(replayed, Err(Refusal::AttestationInvalid));

    let nonce = lab.input(&[0; 32])?;
    let denied = lab.call_ta(PSEUDO_TA, HASH_CALLER, &format!("{nonce} out={MAX_EVIDENCE_LEN}"))?;
    assert_eq!(denied.result, Err(Code::ACCESS_DENIED));
    let uuid = lab.input(&tee_uuid(ta::CBA.uuid)?)?;
    for (command, subject, claim) in
        [(HASH_TA_FILE, &*uuid, None), (HASH_OPTEE, "", None), (HASH_TA_FILE, &*uuid, Some(measurement))]
    {
        let mut obtained = Ok(Vec::new());
        let verdict = attestation::register(&invite, server, None, |binding| {
            obtained = signed_for_linux(lab, command, subject, &binding);
            let mut evidence = obtained.as_ref().cloned().unwrap_or_default();
            evidence.iter_mut().zip(claim.into_iter().flatten()).for_each(|(byte, claimed)| *byte = *claimed);
            evidence
        })?;
        let digest = Measurement(*obtained?.first_chunk().context("OP-TEE signed nothing")?);
        // The second refusal is given only for a good signature of this connection's nonce.
        let refusal = if claim.is_some() {
            Refusal::AttestationInvalid
        } else {
            Refusal::MeasurementNotAllowed(digest)
        };
        assert_eq!(verdict, Err(refusal), "command {command}");
    }

    lab.guest.ok("forget --yes")?;
    lab.guest.provision(&invite)?.succeeded()?;
    enrol_attested(lab)
}

fn signed_for_linux(lab: &mut Lab<'_>, command: u32, subject: &str, binding: &Binding) -> Result<Vec<u8>> {
    let nonce = lab.input(&binding.nonce())?;
    let mut answer = lab.call_ta(PSEUDO_TA, command, &format!("{subject} {nonce} out={MAX_EVIDENCE_LEN}"))?;
    ensure!(answer.result.is_ok(), "command {command} gave {answer:?}");
    Ok(answer.outputs.remove(0).1)
}

/// A `TEE_UUID`, whose first three fields are little-endian.
fn tee_uuid(text: &str) -> Result<Vec<u8>> {
    let mut bytes = hex::decode(text.replace('-', ""))?;
    [0..4, 4..6, 6..8].into_iter().for_each(|field| bytes[field].reverse());
    Ok(bytes)
}

pub(super) fn an_optee_without_the_pseudo_ta_says_what_it_lacks(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    expect_failure(&lab.guest.cba("attestation-key")?.exited(BAD_INPUT)?, &["CFG_ATTESTATION_PTA=y"])
}
