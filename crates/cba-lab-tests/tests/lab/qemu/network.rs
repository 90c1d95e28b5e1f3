//! A server or a sensor that fails, and a normal world that damages the TA's bytes.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::device::{Device, REFUSED};
use crate::lab::{HOME, Lab, expect_failure};
use crate::machine::HOST_ADDRESS;
use crate::process::poll;
use crate::site::{Fault, Link, Site};
use crate::story::DEVICE;

/// The longest stated time-out is 20 s. The rest is for a loaded host, and is still less than the two
/// minutes for which Linux would repeat a connect.
const LIMIT: Duration = Duration::from_secs(100);
/// More bytes than a TLS handshake with its first message, and fewer than the first round of a proof.
const PAST_HANDSHAKE: u64 = 4000;

const CLOSED: &str = "closed the connection";
const TIMED_OUT: &str = "did not answer in time";

#[derive(Clone, Copy, Debug)]
enum Breakage {
    Refuse,
    IgnoreConnects,
    After(u64, Fault),
}

/// Each with what the user must be told.
const BREAKAGES: [(Breakage, &str); 9] = [
    (Breakage::Refuse, "refused the connection"),
    (Breakage::IgnoreConnects, TIMED_OUT),
    (Breakage::After(0, Fault::Close), CLOSED),
    (Breakage::After(0, Fault::Reset), CLOSED),
    (Breakage::After(0, Fault::Silence), TIMED_OUT),
    (Breakage::After(PAST_HANDSHAKE, Fault::Close), CLOSED),
    (Breakage::After(PAST_HANDSHAKE, Fault::Reset), CLOSED),
    (Breakage::After(PAST_HANDSHAKE, Fault::Silence), TIMED_OUT),
    (Breakage::After(PAST_HANDSHAKE, Fault::Damage), ""),
];

pub(super) fn a_failing_server_gives_an_error_and_the_next_call_works(lab: &mut Lab<'_>) -> Result<()> {
    break_in_every_way(lab, "server", |site| &mut site.server_link)
}

pub(super) fn a_failing_sensor_gives_an_error_and_the_next_call_works(lab: &mut Lab<'_>) -> Result<()> {
    break_in_every_way(lab, "sensor", |site| &mut site.sensor_link)
}

fn break_in_every_way(lab: &mut Lab<'_>, peer: &str, link: fn(&mut Site) -> &mut Link) -> Result<()> {
    lab.boot_enrolled()?;
    lab.site.replay_simulated(&format!("{HOME} --seconds 600"))?;
    let named = format!("{peer} at {HOST_ADDRESS}:{}", link(&mut lab.site).port());
    let mut slowest = Duration::ZERO;
    for (breakage, cause) in BREAKAGES {
        let mut attempt = || {
            match breakage {
                Breakage::Refuse => link(&mut lab.site).refuse(),
                Breakage::IgnoreConnects => link(&mut lab.site).ignore_connects()?,
                Breakage::After(bytes, fault) => link(&mut lab.site).fail(fault, bytes),
            }
            let start = Instant::now();
            let (nonce, outcome) = lab.try_prove()?;
            slowest = slowest.max(start.elapsed());
            ensure!(slowest < LIMIT, "the error came after {slowest:?}");
            expect_failure(&outcome, &[&named, cause])?;
            link(&mut lab.site).mend()?;
            // The same nonce: if the measurement was queued, it must not be lost.
            let proof = lab.guest.ok(&format!("prove {nonce}"))?;
            lab.verify(&nonce, &proof, "--allow-deferred")?.succeeded()
        };
        attempt().with_context(|| format!("{breakage:?}"))?;
    }
    lab.prove()?;
    lab.remark = format!("the slowest error took {} s", slowest.as_secs());
    Ok(())
}

/// Lists a second way to the server, which the device learns with its next contact.
fn add_second_address(lab: &Lab<'_>) -> Result<Link> {
    let second = lab.site.another_server_link()?;
    let ports = [lab.site.server_link.port(), second.port()];
    lab.site.operate(&format!("addresses {HOST_ADDRESS}:{} {HOST_ADDRESS}:{}", ports[0], ports[1]))?;
    Ok(second)
}

/// The exchange that is abandoned at the first address takes the server's only place.
pub(super) fn a_short_overload_still_gives_a_live_proof(lab: &mut Lab<'_>) -> Result<()> {
    lab.site.configure_server("max_exchanges = 1")?;
    lab.boot_enrolled()?;
    let second = add_second_address(lab)?;
    lab.guest.ok("queue flush")?;

    let (nonce, before) = (lab.guest.ok("nonce")?, second.connections());
    lab.site.server_link.fail(Fault::Abandon, PAST_HANDSHAKE);
    let proving = lab.guest.start(&format!("cba prove {nonce}"))?;
    let came_back = poll(LIMIT, || Ok((second.connections() >= before + 2).then_some(())))?;
    lab.site.server_link.mend()?;
    let outcome = lab.guest.finish(proving)?;
    ensure!(came_back.is_some(), "the device did not come back to the busy server: {outcome:?}");
    lab.verify(&nonce, &outcome.succeeded()?, "")?.succeeded().map(drop)
}

/// The sensor changes while the device waits for the first address, so the other brings the news.
pub(super) fn rounds_of_a_former_sensor_are_not_sent_again(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    let _second = add_second_address(lab)?;
    lab.guest.ok("queue flush")?;

    let nonce = lab.guest.ok("nonce")?;
    lab.site.server_link.fail(Fault::Silence, PAST_HANDSHAKE);
    let proving = lab.guest.start(&format!("cba prove {nonce}"))?;
    poll(LIMIT, || Ok(lab.site.server_link.struck().then_some(())))?.context("no round was sent")?;
    lab.site.operate(&format!("configure {DEVICE} --no-sensor --assurance isolated"))?;
    expect_failure(&lab.guest.finish(proving)?, &["another sensor; prove again"])?;
    assert_eq!(lab.guest.ok("queue list")?, "");
    Ok(())
}

/// The first address falls silent in the second round, and the rounds reach the other 20 s later.
pub(super) fn rounds_that_are_held_back_give_a_deferred_proof(lab: &mut Lab<'_>) -> Result<()> {
    const IN_SECOND_ROUND: u64 = 11_000;
    lab.site.configure_server("live_grace = \"1s\"")?;
    lab.boot_enrolled()?;
    let second = add_second_address(lab)?;
    lab.site.operate(&format!("configure {DEVICE} --prove-seconds 6"))?;
    lab.guest.ok("queue flush")?;

    lab.site.server_link.fail(Fault::Silence, IN_SECOND_ROUND);
    let (nonce, outcome) = lab.try_prove()?;
    ensure!(second.carried() > IN_SECOND_ROUND, "the rounds were not sent again: {outcome:?}");
    ensure!(outcome.stderr.contains("this proof is deferred"), "{outcome:?}");
    let proof = outcome.succeeded()?;
    expect_failure(&lab.verify(&nonce, &proof, "")?.exited(REFUSED)?, &["deferred"])?;
    lab.verify(&nonce, &proof, "--allow-deferred")?.succeeded().map(drop)
}

pub(super) fn ipv6_is_tried_and_a_failed_connect_names_its_cause(lab: &mut Lab<'_>) -> Result<()> {
    lab.boot_enrolled()?;
    // A name with both kinds of address, at which only IPv6 answers. The guest passes that on to the server.
    let port = lab.site.server_link.port();
    let script = "printf '127.0.0.1 both\\n::1 both\\n' >/etc/hosts; echo 1 >/proc/sys/net/ipv6/bindv6only";
    lab.guest.run(script)?.succeeded()?;
    lab.site.operate("addresses both:7443")?;
    lab.guest.ok("queue flush")?;
    let _relay = lab
        .guest
        .start(&format!("nc -ll -p 7443 -e sh -c 'touch relayed; exec nc {HOST_ADDRESS} {port}'"))?;
    lab.guest.run("until netstat -ltn | grep -q :::7443; do sleep 0.1; done")?.succeeded()?;
    lab.guest.ok("queue flush")?;
    ensure!(lab.guest.share().join("relayed").exists(), "IPv6 was not tried");

    lab.site.operate("addresses nameless:7443 127.0.0.1:7443")?;
    lab.guest.ok("queue flush")?;
    lab.guest.run("echo >/etc/hosts; ip link set eth0 down")?.succeeded()?;
    let causes = [
        "nameless:7443 has a name that does not resolve",
        "127.0.0.1:7443 refused the connection",
        &format!("{HOST_ADDRESS}:{port} cannot be reached"),
    ];
    expect_failure(&lab.guest.cba("queue flush")?, &causes)
}
