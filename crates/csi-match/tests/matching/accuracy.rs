//! The simulated error rates of docs/accuracy.md. No constant was set on these rooms.

use std::sync::Arc;

use cba_proto::csi::{Chip, Width};
use csi_capture::sim::{RoomSize, Simulation};
use csi_match::Strictness;

use crate::{enrol, here, in_parallel, prove, record, session, try_enrol};

const ROOMS: u32 = 10;

/// How many places enrolled, and the false accepts and false rejects at each strictness, when
/// every place of a room tries every template.
fn errors(room: Simulation, places: u32, seconds: u32) -> (u32, [[u32; 2]; 3]) {
    let templates: Vec<_> =
        (0..places).map(|at| try_enrol(&record(room.place(at), 100)).map(Arc::new)).collect();
    let mut errors = [[0; 2]; 3];
    for at in 0..places {
        let frames = record(room.place(at).seed(1), seconds);
        for (template, enrolled) in templates.iter().zip(0..) {
            for (strictness, errors) in Strictness::ALL.into_iter().zip(&mut errors) {
                let is_genuine = enrolled == at;
                let accepts = |template| session(template, &frames, strictness).finish().is_accepted();
                errors[usize::from(is_genuine)] +=
                    u32::from(template.as_ref().is_ok_and(accepts) != is_genuine);
            }
        }
    }
    (templates.iter().flatten().count() as u32, errors)
}

/// Prints the errors over all rooms, and returns the standard level's FAR and FRR in per cent.
fn rates(name: &str, kind: Simulation, places: u32, seconds: u32) -> (f64, f64) {
    let rooms =
        in_parallel(&Vec::from_iter(0..ROOMS), |&room| errors(kind.room(room.into()), places, seconds));
    // A place that was refused enrolment has no template that an impostor could try.
    let (genuine, impostor) = (ROOMS * places, rooms.iter().map(|room| room.0).sum::<u32>() * (places - 1));
    let [_, standard, _] = Strictness::ALL.map(|level| {
        let [accepts, rejects] =
            [0, 1].map(|kind| rooms.iter().map(|room| room.1[level as usize][kind]).sum::<u32>());
        println!("{name}, {level}: FAR {accepts} of {impostor}, FRR {rejects} of {genuine}");
        (100.0 * f64::from(accepts) / f64::from(impostor), 100.0 * f64::from(rejects) / f64::from(genuine))
    });
    standard
}

#[test]
fn three_simulated_transmitters_decide_within_five_seconds() {
    // Only two whole rounds end within 5 s.
    let (far, frr) = rates("three transmitters", here(), 60, 4);
    assert!(far <= 0.01 && frr <= 1.0, "{far}% and {frr}%");
}

#[test]
fn one_steady_simulated_transmitter_is_a_single_look() {
    let (far, frr) = rates("one transmitter", here().transmitters(1), 20, 100);
    assert!(far <= 0.5 && frr <= 2.0, "{far}% and {frr}%");
}

#[test]
fn cyclic_delays_are_no_evidence_of_the_room() {
    let routers = [(2, false), (3, false), (4, false), (2, true), (3, true), (4, true)];
    let mut worst = 0.0_f64;
    for (size, (antennas, ht_field)) in
        [RoomSize::Small, RoomSize::Large].into_iter().flat_map(|size| routers.map(|router| (size, router)))
    {
        let kind = here().transmitters(1).room_size(size).transmit_antennas(antennas).ht_field(ht_field);
        let name =
            format!("{size:?} room, {antennas} antennas, {} field", if ht_field { "HT" } else { "legacy" });
        let (far, frr) = rates(&name, kind, 14, 30);
        // In a small room, about half of the lone links have too little margin to be enrolled.
        assert!(
            frr <= if size == RoomSize::Small { 60.0 } else { 2.0 },
            "{name}: refusing everyone proves nothing"
        );
        worst = worst.max(far);
    }
    assert!(worst <= 0.3, "{worst}%");
}

#[test]
fn a_filter_that_ripples_is_no_evidence_of_a_small_room() {
    let (far, _) = rates("small room", here().transmitters(1).room_size(RoomSize::Small), 14, 30);
    assert!(far <= 0.5, "{far}%");
}

#[test]
fn every_chip_and_bandwidth_tells_places_apart() {
    let radios = [
        (Chip::Bcm43455c0, Width::Mhz20, 1),
        (Chip::Bcm4339, Width::Mhz40, 1),
        (Chip::Bcm4358, Width::Mhz80, 2),
        (Chip::Bcm4366c0, Width::Mhz80, 4),
        (Chip::Esp32, Width::Mhz20, 1),
        (Chip::Intel5300, Width::Mhz20, 3),
        (Chip::Intel5300, Width::Mhz40, 3),
    ];
    for (chip, width, antennas) in radios {
        let place = here().chip(chip).width(width).antennas(antennas);
        let template = enrol(place);
        let accepted: Vec<u32> = (0..6)
            .filter(|&at| prove(&template, &record(place.place(at).seed(1), 14)).is_accepted())
            .collect();
        assert_eq!(accepted, [0], "{chip} at {width:?}");
    }
}
