//! What the person at the device is told when a recording fails.

use anyhow::{Result, ensure};

use super::lab::{BRIEF, HOME, Lab, expect_failure};
use crate::device::{Device, REFUSED};
use crate::files;
use crate::story::DEVICE;

pub(super) fn an_enrolment_gives_a_radio_that_stops_up_within_twenty_seconds(
    lab: &mut Lab<'_>,
) -> Result<()> {
    const RATE: usize = 4;
    let capture =
        lab.site.simulate(&format!("{HOME} --format esp32 --transmitters 1 --rate {RATE} --seconds 400"))?;
    // The frames return after 20 s, so an enrolment that waited would get them.
    let text = files::read_text(&capture)?;
    let lines = text.split_inclusive('\n').enumerate();
    let paused: String =
        lines.filter(|(at, _)| !(1 + RATE..=20 * RATE).contains(at)).map(|(_, line)| line).collect();
    files::write(&capture, paused)?;
    lab.site.replay(&capture)?;

    lab.guest.boot()?;
    lab.invite(DEVICE, BRIEF)?;
    expect_failure(&lab.guest.cba("enroll")?.exited(REFUSED)?, &["gave frames at first, and then none"])
}

pub(super) fn the_sensors_reason_is_told_and_dated_until_it_is_over(lab: &mut Lab<'_>) -> Result<()> {
    const REASON: &str = "the file is damaged from here on";
    let capture = lab.site.simulate(&format!("{HOME} --seconds 12"))?;
    files::write(&capture, [files::read(&capture)?, vec![0x55; 1000]].concat())?;
    lab.site.replay(&capture)?;

    lab.guest.boot()?;
    lab.guest.run("date -s @1800000000")?.succeeded()?;
    lab.invite(DEVICE, BRIEF)?;
    expect_failure(&lab.guest.cba("enroll")?, &[REASON])?;
    let (time, failure) = (lab.guest.status("last failure at")?, lab.guest.status("last failure")?);
    ensure!(time.starts_with("2027-01-15T08:") && failure.contains(REASON), "{time}: {failure}");

    lab.enrol()?;
    let status = lab.guest.ok("status")?;
    ensure!(!status.contains("last failure"), "{status}");
    Ok(())
}
