//! Nexmon's headers, values and narrow frames.

use cba_proto::csi::{Band, Chip, Frame, Mac, Width};
use csi_capture::nexmon::{decode_ethernet, decode_payload};
use csi_capture::{Defect, Format, Options, Reader, Warning};

use crate::build::{MAC, Nexmon, PLAIN, ethernet, ip};
use crate::{assert_refused, read, value_at};

fn frame(packet: &Nexmon) -> Frame {
    decode_payload(&packet.payload(), None).unwrap().to_frame().unwrap()
}

/// A channel that turns slowly from one subcarrier to the next.
fn signal(k: i16, level: f32) -> [i16; 2] {
    let (im, re) = (0.3 * f32::from(k)).sin_cos();
    [re, im].map(|part| (part * level) as i16)
}

fn noise(k: i16, level: f32) -> [i16; 2] {
    signal(k * k % 1009, level)
}

#[test]
fn the_header_gives_transmitter_channel_and_chain() {
    for (chanspec, bins, channel, width) in [
        (0x1006, 64, 6, Width::Mhz20),
        (0xd826, 128, 36, Width::Mhz40),
        (0xd926, 128, 40, Width::Mhz40),
        (0xe29b, 256, 157, Width::Mhz80),
    ] {
        for chain in [[0x13, 0], [0, 0x13]] {
            let built = Nexmon { chain, ..Nexmon::pi(chanspec, bins, |k| [k, -k]) };
            let packet = decode_ethernet(&built.ethernet(), None).unwrap().unwrap();
            assert_eq!((packet.transmitter, packet.channel, packet.bandwidth), (Mac(MAC), channel, width));
            assert_eq!((packet.antenna, packet.stream, packet.rssi), (3, 2, Some(-50)));
            assert!(packet.subcarriers().eq((-bins / 2..bins / 2).map(|k| (k, [k.into(), (-k).into()]))));
            assert_eq!(packet.to_frame(), None);
        }
    }
    assert_eq!(decode_ethernet(&ethernet(&ip(53, b"other")), None), Ok(None));
}

#[test]
fn generations_are_told_apart() {
    for (status, chip, generation, rssi) in
        [([0x11; 2], 0xdead, 1, None), ([0x11; 2], 1, 2, None), ([0xc4, 0], 1, 3, Some(-60))]
    {
        let file = PLAIN.pcap(&[Nexmon { status, chip, ..Nexmon::marked(1) }.ethernet()]);
        assert_eq!(Reader::new(&file[..]).unwrap().format(), Format::Nexmon { generation });
        assert_eq!(read(&file).0[0].rssi, rssi);
    }
}

#[test]
fn an_unnamed_chip_is_inferred_with_a_warning_unless_it_is_given() {
    let unnamed = |words| Nexmon { status: [0x11; 2], chip: 0xdead, words, ..Nexmon::marked(0) };
    // Positive imaginary parts leave an integer's top bits as clear as a packed float's.
    let integers = Nexmon::pi(0x1006, 64, |k| [noise(k, 900.0)[0], 100]).words;
    for (words, chip) in [
        (vec![0x0065_2399; 64], Chip::Bcm4358),
        (vec![0x3732_1ab7; 64], Chip::Bcm4366c0),
        (integers, Chip::Bcm43455c0),
    ] {
        let file = PLAIN.pcap(&[unnamed(words).ethernet()]);
        assert_eq!(read(&file).1, [Warning::GuessedChip(chip)]);
        let mut options = Options::default();
        options.chip = Some(Chip::Bcm4339);
        let reader = Reader::with_options(&file[..], options).unwrap();
        assert_eq!((reader.chip(), reader.warnings()), (Chip::Bcm4339, vec![]));
    }
}

#[test]
fn status_bytes_do_not_set_the_scale_of_packed_floats() {
    let mut words = vec![0x3732_1ab7; 64];
    words[28..=30].fill(0x1ffd_ffdf);
    let built = Nexmon { chip: 106, words, ..Nexmon::marked(0) };
    let packet = decode_payload(&built.payload(), None).unwrap();
    assert_eq!(value_at(&packet, 5), [-1484.0 / 512.0, -106.0 / 512.0]);
    assert_eq!(frame(&built).bins[5], [-1484 * 8, -106 * 8]);
}

#[test]
fn only_the_subcarriers_of_the_link_survive() {
    for (chanspec, bins, count) in [(0x1006, 64, 47), (0xd826, 128, 107), (0xe02a, 256, 233)] {
        let frame = frame(&Nexmon::pi(chanspec, bins, |k| signal(k, 1000.0)));
        assert_eq!(frame.link.band, Band::full(frame.link.width));
        assert_eq!(frame.bins.iter().filter(|&&bin| bin != [0, 0]).count(), count);
        assert!(
            frame.link.subcarriers().all(|k| frame.bins[frame.link.width.position(k)] == signal(k, 1000.0))
        );
    }
}

/// The band found when only `is_sent` carries the signal, above noise 14 dB down and with junk at the centre.
fn band(chanspec: u16, bins: i16, is_sent: impl Fn(i16) -> bool) -> (u8, u8) {
    let value = |k| match k {
        0..=2 => [30_000, -30_000],
        _ if is_sent(k) => signal(k, 1000.0),
        _ => noise(k, 200.0),
    };
    let band = frame(&Nexmon::pi(chanspec, bins, value)).link.band;
    (band.width.mhz(), band.index)
}

#[test]
fn narrow_frames_get_their_band() {
    for part in 0..4 {
        let chanspec = 0xe02a | u16::from(part) << 8;
        let around = |centre: i16, reach| move |k: i16| (k - centre).abs() <= reach;
        assert_eq!(band(chanspec, 256, around(64 * i16::from(part) - 96, 26)), (20, part));
        assert_eq!(band(chanspec, 256, around(128 * i16::from(part / 2) - 64, 58)), (40, part / 2));
        assert_eq!(band(chanspec, 256, around(0, 122)), (80, 0));
    }
    assert_eq!(band(0xd826, 128, |k| (-58..=-6).contains(&k)), (20, 0));
    assert_eq!(band(0xd926, 128, |k| (6..=58).contains(&k)), (20, 1));
}

#[test]
fn a_repeated_legacy_frame_counts_as_its_primary_copy() {
    let repeated =
        |k: i16| if (6..=58).contains(&k.rem_euclid(64)) { signal(k, 1000.0) } else { noise(k, 30.0) };
    assert_eq!(frame(&Nexmon::pi(0xe22a, 256, repeated)).link.band, Band { width: Width::Mhz20, index: 2 });
}

#[test]
fn a_deep_fade_is_no_narrow_frame() {
    let faded = |k| signal(k, if k < 0 { 1000.0 } else { 100.0 });
    assert_eq!(frame(&Nexmon::pi(0xe02a, 256, faded)).link.band, Band::full(Width::Mhz80));
}

#[test]
fn other_lengths_and_contradictions_are_refused() {
    let sized = |length| PLAIN.pcap(&[ethernet(&ip(5500, &vec![0x11; length]))]);
    for length in [275, 44 + 256, 146 + 1024] {
        assert_refused(
            &sized(length),
            &format!("upstream nexmon_csi has 274, 530 or 1042 bytes, but this one has {length}"),
        );
    }
    let wrong = Nexmon { chanspec: 0xe02a, ..Nexmon::marked(1) };
    assert_eq!(decode_payload(&wrong.payload(), None), Err(Defect::Chanspec { chanspec: 0xe02a, mhz: 20 }));
    assert_eq!(decode_payload(&[0; 274], None), Err(Defect::NotNexmon));
}
