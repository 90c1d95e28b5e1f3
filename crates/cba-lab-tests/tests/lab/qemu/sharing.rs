//! What a recording, and its sudden end, do to the rest of the device.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::device::Device;
use crate::lab::{BRIEF, HOME, Lab, PKCS11, PKCS11_PING, expect_failure};
use crate::machine::Job;
use crate::process::poll;
use crate::site::Fault;
use crate::story::DEVICE;

const ANSWER_SECONDS: f64 = 3.0;
const CANCEL_SECONDS: f64 = 5.0;
const PATIENCE: Duration = Duration::from_secs(120);
/// More than a connection to the sensor carries before its first round.
const RECORDING_BYTES: u64 = 1_600;
const NONCE: &str = "11111111111111111111111111111111";

/// Has each proof hear nothing, slowly, so that it goes on for minutes.
fn drag_out_recordings(lab: &mut Lab<'_>) -> Result<()> {
    lab.site.operate(&format!("configure {DEVICE} --prove-seconds 1800 --enrol-seconds 1800 --channel 1"))?;
    lab.site.replay_simulated(&format!("{HOME} --seconds 1800 --rate 1"))?;
    lab.site.sensor_link.slow_down(Duration::from_millis(500));
    Ok(())
}

/// An enrolment gives a silence up, so it hears a room that never comes to rest.
fn drag_out_an_enrolment(lab: &mut Lab<'_>) -> Result<()> {
    lab.site.operate(&format!("reset {DEVICE}"))?;
    drag_out_recordings(lab)?;
    lab.site.replay_simulated(&format!(
        "{HOME} --seconds 1800 --rate 1 --channel 1 --transmitters 1 --people 8 --snr 0"
    ))
}

fn restore_recordings(lab: &mut Lab<'_>) -> Result<()> {
    lab.site.sensor_link.mend()?;
    lab.site.operate(&format!("configure {DEVICE} {BRIEF} --channel sensor"))?;
    lab.site.replay_simulated(HOME)
}

/// Starts a command, whose process id goes into the file `pid`, and waits until it records.
fn start_recording(lab: &mut Lab<'_>, command: &str) -> Result<Job> {
    let before = lab.site.sensor_link.carried();
    let job = lab.guest.start(&format!("echo $$ >pid; exec {command}"))?;
    let is_recording = || Ok((lab.site.sensor_link.carried() > before + RECORDING_BYTES).then_some(()));
    poll(PATIENCE, is_recording)?.with_context(|| format!("`{command}` did not begin to record"))?;
    Ok(job)
}

/// What a command that must succeed prints, and the seconds that it takes by the guest's clock.
fn timed(lab: &mut Lab<'_>, command: &str) -> Result<(String, f64)> {
    let script =
        format!("read a _ </proc/uptime; {command} || exit; read b _ </proc/uptime; echo; echo $a $b");
    let printed = lab.guest.run(&script)?.succeeded()?;
    let (output, times) = printed.rsplit_once('\n').context("no times")?;
    let (start, end) = times.split_once(' ').context("no times")?;
    Ok((output.to_owned(), end.parse::<f64>()? - start.parse::<f64>()?))
}

/// Signals the process that the file `pid` names, and gives the seconds until it is gone.
fn signal(lab: &mut Lab<'_>, name: &str) -> Result<f64> {
    let script = format!("p=$(cat pid); kill -{name} $p && while [ -e /proc/$p ]; do sleep 0.05; done");
    Ok(timed(lab, &script)?.1)
}

pub(super) fn other_tas_and_verify_answer_during_a_recording(lab: &mut Lab<'_>) -> Result<()> {
    lab.install_pkcs11()?;
    lab.boot_enrolled()?;
    // Its first start, in which it makes its tokens, is slow in any case.
    lab.call_ta(PKCS11, 0, PKCS11_PING)?;
    let (nonce, proof) = lab.prove()?;
    drag_out_recordings(lab)?;
    let mut slowest = [0.0_f64; 2];
    for command in [
        &format!("cba prove {NONCE}"),
        &format!("crosscon-client prove-late {NONCE}"),
        "crosscon-client enroll",
    ] {
        if command.ends_with("enroll") {
            drag_out_an_enrolment(lab)?;
        }
        let recording = start_recording(lab, command)?;
        // A `cba` that waits for its turn must not take the secure world's other thread.
        let waiting = lab.guest.start("cba queue flush")?;
        let others =
            [format!("tee-call {PKCS11} 0 {PKCS11_PING}"), format!("crosscon-client verify {nonce} {proof}")];
        for (other, slowest) in others.iter().zip(&mut slowest) {
            let mut times = Vec::new();
            for _ in 0..5 {
                let (printed, seconds) = timed(lab, other)?;
                ensure!(printed.is_empty() || printed.starts_with("invoke 0\n"), "{other}: {printed}");
                times.push(seconds);
            }
            // The median, since the host may stop the whole guest for a while.
            times.sort_by(f64::total_cmp);
            ensure!(times[2] < ANSWER_SECONDS, "during `{command}`, `{other}` took {times:?} s");
            *slowest = slowest.max(times[4]);
        }
        lab.guest.run("[ -e /proc/$(cat pid) ]")?.succeeded().context("the recording ended too soon")?;
        // A sensor that goes away ends it, whoever the caller is.
        lab.site.replay_simulated(&format!("{HOME} --seconds 1800 --rate 1"))?;
        lab.guest.finish(recording)?;
        lab.guest.finish(waiting)?.succeeded()?;
    }
    lab.remark = format!("at most {:.1} s for PKCS#11, and {:.1} s for VERIFY", slowest[0], slowest[1]);
    Ok(())
}

pub(super) fn commands_that_wait_leave_secure_memory_to_others(lab: &mut Lab<'_>) -> Result<()> {
    /// More than the sessions that Debian's OP-TEE has memory for.
    const WAITING: usize = 12;
    lab.install_pkcs11()?;
    lab.boot_enrolled()?;
    let (nonce, proof) = lab.prove()?;
    drag_out_recordings(lab)?;
    let recording = start_recording(lab, &format!("cba prove {NONCE}"))?;
    let waiting: Vec<_> = (0..WAITING).map(|_| lab.guest.start("cba queue flush")).collect::<Result<_>>()?;
    let all_have_begun = format!(
        "until [ $(ls -l /proc/[0-9]*/fd | grep -c /dev/tee0) -gt {WAITING} ]; do sleep 1; done; sleep 5"
    );
    lab.guest.run(&all_have_begun)?.succeeded()?;
    assert_eq!(lab.call_ta(PKCS11, 0, PKCS11_PING)?.result, Ok(()));
    lab.original_ok(&format!("verify {nonce} {proof}"))?;

    let script = "cba forget --yes & until ls -l /proc/$!/fd | grep -q /dev/tee0; do sleep 0.1; done; \
                  kill -TERM $!; wait $!";
    expect_failure(&lab.guest.run(script)?.exited(143)?, &["was cancelled"])?;
    signal(lab, "TERM")?;
    lab.guest.finish(recording)?.exited(143)?;
    waiting.into_iter().try_for_each(|job| lab.guest.finish(job)?.succeeded().map(drop))
}

pub(super) fn a_signal_cancels_a_recording(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let supplicant = lab.guest.run("pidof tee-supplicant")?.succeeded()?;
    drag_out_recordings(lab)?;
    let prove = format!("cba prove {NONCE}");
    let mut slowest = 0.0_f64;
    let mut cancel = |lab: &mut Lab<'_>, job: Job, name: &str, status: i32| {
        slowest = slowest.max(signal(lab, name)?);
        let outcome = lab.guest.finish(job)?.exited(status)?;
        ensure!(slowest < CANCEL_SECONDS, "SIG{name} took {slowest} s");
        ensure!(status == 0 || outcome.stderr.contains("was cancelled"), "{outcome:?}");
        Ok(())
    };
    for (command, name, status) in [(&*prove, "INT", 130), (&prove, "HUP", 129), ("cba watch", "TERM", 0)] {
        let job = start_recording(lab, command)?;
        cancel(lab, job, name, status)?;
    }
    // While it waits for a sensor, or for a server, that has fallen silent.
    for is_sensor in [true, false] {
        let link = if is_sensor { &lab.site.sensor_link } else { &lab.site.server_link };
        link.fail(Fault::Silence, 500);
        let job = lab.guest.start(&format!("echo $$ >pid; exec {prove}"))?;
        poll(PATIENCE, || Ok(link.struck().then_some(())))?.context("it did not connect")?;
        cancel(lab, job, "TERM", 143)?;
        lab.site.server_link.mend()?;
        lab.site.sensor_link.mend()?;
    }
    drag_out_an_enrolment(lab)?;
    let job = start_recording(lab, "cba enroll")?;
    cancel(lab, job, "TERM", 143)?;

    restore_recordings(lab)?;
    lab.guest.ok("enroll")?;
    lab.prove()?;
    assert_eq!(lab.guest.ok("queue list")?, "");
    assert_eq!(lab.guest.run("pidof tee-supplicant")?.succeeded()?, supplicant, "the supplicant has died");
    lab.remark = format!("the slowest took {slowest:.1} s");
    Ok(())
}

pub(super) fn the_device_recovers_from_sigkill(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let mut supplicants = vec![lab.guest.run("pidof tee-supplicant")?.succeeded()?];
    for command in ["cba prove", "crosscon-client prove-late"] {
        drag_out_recordings(lab)?;
        let job = start_recording(lab, &format!("{command} {NONCE}"))?;
        signal(lab, "KILL")?;
        lab.guest.finish(job)?.exited(137)?;
        // The supplicant may end only under the next call, which is then ended too.
        lab.guest.cba("status")?;
        restore_recordings(lab)?;
        lab.prove()?;
        supplicants.push(lab.guest.run("pidof tee-supplicant")?.succeeded()?);
    }
    // And if the supplicant itself is killed under a recording.
    drag_out_recordings(lab)?;
    let job = start_recording(lab, &format!("cba prove {NONCE}"))?;
    lab.guest.run("kill -KILL $(pidof tee-supplicant)")?.succeeded()?;
    lab.guest.finish(job)?;
    restore_recordings(lab)?;
    lab.prove()?;
    supplicants.dedup();
    lab.remark = format!("{} of 2 killed callers took the supplicant with them", supplicants.len() - 1);
    Ok(())
}

/// The guest's start-up script does what these files have systemd do.
#[test]
fn both_names_of_the_supplicants_unit_get_the_same_drop_in() -> Result<()> {
    let units = crate::paths::workspace().join("packaging/cba-ta/usr/lib/systemd/system");
    let read = |unit: &str| crate::files::read_text(units.join(format!("{unit}.service.d/cba.conf")));
    let debians = read("tee-supplicant")?;
    assert_eq!(read("tee-supplicant@")?, debians);
    assert!(
        [
            "IgnoreSIGPIPE=yes",
            "Restart=on-failure",
            "ExecStopPost=-+/bin/sh /usr/share/cba-ta/free-supplicant-device %i"
        ]
        .iter()
        .all(|line| debians.lines().any(|own| own == *line))
    );
    Ok(())
}
