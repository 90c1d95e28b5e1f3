//! What must hold for any capture, whatever its bytes.

use std::io::Read;
use std::time::Duration;

use csi_capture::{Packet, Reader, Replay, Request};

/// Reads and replays a capture. `header` takes the fuzzer past the detection of one format.
pub fn check_capture(header: &[u8], rest: &[u8]) {
    let open = || Reader::new(header.chain(rest));
    let Ok(mut reader) = open() else { return };
    let mut latest = Duration::ZERO;
    while let Ok(Some(packet)) = reader.next_packet() {
        assert!(packet.time >= latest);
        latest = packet.time;
        check_packet(packet);
    }
    assert!(matches!(reader.next_packet(), Ok(None)));
    assert!(reader.warnings().iter().all(|warning| !warning.to_string().contains(char::is_control)));

    let mut replay = Replay::new(open().expect("it opened before"));
    while !replay.is_used_up() {
        assert!(replay.position() <= latest + Duration::from_secs(3600), "the replay does not end");
        if let Ok(round) = replay.round(&Request::spread(1800, 3)) {
            assert!(round.frames.iter().all(|frame| frame.millis < 1_800_000));
        }
    }
}

/// Checks that a packet's values are numbers, and that the server accepts its frames.
pub fn check_packet(packet: &Packet) {
    assert!(packet.subcarriers().flat_map(|(_, value)| value).all(f32::is_finite));
    for frame in packet.to_frames() {
        assert!(frame.is_consistent());
        assert!(frame.bins.iter().any(|&bin| bin != [0, 0]));
    }
}
