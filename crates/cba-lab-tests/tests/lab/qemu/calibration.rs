//! `cba calibrate`.

use anyhow::{Context, Result, ensure};
use cba_proto::server::Refusal;

use crate::device::{Device, REFUSED};
use crate::lab::{BRIEF, HOME, Lab, expect_failure, expect_refusal};
use crate::story::DEVICE;

pub(super) fn a_carried_sensor_calibrates_and_the_device_tells_places_apart(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.invite(DEVICE, BRIEF)?;
    lab.site.replay_simulated(&format!("{HOME} --people 0"))?;
    expect_failure(&lab.guest.cba("calibrate")?.exited(REFUSED)?, &["did not move"])?;

    lab.site.replay_simulated("--walk")?;
    let told = lab.guest.cba("calibrate")?.exited(0)?.stderr;
    ensure!(told.contains("%\n") && told.contains("calibrated"), "{told}");
    lab.enrol()?;
    let audit = lab.site.operate("audit")?;
    let enrolment = audit.lines().find(|line| line.contains(r#""event":"enrol""#)).context("no enrolment")?;
    ensure!(enrolment.contains(r#""calibrated":true"#), "{enrolment}");
    expect_refusal(lab.guest.cba("calibrate")?, &Refusal::AlreadyEnrolled)?;
    lab.prove()?;

    lab.site.replay_simulated("--place 1")?;
    expect_refusal(lab.try_prove()?.1, &Refusal::Mismatch)
}
