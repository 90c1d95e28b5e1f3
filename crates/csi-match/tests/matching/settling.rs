use cba_proto::csi::Frame;
use csi_capture::sim::{RoomSize, Simulation};
use csi_match::{Template, Unfit};

use crate::device::{DAY, Device, HOUR};
use crate::{calibrated, changed, finish, here, in_parallel, prove, record, try_enrol};

/// To a link, a place 10 cm away is as foreign as a room that someone has changed beyond recognition.
fn other_state(place: Simulation) -> Simulation {
    place.moved(0.1, 0.0)
}

#[test]
fn nothing_is_taught_without_the_operators_word() {
    let mut device = Device::enrol(here());
    assert!(!device.heartbeat(other_state(here()).seed(1)));
    assert_eq!(device.writes, 0);
}

#[test]
fn a_theft_during_settling_gains_nothing() {
    for (room, count) in (0..8).flat_map(|room| [(room, 1), (room, 3)]) {
        let place = here().room(room).transmitters(count);
        let mut device = Device::enrol(place);
        // The second is as strong as the enrolled place.
        for thief in [place.place(1), other_state(place)] {
            assert!((2..12).all(|seed| !device.settle(thief.seed(seed))), "room {room}");
            assert!(device.template.unconfirmed_since().is_some() && !device.would_accept(thief.seed(50)));

            // Nor does it help to bring the device back, at once or later.
            for pause in [0, 30 * DAY] {
                (device.now, device.refusals) = (device.now + pause, 0);
                assert!(device.settle(place.seed(51)) && device.heartbeat(place.seed(52)), "room {room}");
                assert!(!device.would_accept(thief.seed(53)), "room {room}");
            }
        }
    }
}

#[test]
fn candidates_change_no_score() {
    let (place, mut device) = (here().transmitters(1), Device::enrol(here().transmitters(1)));
    let scores = |device: &Device| {
        [place, place.moved(0.01, 0.0), other_state(place)]
            .map(|at| prove(&device.template, &record(at.seed(9), 4)).score)
    };
    let before = scores(&device);
    (1..20).for_each(|seed| _ = device.settle(other_state(place).occupants(2).seed(seed)));
    assert!(device.writes > 0);
    assert_eq!(scores(&device), before);
}

#[test]
fn what_the_radios_could_have_caused_is_never_learnt() {
    let place = here().transmitters(1).room_size(RoomSize::Large);
    let enrolled = (0..).find_map(|room| try_enrol(&record(place.room(room), 60)).ok()).unwrap();
    let (mut device, field) = (Device::new(enrolled.into()), place.room_size(RoomSize::Open));
    (1..10).for_each(|seed| _ = device.settle(field.seed(seed)));
    device.confirm();
    assert!((0..10).all(|at| !device.would_accept(field.place(at))));
}

#[test]
fn a_settling_that_came_to_nothing_does_not_stop_later_learning() {
    let place = here().transmitters(1).snr_db(17.0);
    let mut device = Device::enrol(place);
    (0..288).for_each(|seed| _ = device.settle(place.place(1).seed(seed)));
    (device.now, device.refusals) = (device.now + 2 * DAY, 0);
    for day in 1..60 {
        device.now += DAY;
        (0..3).for_each(|seed| _ = device.heartbeat(place.day(day).seed(seed)));
    }
    assert!(device.would_accept(place.day(60)) && !Device::enrol(place).would_accept(place.day(60)));
}

#[test]
fn only_the_operator_makes_candidates_count() {
    for place in [here(), here().transmitters(1)] {
        // People sat still during the enrolment, and never sit like that again.
        let mut device = Device::enrol(other_state(place));
        let first = device.now;
        assert_eq!(device.template.unconfirmed_since(), None);
        for seed in 1..=3 * 24 {
            device.settle(place.seed(seed));
            device.now += HOUR;
        }
        device.now += 30 * DAY;
        assert!(!device.would_accept(place.seed(100)));
        assert_eq!(device.template.unconfirmed_since(), Some(first));

        // Nor does a match of the old arrangement confirm them.
        device.refusals = 0;
        assert!(device.heartbeat(other_state(place).seed(1)));
        assert!(!device.would_accept(place.seed(100)));

        let with = |template: Template| Device { template: template.into(), ..device.clone() };
        let (confirmed, cleared) = (device.template.confirmed(), device.template.without_unconfirmed());
        assert_eq!([&confirmed, &cleared].map(Template::unconfirmed_since), [None; 2]);
        assert!(!with(cleared.confirmed()).would_accept(place.seed(100)));
        let confirmed = with(confirmed);
        assert!(
            confirmed.would_accept(place.seed(100)) && confirmed.would_accept(other_state(place).seed(2))
        );
        assert!(!confirmed.would_accept(place.place(1)));
    }
}

#[test]
fn a_confirmed_settling_rescues_enrolments_among_people_who_sat_still() {
    let rooms = in_parallel(&Vec::from_iter(10..26), |&room| {
        let place = here().room(room).transmitters(1);
        let mut device = Device::enrol_to_settle(place.occupants(6).seed(1));
        for seed in 2..60 {
            device.settle(
                if seed < 48 { place.occupants(1 + (seed % 4) as u8) } else { place.people(0) }.seed(seed),
            );
        }
        device.now += 2 * DAY;
        let confirmed = Device { template: device.template.confirmed().into(), ..device.clone() };
        let works = |device: &Device| device.would_accept(place.people(0).seed(100));
        assert!(works(&device) || device.template.unconfirmed_since().is_some(), "room {room} is silent");
        let others = (1..=100).filter(|&other| confirmed.would_accept(place.place(other))).count();
        [works(&device).into(), works(&confirmed).into(), others]
    });
    let [alone, confirmed, others] = [0, 1, 2].map(|kind| rooms.iter().map(|room| room[kind]).sum::<usize>());
    println!(
        "of 16 rooms, {alone} work by themselves and {confirmed} once confirmed; {others} of 1600 others pass"
    );
    assert!(alone < confirmed && confirmed >= 15 && others <= 8);
}

#[test]
fn settling_makes_a_room_with_people_usable() {
    let rooms = in_parallel(&Vec::from_iter(0..10), |&room| {
        let place = here().room(room).transmitters(1);
        let busy = |seed: u64| place.occupants(1 + (seed % 8) as u8).seed(seed);
        let mut device = Device::enrol_to_settle(place.people(0));
        let refusals =
            |device: &Device| (1000..1040).filter(|&seed| !device.would_accept(busy(seed))).count();
        let before = refusals(&device);
        (1..=100).for_each(|seed| _ = device.settle(busy(seed)));
        device.confirm();
        device.now += 2 * DAY;
        [
            before,
            refusals(&device),
            (1..=200).filter(|&other| device.would_accept(busy(other.into()).place(other))).count(),
        ]
    });
    let [before, after, impostors] = [0, 1, 2].map(|kind| rooms.iter().map(|room| room[kind]).sum::<usize>());
    println!(
        "of 400 proofs, {before} refused before settling and {after} after; {impostors} of 2000 other places accepted"
    );
    assert!(2 * after < before && after <= 70 && impostors <= 10);
}

#[test]
fn a_link_too_restless_to_enrol_can_settle() {
    // Everyone in the crowd is somewhere else every two seconds.
    let crowded = |place: Simulation| -> Vec<Frame> {
        let moment = |at: u32| {
            changed(record(place.occupants(50).seed(at.into()), 2), |frame| frame.millis += 2000 * at)
        };
        (0..50).flat_map(moment).collect()
    };
    let rooms = (0..16).map(|room| here().room(room).transmitters(1));
    let restless =
        rooms.filter(|&place| finish(calibrated(place), &crowded(place)).err() == Some(Unfit::Unstable));
    let is_usable = |place: Simulation| {
        let mut enrolment = calibrated(place).settling();
        enrolment.add(&crowded(place));
        let mut device = Device::new(enrolment.finish().ok()?.into());
        let accepts = |device: &Device| {
            (100..120).filter(|&seed| device.would_accept(place.occupants(2).seed(seed))).count()
        };
        let before = accepts(&device);
        (1..=48).for_each(|seed| _ = device.settle(place.occupants(seed as u8 % 4).seed(seed)));
        device.confirm();
        device.now += 2 * DAY;
        Some((before, accepts(&device)))
    };
    let usable: Vec<_> = restless.filter_map(is_usable).collect();
    println!("{usable:?}");
    assert!(usable.iter().any(|&(before, _)| before <= 5) && usable.iter().all(|&(_, after)| after >= 16));
}
