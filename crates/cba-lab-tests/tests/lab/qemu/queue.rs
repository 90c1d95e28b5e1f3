//! Measurements that wait for the server, and results that wait for the caller.

use std::time::Duration;

use anyhow::Result;
use cba_proto::server::Refusal;

use crate::device::{BAD_INPUT, Device, REFUSED, UNREACHABLE};
use crate::lab::{HOME, Lab, expect_failure, expect_refusal};
use crate::site::PAIRING;
use crate::story::DEVICE;

const MAX_WAITING: usize = 16;

/// Makes a measurement while the server is away, and returns its nonce.
pub(super) fn queue_one(lab: &mut Lab<'_>) -> Result<String> {
    lab.site.server_link.refuse();
    let (nonce, outcome) = lab.try_prove()?;
    outcome.exited(UNREACHABLE)?;
    lab.site.server_link.mend()?;
    Ok(nonce)
}

/// Requires that the queue holds a measurement for `nonce`, which becomes a deferred proof.
pub(super) fn redeem(lab: &mut Lab<'_>, nonce: &str) -> Result<()> {
    assert!(lab.guest.ok("queue list")?.contains(nonce), "the queue has lost {nonce}");
    lab.guest.ok("queue flush")?;
    let proof = lab.guest.ok(&format!("prove {nonce}"))?;
    lab.verify(nonce, &proof, "")?.exited(REFUSED)?;
    lab.verify(nonce, &proof, "--allow-deferred")?.succeeded().map(drop)
}

pub(super) fn it_survives_a_reboot(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let at_home = queue_one(lab)?;
    lab.site.replay_simulated("--place 1")?;
    let elsewhere = queue_one(lab)?;
    lab.guest.reboot()?;
    // Without a sensor, the verdicts can only come from what was stored.
    lab.site.sensor_link.refuse();
    lab.guest.run(&format!("cba prove {at_home} >/dev/full"))?.exited(BAD_INPUT)?;
    lab.guest.run(&format!("cba prove {at_home} >&-"))?.succeeded()?;
    redeem(lab, &at_home)?;
    assert!(!lab.guest.ok("queue list")?.contains(&at_home), "a result that was delivered has stayed");
    expect_refusal(lab.guest.cba(&format!("prove {elsewhere}"))?, &Refusal::Mismatch)
}

/// How many entries `cba queue list` shows in this state.
fn count(lab: &mut Lab<'_>, state: &str) -> Result<usize> {
    Ok(lab.guest.ok("queue list")?.matches(state).count())
}

pub(super) fn a_full_one_is_freed_by_a_flush_or_by_clearing_it(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    lab.site.replay_simulated(&format!("{HOME} --seconds 600"))?;
    let nonces: Vec<_> = (0..MAX_WAITING).map(|_| queue_one(lab)).collect::<Result<_>>()?;
    lab.site.server_link.refuse();
    expect_failure(&lab.try_prove()?.1, &["already holds 16", "`cba queue clear`"])?;
    lab.site.server_link.mend()?;

    // Nobody collects these results, and they take no place from a new measurement.
    lab.guest.ok("queue flush")?;
    queue_one(lab)?;
    assert_eq!((count(lab, "proved")?, count(lab, "waiting")?), (MAX_WAITING, 1));
    redeem(lab, &nonces[0])?;

    queue_one(lab)?;
    lab.guest.ok("queue clear")?;
    assert_eq!(lab.guest.ok("queue list")?, "");
    lab.prove().map(drop)
}

pub(super) fn neither_silence_nor_old_measurements_lock_a_device_out(lab: &mut Lab<'_>) -> Result<()> {
    lab.site.configure_server("max_failures = 2")?;
    lab.boot_enrolled()?;
    lab.site.replay_simulated(&format!("{HOME} --hearing 3"))?;
    lab.site.server_link.refuse();
    expect_failure(&lab.try_prove()?.1, &["no enrolled transmitter was heard"])?;
    assert_eq!(lab.guest.ok("queue list")?, "");

    lab.site.replay_simulated("--place 1")?;
    (0..3).try_for_each(|_| queue_one(lab).map(drop))?;
    lab.site.replay_simulated(HOME)?;
    for sent in 1..=3 {
        lab.prove()?;
        assert_eq!(count(lab, "refused")?, sent);
    }
    Ok(())
}

pub(super) fn a_change_of_sensor_makes_it_void(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let nonce = queue_one(lab)?;
    lab.site.operate(&format!("configure {DEVICE} --no-sensor --assurance isolated"))?;
    expect_failure(&lab.guest.cba(&format!("prove {nonce}"))?, &["another sensor; prove again"])?;
    lab.site.operate(&format!("configure {DEVICE} --sensor {PAIRING}"))?;
    lab.prove().map(drop)
}

pub(super) fn a_live_proof_is_never_queued_and_ends_on_time(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let (nonce, supplicant) = (queue_one(lab)?, lab.guest.run("pidof tee-supplicant")?.succeeded()?);
    let live = format!("prove {} --live", "1".repeat(32));
    lab.site.server_link.refuse();
    assert_eq!(lab.failure_type(&live, UNREACHABLE)?, "unreachable");

    // Nothing cancels a connect, which goes on after the command has ended.
    lab.guest.run("echo 4 >/proc/sys/net/ipv4/tcp_syn_retries")?.succeeded()?;
    lab.site.server_link.ignore_connects()?;
    assert_eq!(lab.failure_type(&format!("{live} --timeout 5s"), UNREACHABLE)?, "timed_out");
    lab.guest.run("pidof cba")?.succeeded()?;
    lab.site.server_link.mend()?;

    let proof = lab.guest.ok(&format!("prove {nonce} --live --timeout 100s"))?;
    lab.verify(&nonce, &proof, "")?.succeeded()?;
    assert_eq!(lab.guest.ok("queue list")?.lines().filter(|line| line.ends_with("waiting")).count(), 1);
    assert_eq!(lab.guest.status("queued")?, "1");

    // A recording that hears nothing would take 900 rounds. It is cut short, so that the server still answers.
    lab.site.operate(&format!("configure {DEVICE} --prove-seconds 1800 --channel 1"))?;
    lab.site.replay_simulated(&format!("{HOME} --seconds 1800 --rate 1"))?;
    lab.site.sensor_link.slow_down(Duration::from_millis(500));
    assert_eq!(lab.failure_type(&format!("{live} --timeout 20s"), REFUSED)?, "too_little_evidence");
    assert_eq!(lab.guest.run("pidof tee-supplicant")?.succeeded()?, supplicant);

    // One transmitter of three never suffices, so this too is cut short. It has heard something, and blames the time.
    lab.site.operate(&format!("configure {DEVICE} --channel sensor"))?;
    lab.site.replay_simulated(&format!("{HOME} --seconds 1800 --rate 1 --transmitters 1"))?;
    let outcome = lab.guest.cba(&format!("{live} --timeout 20s"))?.exited(REFUSED)?;
    expect_failure(&outcome, &["the time-out ended the recording"])
}
