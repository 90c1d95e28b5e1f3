//! A device must be beside its sensor, and may be shut out of it.

use std::time::Duration;

use anyhow::{Context, Result};
use cba_proto::server::Refusal;

use crate::device::{Device, REFUSED};
use crate::lab::{BRIEF, HOME, Lab, expect_failure, expect_refusal};
use crate::platform::distance::proves_under_load;
use crate::process::Run;
use crate::site::SENSOR_DIR;
use crate::story::DEVICE;

const EACH_WAY: Duration = Duration::from_millis(10);

pub(super) fn ten_milliseconds_each_way_are_refused_and_load_is_not(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    lab.remark = proves_under_load(lab)?;
    lab.site.sensor_link.lengthen(EACH_WAY);
    expect_refusal(lab.try_prove()?.1, &Refusal::TooFar)?;
    assert_eq!(lab.failure_type("watch --count 1 --certificate crt --key key", REFUSED)?, "too_far");
    assert!(!lab.guest.dir().join("crt").exists());
    assert!(lab.site.operate("devices")?.contains("too far from its sensor"));
    lab.site.server_link.refuse();
    expect_refusal(lab.try_prove()?.1, &Refusal::TooFar)?;
    assert!(!lab.guest.ok("queue list")?.contains("waiting"));

    lab.site.server_link.mend()?;
    lab.site.sensor_link.mend()?;
    lab.prove().map(drop)
}

pub(super) fn an_enrolment_over_a_slow_link_says_what_that_costs(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.invite(DEVICE, BRIEF)?;
    lab.site.replay_simulated(HOME)?;
    lab.site.sensor_link.lengthen(EACH_WAY);
    let told = lab.guest.cba("enroll")?.exited(0)?;
    assert!(format!("{}{}", told.stdout, told.stderr).contains("km of fibre"), "{told:?}");
    lab.prove().map(drop)
}

pub(super) fn the_sensor_shuts_a_revoked_device_out(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let shown: serde_json::Value =
        serde_json::from_str(&lab.site.operate(&format!("show {DEVICE} --json"))?)?;
    let holder = shown["credential"].as_str().context("it has no credential")?;
    let mut sensor = lab.kit.programs.command("cba-sensor");
    sensor.args(["revoke", holder, "--dir"]).arg(lab.site.dir().join(SENSOR_DIR)).text()?;
    lab.site.server_link.refuse();
    expect_failure(&lab.try_prove()?.1, &["has revoked this device's credential"])
}
