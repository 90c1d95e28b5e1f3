//! Keys, invites and certificates.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use cba_proto::Signature;
use cba_proto::invite::{Invite, Signed};
use cba_proto::server::Refusal;
use cba_proto::text::Block;

use crate::device::{Device, REFUSED};
use crate::lab::{BRIEF, HOME, Lab, expect_failure, expect_refusal};
use crate::machine::HOST_ADDRESS;
use crate::story::DEVICE;

pub(super) fn a_server_or_sensor_with_the_wrong_key_is_refused(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let mut other = lab.other_site(HOST_ADDRESS)?;
    other.replay_simulated(HOME)?;

    lab.site.route_to(&lab.site, &other);
    expect_failure(&lab.try_prove()?.1, &["sensor at", "key"])?;
    lab.site.route_to(&other, &lab.site);
    expect_failure(&lab.try_prove()?.1, &["server at", "key"])?;
    lab.site.route_to(&lab.site, &lab.site);
    lab.prove().map(drop)
}

pub(super) fn a_used_expired_or_forged_invite_enrols_nothing(lab: &mut Lab<'_>) -> Result<()> {
    let used = lab.site.invite(DEVICE, BRIEF)?;
    let expired = lab.site.invite("expired", "--expires 1s")?;
    lab.site.replay_simulated(HOME)?;
    lab.guest.boot()?;
    lab.guest.provision(&used)?.succeeded()?;
    lab.guest.ok("enroll")?;
    lab.factory_reset()?;

    expect_failure(&lab.guest.provision(&forge(&used)?)?, &["signature"])?;
    assert_eq!(lab.guest.status("stage")?, "unprovisioned");
    for (invite, refusal) in [(used, Refusal::InviteUsed), (expired, Refusal::InviteExpired)] {
        let recorded = lab.site.sensor_link.carried();
        lab.guest.provision(&invite)?.succeeded()?;
        expect_refusal(lab.guest.cba("enroll")?, &refusal)?;
        assert_eq!(lab.guest.status("stage")?, "invited");
        assert_eq!(lab.site.sensor_link.carried(), recorded, "it recorded with no certificate");
    }

    // Another operator's invite is well signed, and leads here only to a server that it does not trust.
    lab.factory_reset()?;
    let other = lab.other_site(HOST_ADDRESS)?;
    other.route_to(&lab.site, &lab.site);
    lab.guest.provision(&other.invite(DEVICE, "")?)?.succeeded()?;
    expect_failure(&lab.guest.cba("enroll")?, &["server at", "key"])
}

/// A well-formed invite for another name, which claims the operator's signature.
fn forge(genuine: &str) -> Result<String> {
    let (operator, mut invite) = Signed::<Invite>::from_text(genuine)?.open()?;
    invite.device = "intruder".parse()?;
    Ok(Signed::new(operator, invite, |_| anyhow::Ok(Signature::from_bytes(&[1; 64])))?.to_text()?)
}

pub(super) fn a_proof_names_its_device(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.invite("door-2", BRIEF)?;
    lab.enrol()?;
    let (nonce, outcome) = lab.try_prove()?;
    let proof = outcome.succeeded()?;
    lab.guest.ok(&format!("verify {nonce} {proof} --device door-2 --assurance tee"))?;
    expect_failure(&lab.verify(&nonce, &proof, "")?.exited(REFUSED)?, &["door-2"])
}

pub(super) fn a_certificate_renews_itself_until_the_device_is_revoked(lab: &mut Lab<'_>) -> Result<()> {
    const LIFETIME: Duration = Duration::from_secs(20);
    lab.site.configure_server(&format!("certificate_lifetime = \"{}s\"", LIFETIME.as_secs()))?;
    lab.boot_enrolled()?;
    let first = lab.guest.status("certificate expires")?;

    lab.guest.power_off()?;
    thread::sleep(LIFETIME + Duration::from_secs(1));
    lab.guest.boot()?;
    lab.prove()?;
    let second = lab.guest.status("certificate expires")?;
    assert!(second > first, "the certificate expired at {first}, and now expires at {second}");

    lab.site.operate(&format!("revoke {DEVICE}"))?;
    expect_refusal(lab.try_prove()?.1, &Refusal::Revoked)?;
    expect_refusal(lab.guest.cba("enroll")?, &Refusal::Revoked)
}

pub(super) fn a_device_follows_a_hand_over_and_outlives_a_wrong_address(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let (old_keys, first) = (lab.site.operate("keys")?, lab.guest.status("operator")?);
    expect_failure(&lab.guest.provision(&lab.site.invite("door-2", "")?)?, &[DEVICE, "door-2"])?;
    // Nothing listens on the guest's own loopback.
    lab.site.operate("addresses 127.0.0.1:7443")?;
    lab.guest.ok("queue flush")?;
    lab.site.operate("hand-over --new-key second.key")?;
    lab.guest.reboot()?;
    lab.prove()?;
    assert_eq!(lab.guest.status("servers")?, "127.0.0.1:7443");
    assert_ne!(lab.guest.status("operator")?, first);
    expect_failure(&lab.guest.provision(&old_keys)?, &["before the hand-over"])
}

pub(super) fn a_device_becomes_another_only_when_it_is_told_to_forget(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let others = lab.site.invite("window", &format!("--assurance tee {BRIEF}"))?;
    let cause = format!("this device is {DEVICE}, and the invite is for window");
    expect_failure(&lab.guest.provision(&others)?, &[&cause])?;
    assert_eq!(lab.guest.status("device")?, DEVICE);
    lab.prove()?;

    lab.guest.ok("forget --yes")?;
    lab.guest.provision(&others)?.succeeded()?;
    lab.enrol()?;
    let (nonce, outcome) = lab.try_prove()?;
    lab.guest.ok(&format!("verify {nonce} {} --device window", outcome.succeeded()?)).map(drop)
}

pub(super) fn a_failed_second_enrolment_keeps_the_old_place(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    // Without options, so the sensor must be remembered.
    lab.guest.provision(&lab.site.operate(&format!("invite {DEVICE} --replace"))?)?.succeeded()?;
    lab.site.replay_simulated("--place 1 --seconds 2")?;
    lab.guest.cba("enroll")?.exited(REFUSED)?;
    lab.site.replay_simulated(HOME)?;
    lab.prove().map(drop)
}
