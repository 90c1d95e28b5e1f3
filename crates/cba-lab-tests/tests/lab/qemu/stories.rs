//! The story of `cargo xtask qemu`, and real captures.

use anyhow::{Result, ensure};
use cba_proto::tee::Code;

use crate::device::Device;
use crate::lab::{Lab, expect_refusal};
use crate::paths;
use crate::story::{self, Captures, DEVICE, Narrator};

/// Two places that hear the same transmitter on the same channel.
const ENROL: &str = "csu/204_1/early.pcap";
const HERE: &str = "csu/204_1/late.pcap";
const ELSEWHERE: &str = "csu/204_2/late.pcap";

fn tell(lab: &mut Lab<'_>, captures: &Captures) -> Result<()> {
    lab.guest.boot()?;
    story::tell(&mut Narrator(std::io::sink()), &mut lab.guest, &mut lab.site, captures, "tee")
}

pub(super) fn the_story_passes_on_simulated_csi(lab: &mut Lab<'_>) -> Result<()> {
    tell(lab, &Captures::default())
}

pub(super) fn corpus_places_are_told_apart(lab: &mut Lab<'_>) -> Result<()> {
    lab.guest.boot()?;
    lab.invite(DEVICE, "")?;
    lab.site.replay(&paths::corpus().join(ENROL))?;
    lab.original_ok("enroll")?;
    lab.site.replay(&paths::corpus().join(HERE))?;
    lab.prove()?;

    lab.site.replay(&paths::corpus().join(ELSEWHERE))?;
    let nonce = lab.original_ok("nonce")?;
    assert_eq!(lab.original(&format!("prove-late {nonce}"))?, Err(Code::EXTERNAL_CANCEL));

    lab.site.replay(&paths::corpus().join(HERE))?;
    expect_refusal(lab.try_prove()?.1, &cba_proto::server::Refusal::Replayed)
}

pub(super) fn corpus_story_fails_with_the_places_swapped(lab: &mut Lab<'_>) -> Result<()> {
    let [enrol, here, elsewhere] =
        [ENROL, ELSEWHERE, HERE].map(|capture| Some(paths::corpus().join(capture)));
    let ending = tell(lab, &Captures { enrol, here, elsewhere }).map_err(|error| format!("{error:#}"));
    let refused =
        |error: &String| error.contains("\"prove in place\" failed") && error.contains("exited with 1,");
    ensure!(ending.as_ref().is_err_and(refused), "the story ended with {ending:?}");
    Ok(())
}

pub(super) fn several_channels_are_surveyed_and_visited(lab: &mut Lab<'_>) -> Result<()> {
    const ROOM: &str = "--transmitters 6 --channel 1,11,36 --seconds 100";
    lab.guest.boot()?;
    lab.invite(DEVICE, "--channel auto --enrol-seconds 120 --prove-seconds 30")?;
    lab.site.replay_simulated(ROOM)?;
    lab.guest.ok("enroll")?;
    lab.guest.power_off()?;
    lab.guest.boot()?;
    let status = lab.guest.ok("status")?;
    ensure!(status.contains("channel: 1, 11, 36"), "{status}");
    lab.guest.ok("watch --count 1")?;

    // Nothing sends on the first channel any more.
    lab.site.replay_simulated("--hearing 1,2,4,5 --channel 1,11,36 --seconds 100")?;
    lab.prove()?;
    lab.site.replay_simulated(&format!("{ROOM} --place 1"))?;
    expect_refusal(lab.try_prove()?.1, &cba_proto::server::Refusal::Mismatch)
}
