use cba_proto::csi::Frame;

use super::{room::distance, *};

/// The first transmitter's mean amplitudes, centred and scaled to unit length.
fn profile(simulation: Simulation) -> Vec<f64> {
    let frames: Vec<Frame> = simulation.transmitters(1).seconds(10).frames().collect();
    let link = frames[0].link;
    let total = |subcarrier| -> f64 {
        let values = frames.iter().map(|frame| frame.bins[link.width.position(subcarrier)]);
        values.map(|[re, im]| f64::from(re).hypot(im.into())).sum()
    };
    let totals: Vec<f64> = link.subcarriers().map(total).collect();
    let mean = totals.iter().sum::<f64>() / totals.len() as f64;
    let length = totals.iter().map(|total| (total - mean).powi(2)).sum::<f64>().sqrt();
    totals.iter().map(|total| (total - mean) / length).collect()
}

/// The correlation between a recording and a later, changed one, averaged over 20 rooms.
fn likeness(change: impl Fn(Simulation) -> Simulation) -> f64 {
    let in_room = |room| -> f64 {
        let first = Simulation::default().room(room);
        profile(first).iter().zip(profile(change(first.seed(1)))).map(|(a, b)| a * b).sum()
    };
    (0..20).map(in_room).sum::<f64>() / 20.0
}

#[test]
fn a_seed_repeats_its_recording_and_another_shares_no_frame() {
    let record = |seed| Simulation::default().seconds(2).seed(seed).frames().collect::<Vec<_>>();
    assert_eq!(record(1), record(1));
    assert!(record(1).iter().zip(record(2)).all(|(first, second)| first.bins != second.bins));
}

#[test]
fn the_channel_belongs_to_the_place() {
    assert!(likeness(|same| same) > 0.98);
    assert!(likeness(|same| same.moved(0.002, 0.0)) > 0.95);
    assert!(likeness(|same| same.moved(0.3, 0.0)) < 0.5);
    assert!(likeness(|same| same.place(1)) < 0.5);
    assert!(likeness(|same| same.room(99)) < 0.5);
}

#[test]
fn the_channel_drifts_with_the_days() {
    let [week, month, year] = [7, 30, 365].map(|day| likeness(|same| same.day(day)));
    assert!(week > 0.9 && week > month && month > year && year < 0.6, "{week} {month} {year}");
}

#[test]
fn people_disturb_the_channel() {
    assert!(likeness(|same| same.people(30)) < likeness(|same| same.people(0)));
}

#[test]
fn frames_are_consistent_in_order_and_as_many_as_asked() {
    for width in [Width::Mhz20, Width::Mhz40, Width::Mhz80] {
        let simulation = Simulation::default().width(width).seconds(3).rate(5.0).transmitters(4).antennas(2);
        let frames: Vec<Frame> = simulation.frames().collect();
        assert_eq!(frames.len(), 3 * 5 * 4 * 2);
        assert!(frames.iter().all(|frame| frame.is_consistent() && is_simulated(frame.link.transmitter)));
        assert!(frames.is_sorted_by_key(|frame| frame.millis));
        assert!(frames.chunks(2).all(|antennas| antennas[0].millis == antennas[1].millis));
    }
    assert_eq!(Simulation::default().seconds(0).frames().count(), 0);
}

#[test]
fn absurd_values_are_moved_to_their_limits() {
    let absurd =
        Simulation::default().position(f64::NAN, 1e9).transmitters(0).antennas(0).rate(f64::INFINITY);
    let limits = Simulation::default().position(0.0, FLOOR_METRES[1]).transmitters(1).rate(MAX_RATE);
    assert_eq!(absurd, limits);
}

#[test]
fn the_first_places_lie_apart_and_inside_a_room_of_any_size() {
    for (size, gap) in
        [(RoomSize::Small, 0.25), (RoomSize::Medium, 0.5), (RoomSize::Large, 0.5), (RoomSize::Open, 0.5)]
    {
        let place = |place| Simulation::default().room_size(size).place(place);
        for a in 0..20 {
            assert_eq!(place(a), Simulation::default().place(a).room_size(size));
            let sides = room::Room::new(a.into(), size, 0).size;
            assert!((0..2).all(|axis| (0.0..sides[axis]).contains(&place(a).position[axis])));
            assert!((0..a).all(|b| distance(place(a).position, place(b).position) >= gap), "{size:?} {a}");
        }
    }
}

/// The first link's amplitudes by rising subcarrier, without noise, people or the filters.
fn bare_amplitudes(simulation: Simulation) -> Vec<f64> {
    let frame = simulation.people(0).snr_db(80.0).frames().next().unwrap();
    let filter = filter::filter(None, &frame.link, 0);
    let amplitude = |subcarrier: i16| {
        let [re, im] = frame.bins[Width::Mhz20.position(subcarrier)];
        f64::from(re).hypot(im.into()) / filter[(subcarrier + 32) as usize].norm()
    };
    (-28..=28).map(|subcarrier| if subcarrier == 0 { f64::NAN } else { amplitude(subcarrier) }).collect()
}

/// How much amplitudes differ across so many subcarriers, as a share of their size, over 40 rooms.
fn change_across(subcarriers: usize, simulation: Simulation) -> f64 {
    let in_room = |room| {
        let amplitudes = bare_amplitudes(simulation.room(room));
        let pairs = amplitudes.iter().zip(&amplitudes[subcarriers..]).filter(|(a, b)| !(*a + *b).is_nan());
        let [change, size] =
            pairs.fold([0.0; 2], |[change, size], (a, b)| [change + (a - b).abs(), size + a + b]);
        change / size
    };
    (0..40).map(in_room).sum::<f64>() / 40.0
}

#[test]
fn a_larger_room_varies_faster_with_frequency() {
    let [small, medium, large] = [RoomSize::Small, RoomSize::Medium, RoomSize::Large]
        .map(|size| change_across(2, Simulation::default().room_size(size)));
    assert!(2.0 * small < medium && 1.3 * medium < large, "{small} {medium} {large}");
}

#[test]
fn cyclic_delays_make_a_ripple_of_their_period() {
    let small = Simulation::default().room_size(RoomSize::Small);
    // A delay of 200 ns turns once in 16 subcarriers.
    for (antennas, ht_field, period) in [(2, false, 16), (2, true, 8), (3, true, 16), (4, true, 16)] {
        let router = small.transmit_antennas(antennas).ht_field(ht_field);
        let [half, whole] = [period / 2, period].map(|subcarriers| change_across(subcarriers, router));
        assert!(half > 1.3 * whole, "{antennas} antennas, HT {ht_field}: {half} {whole}");
    }
    for antennas in 2..=4 {
        assert!(change_across(2, small.transmit_antennas(antennas)) > 2.0 * change_across(2, small));
    }
}

#[test]
fn a_router_with_several_antennas_keeps_its_channel() {
    let router = Simulation::default().transmit_antennas(3);
    let alike: f64 = profile(router).iter().zip(profile(router.seed(1))).map(|(a, b)| a * b).sum();
    assert!(alike > 0.98, "{alike}");
}

#[test]
fn occupants_disturb_the_channel_more_than_people() {
    let [people, occupants] = [likeness(|same| same.people(3)), likeness(|same| same.occupants(3))];
    assert!(occupants < people - 0.05 && occupants > 0.5, "{occupants} {people}");
}

#[test]
fn a_transmitter_keeps_its_address_and_channel_whichever_others_are_heard() {
    let quiet = Simulation::default().people(0).snr_db(80.0).seconds(1).rate(1.0);
    let all: Vec<Frame> = quiet.transmitters(MAX_TRANSMITTERS).frames().collect();
    let chosen: Vec<Frame> = quiet.hearing([200, 3, 1, 3]).frames().collect();
    assert_eq!(chosen.len(), 3);
    for (frame, index) in chosen.iter().zip([1, 3, 200]) {
        let [heard, expected] = [frame, &all[index]].map(|frame| {
            let amplitudes = frame.bins.iter().map(|&[re, im]| [f64::from(re).hypot(im.into()) as i16, 0]);
            Frame { bins: amplitudes.collect(), ..*frame }
        });
        assert_eq!(heard.link, expected.link);
        assert!(alignment(&heard, &expected) > 0.9999);
    }
    assert_eq!(quiet.hearing([]), quiet.transmitters(1));
}

#[test]
fn the_open_is_flatter_than_any_room() {
    let [open, small] = [RoomSize::Open, RoomSize::Small]
        .map(|size| change_across(16, Simulation::default().room_size(size)));
    assert!(4.0 * open < small, "{open} {small}");
}

#[test]
fn a_carrier_keeps_a_slow_pace_and_covers_the_floor() {
    for seed in 0..20 {
        let mut carrier = carrier::Carrier::new(FLOOR_METRES, Random::new(&[seed]));
        let steps = Vec::from_iter((0..240).map(|quarter| carrier.walk_until(f64::from(quarter) / 4.0)));
        let strides = steps.windows(2).map(|two| distance(two[0].receiver, two[1].receiver));
        assert!(strides.clone().all(|metres| metres <= 0.2) && strides.sum::<f64>() > 20.0);
        assert!(steps.iter().any(|step| distance(step.receiver, steps[0].receiver) > 2.0));
        for step in steps {
            assert!(distance(step.receiver, step.body) < 0.4);
            assert!((0..2).all(|axis| (0.0..FLOOR_METRES[axis]).contains(&step.body[axis])));
        }
    }
}

/// The power of a 20 MHz frame's guard band, as a share of its used subcarriers'.
fn noise_share(frame: &Frame) -> f64 {
    let power = |bins: &[[i16; 2]]| {
        bins.as_flattened().iter().map(|&part| f64::from(part).powi(2)).sum::<f64>() / bins.len() as f64
    };
    power(&frame.bins[29..36]) / power(&[&frame.bins[1..29], &frame.bins[36..]].concat())
}

#[test]
fn a_walk_passes_other_places_and_is_noisier_where_it_is_weaker() {
    // One frame, since the mean over a walk is the radios' filter.
    assert!(likeness(|same| same.walking().rate(0.1)) < 0.5);
    let sizes = [RoomSize::Small, RoomSize::Medium, RoomSize::Large, RoomSize::Open];
    for (size, steered) in sizes.into_iter().zip([0.0, 0.5, 0.0, 0.0]) {
        let walk = Simulation::default().room_size(size).walking().transmitters(1).seconds(60).rate(4.0);
        let walk = walk.transmit_antennas(2).beamformed(steered);
        let mut frames = Vec::from_iter(walk.frames());
        assert_eq!(frames, Vec::from_iter(walk.frames()));
        frames.sort_by_key(|frame| frame.rssi);
        let [weak, strong] =
            [&frames[..40], &frames[200..]].map(|frames| frames.iter().map(noise_share).sum::<f64>());
        assert!(weak > 2.0 * strong, "{size:?}: {weak} {strong}");
    }
}

#[test]
fn bursts_drown_their_share_of_the_frames_and_leave_the_others() {
    let clear = Simulation::default().transmitters(1).seconds(300);
    let pairs = clear.frames().zip(clear.bursts(0.15).frames());
    let hit = Vec::from_iter(pairs.filter(|(clear, heard)| clear != heard).map(|(_, heard)| heard));
    assert!((350..550).contains(&hit.len()), "{} of 3000", hit.len());
    assert!(hit.iter().all(|frame| noise_share(frame) > 0.03));
    assert!(clear.frames().all(|frame| noise_share(&frame) < 0.01));
}

#[test]
fn unkind_radios_make_other_places_in_the_open_look_alike() {
    let alike = |first: Simulation, second: Simulation| -> f64 {
        profile(first).iter().zip(profile(second)).map(|(a, b)| a * b).sum()
    };
    let mean = |change: &dyn Fn(Simulation) -> Simulation| {
        let fields = (0..20).map(|seed| Simulation::default().room_size(RoomSize::Open).radios(seed));
        fields.map(|field| alike(field, change(field.room(1).place(1).seed(1)))).sum::<f64>() / 20.0
    };
    let [same_radios, other_radios] = [mean(&|same| same), mean(&|same| same.radios(99))];
    assert!(same_radios > 0.95 && other_radios < 0.7, "{same_radios} {other_radios}");
}

#[test]
fn unkind_radios_are_lopsided_and_bent_and_differ_by_transmitter() {
    let link = Simulation::default().frames().next().unwrap().link;
    let count = |is_so: &dyn Fn(&[_], &[_]) -> bool| {
        let of = |seed, transmitter| filter::filter(Some(seed), &link, transmitter);
        (0..200).filter(|&seed| is_so(&of(seed, 0), &of(seed, 1))).count()
    };
    let db = |ratio: num_complex::Complex64| 20.0 * ratio.norm().log10();
    // Subcarrier 0 is at 32. The bounds are those of real ESP32s and a Raspberry Pi.
    assert!(count(&|gains, _| db(gains[6] / gains[58]).abs() > 4.7) > 50);
    assert!(count(&|gains, _| (gains[6] * gains[58] / (gains[26] * gains[38])).arg().abs() > 1.0) > 30);
    assert!(count(&|gains, _| db(gains[31] / gains[26]) < -6.0) > 30);
    assert!(
        count(&|first, second| (6..32).chain(33..59).any(|at| db(first[at] / second[at]).abs() > 1.0)) > 180
    );
}

#[test]
fn chanspecs_are_broadcoms() {
    let known = [(6, 20, 0x1006), (36, 20, 0xd024), (36, 40, 0xd826), (36, 80, 0xe02a), (157, 80, 0xe29b)];
    for (channel, mhz, expected) in known {
        assert_eq!(chanspec(channel, Width::from_mhz(mhz).unwrap()), Some(expected));
    }
    for (channel, width) in [(0, Width::Mhz20), (6, Width::Mhz80), (38, Width::Mhz20), (255, Width::Mhz40)] {
        assert_eq!(chanspec(channel, width), None);
    }
}

#[test]
fn what_no_hardware_records_is_not_written() {
    let refusal = |simulation: Simulation| simulation.write(std::io::sink()).unwrap_err();
    let pi = Simulation::default();
    assert!(matches!(refusal(pi.chip(Chip::Intel5300).width(Width::Mhz80)), WriteError::TooWide { .. }));
    assert!(matches!(refusal(pi.antennas(2)), WriteError::TooManyAntennas { .. }));
    assert!(matches!(refusal(pi.channel(6).width(Width::Mhz80)), WriteError::NoSuchChannel { .. }));
}

/// The cosine of the angle between two frames' values, which no change of scale alters.
fn alignment(first: &Frame, second: &Frame) -> f64 {
    let dot = |a: &Frame, b: &Frame| -> f64 {
        let positions = a.link.subcarriers().map(|subcarrier| a.link.width.position(subcarrier));
        positions
            .flat_map(|at| [0, 1].map(|part| f64::from(a.bins[at][part]) * f64::from(b.bins[at][part])))
            .sum()
    };
    dot(first, second) / (dot(first, first) * dot(second, second)).sqrt()
}

#[test]
fn every_written_format_reads_back_as_it_was_simulated() {
    let chips =
        [Chip::Bcm43455c0, Chip::Bcm4339, Chip::Bcm4358, Chip::Bcm4366c0, Chip::Esp32, Chip::Intel5300];
    let widths = [Width::Mhz20, Width::Mhz40, Width::Mhz80];
    let all =
        chips.into_iter().flat_map(|chip| widths.map(|width| Simulation::default().chip(chip).width(width)));
    let all = all.flat_map(|simulation| (1..=4).map(move |count| simulation.antennas(count).seconds(2)));
    let writable: Vec<Simulation> = all.filter(|simulation| simulation.check().is_ok()).collect();
    assert_eq!(writable.len(), 3 + 3 + 6 + 12 + 2 + 6);

    for simulation in writable {
        let mut file = Vec::new();
        assert_eq!(simulation.write(&mut file).unwrap(), 60);
        let mut reader = crate::Reader::new(&file[..]).unwrap();
        let mut read: Vec<Frame> = reader.by_ref().map(|timed| timed.unwrap().1).collect();
        let has_two_fields = (simulation.chip, simulation.width) == (Chip::Esp32, Width::Mhz40);
        let legacy = read.extract_if(.., |frame| frame.link.width < simulation.width).count();
        assert_eq!(legacy, if has_two_fields { 60 } else { 0 });
        let mut made: Vec<Frame> = simulation.ht_field(has_two_fields).frames().collect();
        if has_two_fields {
            // A line has the time of its legacy field.
            made.iter_mut()
                .zip(simulation.width(Width::Mhz20).frames())
                .for_each(|(ht, legacy)| ht.millis = legacy.millis);
        }
        assert_eq!((read.len(), reader.warnings()), (made.len(), vec![]), "{simulation:?}");
        for (read, frame) in read.iter().zip(&made) {
            assert_eq!((read.link, read.millis), (frame.link, frame.millis - made[0].millis));
            assert!(alignment(read, frame) > 0.999, "{simulation:?}");
        }
    }
}
