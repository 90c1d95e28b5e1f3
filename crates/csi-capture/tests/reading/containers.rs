//! Every container gives the same packets, and damage is named.

use std::io::{self, Read};
use std::time::Duration;

use csi_capture::{MAX_INTERFACES, Place, Reader, Warning};

use crate::build::{Container, Nexmon, PLAIN, esp32_a, ethernet, gzip, intel, ip, three_packets, utf16};
use crate::{assert_refused, read, read_clean};

#[test]
fn byte_order_time_unit_and_container_change_nothing() {
    let expected = read_clean(&PLAIN.pcap(&three_packets()));
    let times: Vec<_> = expected.iter().map(|packet| packet.time).collect();
    assert_eq!(times, [0, 250, 500].map(Duration::from_millis));
    for big_endian in [false, true] {
        for ticks_per_second in [1_000_000, 1_000_000_000, 1000, 1 << 20] {
            let container = Container { big_endian, ticks_per_second, link_type: 1 };
            assert_eq!(read_clean(&container.pcapng(&three_packets())), expected, "{container:?}");
            if ticks_per_second % 1_000_000 == 0 {
                assert_eq!(read_clean(&container.pcap(&three_packets())), expected, "{container:?}");
            }
        }
    }
    assert_eq!(read_clean(&gzip(&PLAIN.pcapng(&three_packets()))), expected);
}

#[test]
fn cooked_raw_and_vlan_headers_change_nothing() {
    let expected = read_clean(&PLAIN.pcap(&three_packets()));
    let headers: [(u16, &[u8]); 4] = [
        (113, b"\0\x01\0\x01\0\x06NEXMON\0\0\x08\0"),
        (276, b"\x08\0\0\0\0\0\0\x03\0\x01\x01\x06NEXMON\0\0"),
        (101, b""),
        (1, b"\xff\xff\xff\xff\xff\xffNEXMON\x81\0\0\x05\x08\0"),
    ];
    for (link_type, header) in headers {
        let packets: Vec<_> = three_packets().iter().map(|packet| [header, &packet[14..]].concat()).collect();
        assert_eq!(read_clean(&Container { link_type, ..PLAIN }.pcap(&packets)), expected, "{link_type}");
    }
}

#[test]
fn other_traffic_and_padding_are_passed_over() {
    let csi = Nexmon::marked(1);
    let packets = [
        [&[0xff; 12][..], &[0x08, 0x06], &[0; 28]].concat(),
        ethernet(&ip(53, &csi.payload())),
        ethernet(&ip(5500, b"hello")),
        vec![1, 2, 3],
        [csi.ethernet(), vec![0; 4]].concat(),
    ];
    assert_eq!(read_clean(&PLAIN.pcap(&packets)), read_clean(&PLAIN.pcap(&[csi.ethernet()])));
    assert_refused(&PLAIN.pcap(&packets[..4]), "none of the 4 packets is Nexmon CSI");
}

#[test]
fn joined_files_are_read_as_one() {
    let other = Container { big_endian: true, ticks_per_second: 1_000_000_000, link_type: 1 };
    let packets = three_packets();
    for file in [
        [PLAIN.pcap(&packets), other.pcap(&packets)].concat(),
        [PLAIN.pcapng(&packets), other.pcapng(&packets)].concat(),
        [gzip(&PLAIN.pcap(&packets)), gzip(&other.pcap(&packets))].concat(),
    ] {
        assert_eq!(read_clean(&file).len(), 6);
    }
}

#[test]
fn a_cut_gives_the_whole_frames_and_their_count() {
    let file = PLAIN.pcap(&three_packets());
    let (packets, warnings) = read(&file[..file.len() - 1]);
    assert_eq!(packets.len(), 2);
    assert_eq!(warnings, [Warning::CutOff { place: Place::Byte(24 + 2 * 332), frames: 2 }]);
    assert_eq!(warnings[0].to_string(), "the capture is cut off at byte 688; read 2 whole frames");
    assert_refused(&file[..100], "byte 24: the capture is cut off");
}

#[test]
fn a_cut_gzip_file_and_the_zeros_of_a_power_cut_count_as_a_cut() {
    let intel = intel(0, &[0], 1, 0x100, |_, _, _| [1, 2]).repeat(3);
    let text = esp32_a(0).repeat(3).into_bytes();
    for file in [PLAIN.pcap(&three_packets()), PLAIN.pcapng(&three_packets()), intel, text] {
        let packed = gzip(&file);
        let with_zeros = |count| [&file[..], &vec![0; count]].concat();
        for damaged in [packed[..packed.len() - 4].to_vec(), with_zeros(4096), with_zeros(300_000)] {
            let (packets, warnings) = read(&damaged);
            assert_eq!(packets.len(), 3);
            assert!(matches!(warnings[..], [Warning::CutOff { frames: 3, .. }]), "{warnings:?}");
        }
    }
}

#[test]
fn damage_is_refused_with_its_place() {
    let mut file = PLAIN.pcap(&three_packets());
    file[356 + 8..356 + 12].copy_from_slice(&u32::MAX.to_le_bytes());
    assert_refused(&file, "byte 356: a record claims 4294967295 bytes, over the limit of 1048576");

    let mut file = PLAIN.pcapng(&three_packets());
    *file.last_mut().unwrap() = 1;
    assert_refused(&file, "a pcapng block has an invalid length");

    let mut file = gzip(&PLAIN.pcap(&three_packets()));
    *file.iter_mut().nth_back(5).unwrap() ^= 1;
    assert_refused(&file, "byte 1020: cannot decompress further");

    let interfaces = PLAIN.block(1, &[1, 0], &[]).repeat(MAX_INTERFACES);
    assert_refused(&[PLAIN.pcapng(&[]), interfaces].concat(), "limit of 4096 interfaces");
}

#[test]
fn mistakes_in_recording_are_named() {
    assert_refused(
        &Container { link_type: 127, ..PLAIN }.pcap(&three_packets()),
        "not on a monitor interface",
    );
    assert_refused(&PLAIN.pcap(&[three_packets()[0][..96].to_vec()]), "only 54 of the packet's 274 bytes");
    assert_refused(b"", "empty");
    assert_refused(b"a,b\n1,2\n", "no CSI found");
}

#[test]
fn endless_input_is_refused() {
    let refusal = |byte| Reader::new(io::repeat(byte)).unwrap_err().to_string();
    assert!(refusal(b'x').contains("line 1: the line is longer than the limit of 65536 bytes"));
    assert!(refusal(0).starts_with("no CSI found"));
    assert!(refusal(b'\n').contains("no CSI found within the limit of 16777216 bytes"));
}

/// Stands for a pipe whose writer has nothing more to say yet.
struct Stalled;

impl Read for Stalled {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        panic!("the reader waited for more than one frame")
    }
}

#[test]
fn a_frame_is_given_as_soon_as_it_has_arrived() {
    let intel = intel(0, &[0], 1, 0x100, |_, _, _| [1, 2]);
    let wide = utf16(&format!("\u{feff}{}", esp32_a(0)), u16::to_le_bytes);
    for file in [PLAIN.pcap(&three_packets()[..1]), intel, esp32_a(0).into_bytes(), wide] {
        assert!(Reader::new(file.chain(Stalled)).unwrap().next().unwrap().is_ok());
    }
}
