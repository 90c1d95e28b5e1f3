//! Trying again does not pay, and costs an honest device only time.

use std::sync::Arc;

use cba_proto::csi::Frame;
use csi_match::{Session, Strictness, Template};

use crate::device::Device;
use crate::{here, in_parallel, record, rounds, try_install};

fn is_accepted(template: &Arc<Template>, frames: &[Frame], refusals: u32) -> bool {
    let mut session = Session::new(Arc::clone(template), Strictness::Standard, crate::NOW);
    session.set_refusals(refusals);
    rounds(frames, 2).any(|round| {
        session.add(round);
        session.end_round().is_some()
    });
    session.finish().is_accepted()
}

#[test]
fn few_moved_devices_get_through_in_a_thousand_places() {
    // Twenty devices in each room try the same places, each in an order of its own.
    let through = in_parallel(&Vec::from_iter(0..10), |&room| {
        let room = here().room(room).transmitters(1);
        let places: Vec<_> = (100..1100).map(|place| record(room.place(place).seed(1), 30)).collect();
        let templates = (0..).filter_map(|place| try_install(room.place(place), 40).ok().map(Arc::new));
        let tries = templates.take(20).zip(0..).map(|(template, device)| {
            let order = || places.iter().cycle().skip(50 * device).take(1000).zip(0..);
            let gets_through =
                |counted: u32| order().any(|(frames, tried)| is_accepted(&template, frames, counted * tried));
            [gets_through(1), device < 12 && gets_through(0)].map(u32::from)
        });
        tries.fold([0, 0], |sum, one| [sum[0] + one[0], sum[1] + one[1]])
    });
    let [counted, uncounted] = [0, 1].map(|kind| through.iter().map(|room| room[kind]).sum::<u32>());
    println!("{counted} of 200 got through, and {uncounted} of 120 whose refusals were not counted");
    assert!(counted <= 2 && uncounted > counted);
}

#[test]
fn an_honest_device_is_accepted_again_after_a_day_of_refusals() {
    let places =
        (0..12).zip([1, 3].into_iter().cycle()).map(|(room, count)| here().room(room).transmitters(count));
    let devices = places.filter_map(|place| Some((place, Device::new(try_install(place, 60).ok()?.into()))));
    let good: Vec<_> = devices.filter(|(_, device)| device.template.assessment().contains("good")).collect();
    assert!(good.len() >= 8);
    for (place, mut device) in good {
        // A day of heartbeats, and as many proofs as the default limit allows.
        device.refusals = 288 + 960;
        assert!((1..=2).any(|seed| device.heartbeat(place.seed(seed))), "{place:?}");
    }
}

#[test]
fn no_link_that_enrols_is_shut_out_by_a_day_of_refusals() {
    let places = (0..6).flat_map(|room| [11.0, 13.0, 16.0].map(|snr_db| (room, snr_db)));
    let waits = places.filter_map(|(room, snr_db)| {
        let place = here().transmitters(1).people(0).room(room).snr_db(snr_db);
        let enrolled = Device::new(try_install(place, 100).ok()?.into());
        let wait = |refusals, beats| {
            let mut device = Device { refusals, ..enrolled.clone() };
            (1..=beats).position(|seed| device.heartbeat(place.seed(seed)))
        };
        assert!(wait(1, 3).is_some(), "one refusal starts a run in room {room} at {snr_db} dB");
        Some(wait(288, 288).unwrap_or_else(|| panic!("room {room} at {snr_db} dB")))
    });
    let waits = Vec::from_iter(waits);
    println!("heartbeats until a weak link is back: {waits:?}");
    assert!(waits.len() >= 8 && waits.iter().any(|&beats| beats > 0));
}
