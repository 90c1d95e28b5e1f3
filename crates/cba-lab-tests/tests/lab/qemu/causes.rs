//! What the person at the device is told when a recording fails.

use anyhow::{Result, ensure};
use cba_proto::server::Refusal;
use cba_proto::{tee, wire};

use crate::cross::ta;
use crate::device::{BAD_INPUT, Device, REFUSED, UNREACHABLE};
use crate::files;
use crate::lab::{BRIEF, HOME, Lab, expect_failure};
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

/// What a C client learns of a proof that fails: the refusal, and the seconds to wait.
fn refusal_of_proof(lab: &mut Lab<'_>, nonce: u8) -> Result<(Option<Refusal>, usize)> {
    let prove = format!("{} {} out=512", tee::PROVE, lab.input(&[nonce; 16])?);
    let answers = lab.session(ta::CBA.uuid, &[prove, format!("{} out=64 value-out", tee::LAST_REFUSAL)])?;
    ensure!(answers[0].result.is_err() && answers[1].result.is_ok(), "{answers:?}");
    let bytes = &answers[1].outputs[0].1;
    Ok(((!bytes.is_empty()).then(|| wire::decode(bytes)).transpose()?, answers[1].outputs[1].0))
}

pub(super) fn each_refusal_has_its_type(lab: &mut Lab<'_>) -> Result<()> {
    let prove = format!("prove {}", "9".repeat(32));
    lab.site.configure_server("max_failures = 2")?;
    lab.guest.boot()?;
    assert_eq!(refusal_of_proof(lab, 1)?, (Some(Refusal::NotEnrolled), 0));
    assert_eq!(lab.failure_type(&prove, BAD_INPUT)?, "not_enrolled");
    lab.invite(DEVICE, BRIEF)?;
    lab.enrol()?;

    // It keeps its type in the queue.
    lab.site.replay_simulated("--place 1")?;
    lab.site.server_link.refuse();
    assert_eq!(refusal_of_proof(lab, 2)?, (None, 0));
    assert_eq!(lab.failure_type("queue flush", UNREACHABLE)?, "unreachable");
    lab.site.server_link.mend()?;
    lab.guest.ok("queue flush")?;
    assert_eq!(refusal_of_proof(lab, 2)?, (Some(Refusal::Mismatch), 0));

    assert_eq!(lab.failure_type(&prove, REFUSED)?, "mismatch");
    let (refusal, seconds) = refusal_of_proof(lab, 3)?;
    assert_eq!((refusal, seconds > 0), (Some(Refusal::RateLimited { retry_seconds: seconds as u32 }), true));
    lab.site.operate(&format!("revoke {DEVICE}"))?;
    assert_eq!(refusal_of_proof(lab, 4)?, (Some(Refusal::Revoked), 0));
    assert_eq!(lab.failure_type(&prove, REFUSED)?, "revoked");
    Ok(())
}
