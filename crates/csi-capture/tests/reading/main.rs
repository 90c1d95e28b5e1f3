//! The readers, on files built here from the formats' descriptions and on the real samples.

mod build;
mod c5_c6;
mod containers;
mod corpus;
mod esp32;
mod intel;
mod nexmon;
mod occupants;
mod orders;
mod properties;
mod refusals;
mod rounds;

use std::path::Path;

use cba_proto::csi::Frame;
use csi_capture::{Error, Packet, Reader, Warning};

fn frames_of(capture: &Path) -> Vec<Frame> {
    csi_capture::open(capture).unwrap().map(|item| item.unwrap().1).collect()
}

fn try_read(bytes: &[u8]) -> Result<(Vec<Packet>, Vec<Warning>), Error> {
    let mut reader = Reader::new(bytes)?;
    let mut packets = Vec::new();
    while let Some(packet) = reader.next_packet()? {
        packets.push(packet.clone());
    }
    Ok((packets, reader.warnings()))
}

#[track_caller]
fn read(bytes: &[u8]) -> (Vec<Packet>, Vec<Warning>) {
    try_read(bytes).unwrap()
}

/// The packets of a capture that must give no warning.
#[track_caller]
fn read_clean(bytes: &[u8]) -> Vec<Packet> {
    let (packets, warnings) = read(bytes);
    assert_eq!(warnings, []);
    packets
}

#[track_caller]
fn assert_refused(bytes: &[u8], words: &str) {
    let message = try_read(bytes).map(|(packets, _)| packets.len()).unwrap_err().to_string();
    assert!(message.contains(words), "{message}");
}

fn value_at(packet: &Packet, subcarrier: i16) -> [f32; 2] {
    packet.subcarriers().find(|&(k, _)| k == subcarrier).unwrap().1
}
