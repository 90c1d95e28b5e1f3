//! `cba watch`.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::device::{Device, REFUSED, UNREACHABLE};
use crate::files;
use crate::lab::{HOME, Lab};
use crate::process::{Run, poll};
use crate::story::DEVICE;

const PATIENCE: Duration = Duration::from_secs(300);
/// More than a connection to the sensor carries before its first rounds are over.
const SOME_ROUNDS_BYTES: u64 = 4_000;

/// Runs `count` heartbeats, which must each print `outcome`.
fn expect_heartbeats(lab: &mut Lab<'_>, count: usize, status: i32, outcome: &str) -> Result<()> {
    let printed = lab.guest.cba(&format!("watch --every 1s --count {count}"))?.exited(status)?.stdout;
    let is_expected = printed.lines().count() == count && printed.lines().all(|line| line.contains(outcome));
    ensure!(is_expected, "expected {count} times {outcome:?}, but:\n{printed}");
    Ok(())
}

fn storage(lab: &Lab<'_>) -> Result<Vec<Vec<u8>>> {
    files::list(lab.guest.storage())?.iter().map(files::read).collect()
}

pub(super) fn heartbeats_follow_the_place_and_leave_nothing_behind(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let stored = storage(lab)?;
    expect_heartbeats(lab, 3, 0, "accepted")?;
    lab.site.server_link.refuse();
    expect_heartbeats(lab, 2, UNREACHABLE, "failed: server at")?;
    lab.site.server_link.mend()?;
    lab.site.replay_simulated("--place 1")?;
    expect_heartbeats(lab, 2, REFUSED, "refused: the WiFi channel does not match")?;
    ensure!(storage(lab)? == stored, "a heartbeat wrote to secure storage");

    lab.site.replay_simulated(HOME)?;
    let script = "cba watch >beats & until [ -s beats ]; do sleep 1; done; kill -TERM $!; wait $!";
    lab.guest.run(script)?.succeeded()?;
    let printed = files::read_text(lab.guest.share().join("beats"))?;
    ensure!(printed.trim_end().ends_with("accepted"), "{printed}");
    Ok(())
}

pub(super) fn a_heartbeat_gives_way_to_a_proof(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let (nonce, proof) = lab.prove()?;
    // A heartbeat that hears nothing records for all of its 900 rounds.
    lab.site.operate(&format!("configure {DEVICE} --prove-seconds 1800"))?;
    lab.site.replay_simulated(&format!("{HOME} --seconds 1800 --rate 2"))?;
    lab.site.operate(&format!("configure {DEVICE} --channel 1"))?;

    let before = lab.site.sensor_link.carried();
    let watch = lab.guest.start("cba watch --count 1")?;
    let is_recording = || Ok((lab.site.sensor_link.carried() > before + SOME_ROUNDS_BYTES).then_some(()));
    poll(PATIENCE, is_recording)?.context("the heartbeat did not begin")?;
    lab.verify(&nonce, &proof, "")?.succeeded()?;
    lab.site.operate(&format!("configure {DEVICE} --channel sensor"))?;
    lab.prove()?;
    let printed = lab.guest.finish(watch)?.exited(UNREACHABLE)?.stdout;
    ensure!(printed.contains("gave way"), "{printed}");
    expect_heartbeats(lab, 1, 0, "accepted")
}

pub(super) fn only_a_device_in_its_place_gets_a_certificate(lab: &mut Lab<'_>) -> Result<()> {
    const WATCH: &str =
        "watch --every 1s --certificate place.crt --key place.key --exec 'cat place.crt >>renewals'";
    lab.boot_enrolled()?;
    let (stored, share) = (storage(lab)?, lab.guest.share().to_owned());
    files::write(share.join("ca.pem"), lab.site.operate("keys --place-ca")?)?;
    lab.guest.ok(&format!("{WATCH} --count 2"))?;
    ensure!(storage(lab)? == stored, "a renewal wrote to secure storage");

    let openssl = |line: &str| Command::new("openssl").current_dir(&share).args(line.split(' ')).text();
    openssl("verify -x509_strict -purpose sslclient -CAfile ca.pem place.crt")?;
    let subject = openssl("x509 -in place.crt -noout -subject -nameopt RFC2253")?;
    ensure!(subject == format!("subject=OU=tee,CN={DEVICE}"), "{subject}");
    ensure!(openssl("x509 -in place.crt -noout -pubkey")? == openssl("pkey -in place.key -pubout")?);
    let (certificate, renewals) =
        (files::read_text(share.join("place.crt"))?, files::read_text(share.join("renewals"))?);
    ensure!(
        renewals.matches("BEGIN").count() == 2 && renewals.matches(&certificate).count() == 1,
        "{renewals}"
    );

    lab.site.replay_simulated("--place 1")?;
    lab.guest.cba(&format!("{WATCH} --count 1"))?.exited(REFUSED)?;
    lab.site.replay_simulated(HOME)?;
    lab.site.operate(&format!("revoke {DEVICE}"))?;
    lab.guest.cba(&format!("{WATCH} --count 1"))?.exited(REFUSED)?;
    ensure!(
        files::read_text(share.join("place.crt"))? == certificate
            && files::read_text(share.join("renewals"))? == renewals
    );
    Ok(())
}

pub(super) fn an_unplugged_sensor_is_reported_and_the_operator_can_bridge_it(
    lab: &mut Lab<'_>,
) -> Result<()> {
    const WATCH: &str = "cba watch --certificate place.crt --key place.key --count";
    lab.boot_enrolled()?;
    lab.site.sensor_link.refuse();
    lab.guest.run(&format!("{WATCH} 1"))?.exited(UNREACHABLE)?;
    let shown = lab.site.operate(&format!("show {DEVICE} --json"))?;
    ensure!(shown.contains(r#""cause": "sensor_unreachable""#), "{shown}");

    lab.site.operate(&format!("allow {DEVICE} --for 4h --reason unplugged"))?;
    let printed = lab.guest.run(&format!("{WATCH} 1"))?.exited(0)?.stdout;
    let mut openssl = Command::new("openssl");
    let text = openssl.current_dir(lab.guest.share()).args(["x509", "-in", "place.crt", "-text"]).text()?;
    ensure!(printed.contains("excused") && text.contains("CBA basis: allowance"), "{printed}{text}");
    lab.guest.cba(&format!("prove {}", "1".repeat(32)))?.exited(UNREACHABLE)?;

    // With the usual period, the second heartbeat would come long after this has given up.
    lab.site.operate(&format!("allow {DEVICE} --end"))?;
    let (watch, beats) = (lab.guest.start(&format!("{WATCH} 2 >beats"))?, lab.guest.share().join("beats"));
    let has = |word: &str| Ok(files::read_text(&beats).is_ok_and(|text| text.contains(word)).then_some(()));
    poll(PATIENCE, || has("failed"))?.context("the first heartbeat did not fail")?;
    lab.site.sensor_link.mend()?;
    poll(Duration::from_mins(3), || has("accepted"))?.context("it did not try again soon")?;
    lab.guest.finish(watch)?.exited(0).map(drop)
}

pub(super) fn a_watch_enrols_again_on_the_operators_order(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    ensure!(lab.guest.ok("enroll --json")?.contains(r#""changed":false"#));
    files::write(lab.guest.share().join("again.pem"), lab.site.operate("keys")?)?;
    ensure!(lab.guest.ok("provision again.pem --json")?.contains(r#""changed":false"#));
    lab.site.replay_simulated("--place 1 --seconds 1000")?;
    lab.guest.cba("watch --count 1")?.exited(REFUSED)?;
    lab.site.operate(&format!("re-enrol {DEVICE}"))?;
    let printed = lab.guest.ok("watch --count 1")?;
    ensure!(printed.contains("enrolled again") && printed.ends_with("accepted"), "{printed}");
    Ok(())
}
