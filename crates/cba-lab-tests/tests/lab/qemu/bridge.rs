//! The bridge as CROSSCON's own TA would call it, through a relay TA that takes `cba-ta`'s place.

use std::time::Duration;

use anyhow::{Context, Result};
use cba_proto::pairing::Pairing;
use cba_proto::tee::Code;
use cba_proto::text::Block;
use cba_proto::{pta, wire};

use crate::cross::ta::{self, Ta};
use crate::files;
use crate::lab::Lab;
use crate::process::poll;

// The original's numbers, spelt out so that a change to ours cannot go unnoticed.
const CHECK: u32 = 0;
const READ: u32 = 1;
const SET_MAC_FILTER: u32 = 2;
const DISABLE_MAC_FILTER: u32 = 3;
const START: u32 = 4;
const ZERO_ALL: u32 = 5;
const QUOTA_REACHED: usize = 6;
const TIME_PASSED: usize = 7;
/// Each bandwidth in MHz, with the size of its records.
const RECORD_SIZES: [(u32, usize); 3] = [(20, 267), (40, 523), (80, 1035)];
const MAC: std::ops::Range<usize> = 1..7;
const CSI_OFFSET: usize = 11;

const CHANNEL: u32 = 36;
const TRANSMITTERS: usize = 3;
const QUOTA: usize = 8;
const THREE_VALUES: &str = "value-out value-out value-out";
const STRANGER: &str = "7e57ca11-0000-4000-8000-000000000001";

fn install_relay(lab: &Lab<'_>, uuid: &'static str) -> Result<()> {
    lab.guest.install(&lab.kit.image.signing.build(Ta { package: "relay-ta", uuid })?)
}

pub(super) fn only_cba_ta_can_open_it(lab: &mut Lab<'_>) -> Result<()> {
    install_relay(lab, ta::CBA.uuid)?;
    install_relay(lab, STRANGER)?;
    lab.guest.boot()?;
    let direct = lab.call_ta(ta::BRIDGE.uuid, CHECK, THREE_VALUES)?;
    assert_eq!((direct.opened, direct.result), (false, Err(Code::ACCESS_DENIED)));
    let stranger = lab.call_ta(STRANGER, CHECK, THREE_VALUES)?;
    assert_eq!((stranger.opened, stranger.result), (true, Err(Code::ACCESS_DENIED)));
    assert_eq!(lab.call(CHECK, THREE_VALUES)?.result, Ok(()));
    Ok(())
}

pub(super) fn the_original_commands_work_at_every_bandwidth(lab: &mut Lab<'_>) -> Result<()> {
    install_relay(lab, ta::CBA.uuid)?;
    lab.guest.boot()?;
    let (Pairing { sensor, secret }, holder) =
        (Pairing::from_text(&lab.site.pairing()?)?, "relay/00000000d0d4".parse()?);
    let secret = cba_proto::pairing::Holder::credential(&holder, &secret.digest());
    let pairing = lab.input(&wire::encode(&(Pairing { sensor, secret }, holder))?)?;
    for (mhz, size) in RECORD_SIZES {
        let capture = lab.site.simulate(&format!("--bandwidth {mhz} --channel {CHANNEL} --seconds 20"))?;
        lab.site.replay(&capture)?;
        succeed(lab, pta::PAIR, &pairing)?;
        exercise(lab, mhz, size, &files::read(capture)?).with_context(|| format!("at {mhz} MHz"))?;
        succeed(lab, pta::RELEASE, "")?;
    }
    let too_many = lab.input(&[2; 6 * 51])?;
    for (command, parameters, code) in [
        (SET_MAC_FILTER, too_many.as_str(), Code::BAD_PARAMETERS),
        (CHECK, "value-out", Code::BAD_PARAMETERS),
        (READ, "value=0", Code::BAD_PARAMETERS),
        (START, "value=1", Code::BAD_PARAMETERS),
        (ZERO_ALL, "value=1", Code::BAD_PARAMETERS),
        (6, "", Code::NOT_SUPPORTED),
    ] {
        assert_eq!(lab.call(command, parameters)?.result, Err(code), "{command}: {parameters}");
    }
    Ok(())
}

fn exercise(lab: &mut Lab<'_>, mhz: u32, size: usize, capture: &[u8]) -> Result<()> {
    let count = TRANSMITTERS * QUOTA;
    succeed(lab, ZERO_ALL, "")?;
    assert_eq!(check(lab)?[0], 0, "done before START");
    assert_eq!(record(lab, mhz)?, [TIME_PASSED, count]);
    let bytes = read(lab, 0, count * size)?;
    let records: Vec<_> = bytes.chunks(size).collect();
    let groups: Vec<_> = records.chunk_by(|a, b| a[MAC] == b[MAC]).map(<[_]>::len).collect();
    assert_eq!(groups, [QUOTA; TRANSMITTERS], "records are grouped by transmitter");
    assert!(
        records.iter().all(|record| is_from(capture, &record[CSI_OFFSET..])),
        "a record is not from the capture"
    );
    // Offsets count bytes, need not fall on a record, and have no end.
    assert_eq!(read(lab, 5 * size + 3, size)?, bytes[5 * size + 3..][..size]);
    assert_eq!(read(lab, size, size)?, records[1]);
    assert_eq!(read(lab, (count + 1) * size, size)?.len(), size);

    let wanted = &records[count - 1][MAC];
    let filter = lab.input(wanted)?;
    succeed(lab, ZERO_ALL, "")?;
    assert_eq!(check(lab)?[0], 0, "done after ZERO_ALL");
    succeed(lab, SET_MAC_FILTER, &filter)?;
    assert_eq!(record(lab, mhz)?, [QUOTA_REACHED, QUOTA]);
    assert!(read(lab, 0, QUOTA * size)?.chunks(size).all(|record| record[MAC] == *wanted));

    succeed(lab, ZERO_ALL, "")?;
    succeed(lab, SET_MAC_FILTER, &filter)?;
    succeed(lab, DISABLE_MAC_FILTER, "")?;
    assert_eq!(record(lab, mhz)?, [TIME_PASSED, count]);
    Ok(())
}

/// A Raspberry Pi's capture has the layout of a record, but the sensor zeroes pilots and guard bands.
fn is_from(capture: &[u8], csi: &[u8]) -> bool {
    let kept: Vec<_> = (0..).step_by(4).zip(csi.chunks(4)).filter(|(_, bin)| *bin != [0; 4]).collect();
    let matches = |window: &[u8]| kept.iter().all(|&(offset, bin)| window[offset..].starts_with(bin));
    3 * kept.len() > 2 * (csi.len() / 4) && capture.windows(csi.len()).any(matches)
}

/// Records for 3 s, and returns the reason for the end and the number of records.
fn record(lab: &mut Lab<'_>, mhz: u32) -> Result<[usize; 2]> {
    succeed(lab, START, &format!("value={CHANNEL} value={mhz} value=3 value={QUOTA}"))?;
    let ended = poll(Duration::from_secs(120), || {
        let [done, reason, count] = check(lab)?;
        Ok((done == 1).then_some([reason, count]))
    })?;
    ended.context("the capture did not end")
}

fn check(lab: &mut Lab<'_>) -> Result<[usize; 3]> {
    let values = succeed(lab, CHECK, THREE_VALUES)?;
    Ok([0, 1, 2].map(|index| values[index].0))
}

fn read(lab: &mut Lab<'_>, offset: usize, len: usize) -> Result<Vec<u8>> {
    let mut outputs = succeed(lab, READ, &format!("out={len} value={offset} value-out"))?;
    assert_eq!(outputs[1].0, len, "bytes copied");
    Ok(outputs.swap_remove(0).1)
}

fn succeed(lab: &mut Lab<'_>, command: u32, parameters: &str) -> Result<Vec<(usize, Vec<u8>)>> {
    let answer = lab.call(command, parameters)?;
    assert_eq!(answer.result, Ok(()), "{command}: {parameters}");
    Ok(answer.outputs)
}
