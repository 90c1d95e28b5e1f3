//! `cba watch`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::lab::{HOME, Lab};
use crate::device::{Device, REFUSED, UNREACHABLE};
use crate::files;
use crate::process::poll;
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
