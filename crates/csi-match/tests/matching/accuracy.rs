//! The simulated error rates of docs/accuracy.md, with a calibration and the simulator's usual radios.

use std::sync::Arc;

use cba_proto::csi::{Chip, Width};
use csi_capture::sim::{RoomSize, Simulation};
use csi_match::{Enrolment, Strictness};

use crate::{enrol, finish, here, in_parallel, prove, record, session, try_calibrate};

const ROOMS: u32 = 10;

/// How many places enrolled, and the false accepts and false rejects at each strictness, when
/// every place of a room tries every template.
fn errors(room: Simulation, places: u32, seconds: u32) -> (u32, [[u32; 2]; 3]) {
    let calibration = Arc::new(try_calibrate(&record(room.walking().seed(77), 50)).unwrap());
    let enrol = |at| finish(Enrolment::new().calibrated(calibration.clone()), &record(room.place(at), 40));
    let templates: Vec<_> = (0..places).map(|at| enrol(at).map(Arc::new)).collect();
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
        let uncalibrated = finish(Enrolment::new(), &record(place.room_size(RoomSize::Large), 60)).unwrap();
        for (template, place) in
            [(enrol(place), place), (uncalibrated.into(), place.room_size(RoomSize::Large))]
        {
            let is_accepted =
                |&at: &u32| prove(&template, &record(place.place(at).seed(1), 14)).is_accepted();
            assert_eq!(Vec::from_iter((0..6).filter(is_accepted)), [0], "{chip} at {width:?}");
        }
    }
}
