//! Captures at and past the limits, fed through a pipe.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use cba_proto::csi::Width;
use csi_capture::sim::Simulation;

use crate::{PROGRAM, assert_bad_input, report};

const FILE_HEADER: usize = 24;
const TRANSMITTER_AT: usize = 62;

/// Inspects so many 80 MHz packets, 200 a second, from transmitters that take turns.
///
/// The process may allocate 56 MiB, which leaves 8 of the promised 64 for its code and stack.
fn inspect_in_bounded_memory(packets: u32, transmitters: u32) -> Output {
    let mut file = Vec::new();
    Simulation::default().width(Width::Mhz80).transmitters(1).seconds(2).write(&mut file).unwrap();
    let (header, records) = file.split_at_mut(FILE_HEADER);
    let records = records.as_chunks_mut::<1100>().0;

    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -d 57344 && exec \"$0\" inspect --json -", PROGRAM]);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut pipe = std::io::BufWriter::with_capacity(1 << 16, child.stdin.take().unwrap());
    pipe.write_all(header).unwrap();
    // A refusal closes the pipe.
    _ = (0..packets).try_for_each(|number| {
        let record = &mut records[(number / transmitters) as usize % records.len()];
        record[..8].copy_from_slice([number / 200, number % 200 * 5000].map(u32::to_le_bytes).as_flattened());
        record[TRANSMITTER_AT..][..4].copy_from_slice(&(number % transmitters).to_le_bytes());
        pipe.write_all(record)
    });
    drop(pipe);
    child.wait_with_output().unwrap()
}

#[test]
fn a_gibibyte_is_inspected_in_under_64_mib() {
    let packets = (1_u32 << 30).div_ceil(1100);
    let report = report(&inspect_in_bounded_memory(packets, 50));
    assert_eq!(report["frames"], packets);
    // The trials of all 50 would not fit, so some must have been given up, and others judged.
    let transmitters = report["transmitters"].as_array().unwrap();
    assert!((1..50).contains(&transmitters.iter().filter(|heard| heard["fit"].is_null()).count()));
    let [tried, left_out] = ["transmitters", "left_out"].map(|key| report["together"][key].as_u64().unwrap());
    assert!(tried + left_out == 50 && left_out > 0, "{tried} {left_out}");
}

#[test]
fn transmitters_up_to_the_limit_are_listed_and_more_are_refused() {
    let report = report(&inspect_in_bounded_memory(30_000, 10_000));
    assert_eq!(report["transmitters"].as_array().unwrap().len(), 10_000);
    assert_bad_input(&inspect_in_bounded_memory(u32::MAX, 10_001), "limit of 10000 transmitters");
}
