//! The sampler and the replay.

use std::time::Duration;

use cba_proto::csi::{Band, Chip, Frame, Link, Mac, Width};
use csi_capture::{End, Error, MAX_ROUND_BYTES, Replay, Request, Sampled, Sampler};

pub(crate) type Timed = (Duration, Frame);

pub(crate) fn heard(millis: u64, transmitter: u8, antenna: u8) -> Timed {
    let (transmitter, width) = (Mac([transmitter; 6]), Width::Mhz20);
    let link = Link {
        transmitter,
        chip: Chip::Bcm4339,
        generation: 3,
        channel: 6,
        width,
        band: Band::full(width),
        antenna,
    };
    (Duration::from_millis(millis), Frame { link, millis: 0, rssi: None, bins: vec![[1, 1]; 64] })
}

pub(crate) fn replay(
    frames: impl IntoIterator<Item = Timed>,
) -> Replay<impl Iterator<Item = Result<Timed, Error>>> {
    Replay::new(frames.into_iter().map(Ok))
}

/// Each frame's time, transmitter and antenna.
fn kept(round: &Sampled) -> Vec<(u32, u8, u8)> {
    round.frames.iter().map(|frame| (frame.millis, frame.link.transmitter.0[0], frame.link.antenna)).collect()
}

fn only(transmitters: &[u8], mut request: Request) -> Request {
    request.transmitters = Some(transmitters.iter().map(|&byte| Mac([byte; 6])).collect());
    request
}

#[test]
fn a_spread_round_keeps_the_first_of_each_slot_and_lasts_its_time() {
    let mut replay = replay((0..30).map(|tick| heard(7000 + 100 * tick, 1, 0)));
    let round = replay.round(&only(&[1], Request::spread(2, 3))).unwrap();
    assert_eq!(kept(&round), [(0, 1, 0), (700, 1, 0), (1400, 1, 0)]);
    assert_eq!((round.end, round.elapsed, replay.is_used_up()), (End::Time, Duration::from_secs(2), false));

    let round = replay.round(&Request::spread(2, 2)).unwrap();
    assert_eq!((kept(&round), replay.is_used_up()), (vec![(0, 1, 0)], true));
    assert_eq!(replay.round(&Request::spread(2, 2)).unwrap().frames, []);
}

#[test]
fn a_round_ends_once_the_listed_transmitters_have_their_quota() {
    let frames = || (0..40).map(|tick| heard(100 * tick, [2, 1, 3, 2][tick as usize % 4], 0));
    let mut listed = replay(frames());
    let round = listed.round(&only(&[1, 2, 1], Request::new(9, 2))).unwrap();
    assert_eq!(kept(&round), [(0, 2, 0), (300, 2, 0), (100, 1, 0), (500, 1, 0)]);
    assert_eq!((round.end, listed.position()), (End::Quota, Duration::from_millis(500)));
    assert_eq!(kept(&listed.round(&only(&[3], Request::new(9, 1))).unwrap()), [(100, 3, 0)]);

    for (request, count) in
        [(Request::new(3, 2), 6), (only(&[], Request::new(3, 2)), 0), (only(&[1], Request::new(3, 0)), 8)]
    {
        let round = replay(frames()).round(&request).unwrap();
        assert_eq!((round.end, round.frames.len()), (End::Time, count));
    }
}

#[test]
fn the_antennas_of_a_wifi_frame_stay_together_across_every_boundary() {
    let frames = || [0, 499, 999, 1200].into_iter().flat_map(|at| [heard(at, 1, 0), heard(at + 2, 1, 3)]);
    let mut spread = replay(frames());
    let round = spread.round(&Request::spread(1, 2)).unwrap();
    assert_eq!(kept(&round), [(0, 1, 0), (0, 1, 3), (999, 1, 0), (999, 1, 3)]);
    assert_eq!(kept(&spread.round(&Request::spread(1, 2)).unwrap()), [(200, 1, 0), (200, 1, 3)]);
    assert_eq!(
        kept(&replay(frames()).round(&only(&[1], Request::new(1, 1))).unwrap()),
        [(0, 1, 0), (0, 1, 3)]
    );
}

#[test]
fn another_channel_or_width_is_left_out() {
    let tuned = |transmitter, channel, width| {
        let (at, frame) = heard(0, transmitter, 0);
        (at, Frame { link: Link { channel, width, ..frame.link }, ..frame })
    };
    let frames = [
        tuned(1, 6, Width::Mhz20),
        tuned(2, 7, Width::Mhz20),
        tuned(3, 0, Width::Mhz20),
        tuned(4, 6, Width::Mhz40),
    ];
    let mut request = Request::new(1, 0);
    (request.channel, request.width) = (Some(6), Some(Width::Mhz20));
    assert_eq!(kept(&replay(frames).round(&request).unwrap()), [(0, 1, 0), (0, 3, 0)]);
}

#[test]
fn a_full_round_leaves_the_rest_for_the_next() {
    let mut replay = replay((0..40_000).map(|tick| heard(tick, 1, 0)));
    let [full, rest] = [(); 2].map(|()| replay.round(&Request::new(60, 0)).unwrap());
    let bytes: usize = full.frames.iter().map(Frame::encoded_len).sum();
    assert!((MAX_ROUND_BYTES - 2000..=MAX_ROUND_BYTES).contains(&bytes));
    assert_eq!((full.end, full.frames.len() + rest.frames.len()), (End::Full, 40_000));
}

#[test]
fn damage_is_reported_after_the_frames_before_it() {
    let mut replay = Replay::new([Ok(heard(0, 1, 0)), Err(Error::Empty)].into_iter());
    assert_eq!(replay.round(&Request::new(1, 0)).unwrap().frames.len(), 1);
    assert!(!replay.is_used_up());
    assert!(replay.round(&Request::new(1, 0)).is_err());
    assert!(replay.is_used_up());
}

#[test]
fn a_silent_radio_ends_a_round_too() {
    let at = Duration::from_millis;
    let mut sampler = Sampler::new(&only(&[1], Request::new(1, 1)));
    assert_eq!((sampler.ended(at(999)), sampler.ended(at(1000))), (None, Some(End::Time)));
    assert_eq!(sampler.offer(at(100), &heard(0, 1, 0).1), None);
    assert_eq!((sampler.ended(at(101)), sampler.ended(at(120))), (None, Some(End::Quota)));
}

#[test]
fn a_busy_transmitters_wide_frames_leave_every_second_slot_to_its_beacons() {
    let sent = |tick: u64| {
        [0, 1].map(|antenna| {
            let (at, frame) = heard(10 * tick, 1, antenna);
            let band = Band::full(if tick % 10 == 7 { Width::Mhz20 } else { Width::Mhz40 });
            (at, Frame { link: Link { width: Width::Mhz40, band, ..frame.link }, ..frame })
        })
    };
    let mut sampler = Sampler::new(&Request::spread(1, 4));
    (0..100).flat_map(sent).for_each(|(at, frame)| assert_eq!(sampler.offer(at, &frame), None));
    let (bytes, round) = (sampler.bytes(), sampler.finish());
    let times = [70, 250, 570, 750].into_iter().flat_map(|millis| [(millis, 1, 0), (millis, 1, 1)]);
    assert_eq!(kept(&round), Vec::from_iter(times));
    assert_eq!(bytes, round.frames.iter().map(Frame::encoded_len).sum::<usize>());
}

#[test]
fn an_esp32s_two_fields_are_one_sample_and_its_two_frames_are_two() {
    let field = |millis, width| {
        let (at, frame) = heard(millis, 1, 0);
        (
            at,
            Frame { link: Link { chip: Chip::Esp32, width, band: Band::full(width), ..frame.link }, ..frame },
        )
    };
    for (apart, expected) in [(0, 2), (1, 1)] {
        let frames = [field(0, Width::Mhz20), field(apart, Width::Mhz40), field(5, Width::Mhz20)];
        assert_eq!(replay(frames).round(&Request::new(1, 1)).unwrap().frames.len(), expected);
    }
}
