//! Seeded property tests.

use std::io::{self, Read};

use csi_capture::{MAX_ROUND_BYTES, Reader, Request, Warning};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::build::{Container, Nexmon, PLAIN, esp32_a, esp32_c, gzip, intel, three_packets, utf16};
use crate::rounds::{heard, replay};
use crate::{read_clean, try_read};

/// A capture of three frames in each format.
fn captures() -> impl Strategy<Value = Vec<u8>> {
    let wide = Nexmon { chip: 106, ..Nexmon::pi(0xe02a, 256, |k| [k, 99]) }.ethernet();
    select(vec![
        PLAIN.pcap(&three_packets()),
        Container { big_endian: true, ..PLAIN }.pcapng(&[wide.clone(), wide.clone(), wide]),
        [0, 1, 2].map(|micros| intel(micros, &[1, 0], 2, 0x100, |group, chain, _| [group, chain])).concat(),
        [0, 1, 2].map(esp32_a).concat().into_bytes(),
        utf16(&format!("\u{feff}{}", [0, 1, 2].map(esp32_c).concat()), u16::to_le_bytes),
    ])
}

/// A pipe that gives a few bytes at a time.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1 as u64).read(out)
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1024,
        rng_seed: RngSeed::Fixed(0xc51),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_cut_gives_a_prefix_and_no_other_warning(capture in captures(), cut: Index, packed: bool) {
        let whole = read_clean(&capture);
        let file = if packed { gzip(&capture) } else { capture };
        if let Ok((packets, warnings)) = try_read(&file[..cut.index(file.len())]) {
            prop_assert_eq!(&packets[..], &whole[..packets.len()]);
            let count = packets[packets.len() - 1].number + 1;
            let is_cut = matches!(warnings[..], [Warning::CutOff { frames, .. }] if frames == count);
            prop_assert!(is_cut || (warnings.is_empty() && !packed), "{warnings:?}");
        }
    }

    #[test]
    fn the_size_of_reads_changes_nothing(capture in captures(), size in 1..40_usize) {
        let frames = |size| Reader::new(Trickle(&capture, size)).unwrap().map(Result::unwrap).collect::<Vec<_>>();
        prop_assert_eq!(frames(size), frames(usize::MAX));
    }

    #[test]
    fn damage_gives_only_sound_frames(mut capture in captures(), changes in vec(any::<(Index, u8)>(), 1..12)) {
        for (at, byte) in changes {
            *at.get_mut(&mut capture) = byte;
        }
        let frames: Vec<_> = Reader::new(&capture[..]).into_iter().flatten().flatten().collect();
        prop_assert!(frames.is_sorted_by_key(|(time, _)| *time));
        prop_assert!(frames.iter().all(|(_, frame)| frame.is_consistent()));
    }

    #[test]
    fn any_integers_come_back_exactly(values in vec(any::<[i16; 2]>(), 128)) {
        let file = PLAIN.pcap(&[Nexmon::pi(0xd826, 128, |k| values[(k + 64) as usize]).ethernet()]);
        let packet = &read_clean(&file)[0];
        prop_assert!(packet.subcarriers().map(|(_, value)| value).eq(values.iter().map(|value| value.map(f32::from))));
    }

    #[test]
    fn rounds_keep_their_limits_and_lose_no_frame_without_one(
        arrivals in vec((0..700_u64, 1..4_u8, 0..3_u8), 1..120),
        (seconds, samples, spread) in (1..4_u16, 0..5_u8, any::<bool>()),
    ) {
        let mut now = 0;
        let mut replay = replay(arrivals.iter().map(|&(gap, transmitter, antenna)| {
            now += gap;
            heard(now, transmitter, antenna)
        }));
        let mut request = Request::new(seconds, samples);
        request.spread = spread;
        let mut total = 0;
        while !replay.is_used_up() {
            let round = replay.round(&request).unwrap();
            prop_assert!(round.frames.iter().map(|frame| frame.encoded_len()).sum::<usize>() <= MAX_ROUND_BYTES);
            let groups: Vec<_> = round.frames.chunk_by(|a, b| a.link.transmitter == b.link.transmitter).collect();
            prop_assert!(groups.len() <= 3);
            for group in groups {
                prop_assert!(group.is_sorted_by_key(|frame| frame.millis));
                prop_assert!(group.iter().all(|frame| frame.millis < 1000 * u32::from(seconds)));
                prop_assert!(samples == 0 || group.chunk_by(|a, b| a.millis == b.millis).count() <= samples.into());
            }
            total += round.frames.len();
        }
        prop_assert!(total == arrivals.len() || (samples > 0 && total < arrivals.len()));
    }
}
