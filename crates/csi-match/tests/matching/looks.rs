//! Wide frames beside narrow ones: an ESP32's HT field, and frames that are steered at someone else.

use std::sync::Arc;

use cba_proto::csi::{Chip, Frame, Width};
use csi_capture::sim::{RoomSize, Simulation};

use crate::{calibrated_on, enrol, finish, here, in_parallel, prove, record};

const ROOMS: [u64; 8] = [0, 1, 2, 3, 4, 5, 6, 7];
const PLACES: u32 = 6;

/// False accepts of 240, and false rejects of 48. A refused enrolment is a false reject.
fn errors(
    kind: Simulation,
    enrolled: impl Fn(Simulation) -> Vec<Frame> + Sync,
    heard: impl Fn(Simulation) -> Vec<Frame> + Sync,
) -> (usize, usize) {
    let of_room = |&room: &u64| {
        let at = |place: u32, seed: u64| kind.room(room).place(place).seed(seed + u64::from(place));
        let probes = Vec::from_iter((0..PLACES).map(|place| heard(at(place, 1).seconds(20))));
        let walk = enrolled(at(0, 77).walking().seconds(50));
        let (mut accepts, mut rejects) = (0, 0);
        for place in 0..PLACES {
            let template =
                finish(calibrated_on(walk.clone()), &enrolled(at(place, 100).seconds(60))).map(Arc::new);
            for (probe, frames) in (0..).zip(&probes) {
                let is_accepted =
                    template.as_ref().is_ok_and(|template| prove(template, frames).is_accepted());
                accepts += usize::from(probe != place && is_accepted);
                rejects += usize::from(probe == place && !is_accepted);
            }
        }
        (accepts, rejects)
    };
    in_parallel(&ROOMS, of_room).into_iter().fold((0, 0), |sum, room| (sum.0 + room.0, sum.1 + room.1))
}

fn narrow(simulation: Simulation) -> Vec<Frame> {
    simulation.frames().collect()
}

/// As [`narrow`], with wide frames of which this share is steered.
fn with_wide(width: Width, steered: f64) -> impl Fn(Simulation) -> Vec<Frame> + Sync {
    move |simulation| {
        let wide = simulation.width(width).ht_field(true).beamformed(steered);
        let mut frames = Vec::from_iter(simulation.frames().chain(wide.frames()));
        frames.sort_by_key(|frame| frame.millis);
        frames
    }
}

#[test]
fn the_ht_field_helps_in_small_rooms() {
    let kind = here().chip(Chip::Esp32).transmitters(1).transmit_antennas(2).room_size(RoomSize::Small);
    let both = with_wide(Width::Mhz40, 0.0);
    let [legacy, whole] = [errors(kind, narrow, narrow), errors(kind, &both, &both)];
    println!("false accepts and rejects: legacy field {legacy:?}, with the HT field {whole:?}");
    assert!(whole.0 <= 1 && whole.1 < legacy.1, "{legacy:?} {whole:?}");
}

#[test]
fn steered_frames_cost_nothing_beside_plain_ones() {
    let kind = here().channel(36).transmitters(1).transmit_antennas(3);
    let plain = errors(kind, narrow, narrow);
    for (enrolling, proving) in [(0.0, 1.0), (0.5, 0.5), (1.0, 1.0), (1.0, 0.0)] {
        let found = errors(kind, with_wide(Width::Mhz80, enrolling), with_wide(Width::Mhz80, proving));
        println!("steered {enrolling} and then {proving}: {found:?}; without wide frames {plain:?}");
        assert!(found.0 <= plain.0 + 1 && found.1 <= plain.1, "{enrolling} {proving}: {found:?} {plain:?}");
    }
}

#[test]
fn templates_and_sensors_with_and_without_the_ht_field_work_together() {
    let place = here().chip(Chip::Esp32).transmitters(1);
    let both = with_wide(Width::Mhz40, 0.0);
    let old = enrol(place);
    assert!(prove(&old, &both(place.seed(1).seconds(20))).is_accepted());
    let new =
        Arc::new(finish(calibrated_on(both(place.walking().seconds(50))), &both(place.seconds(60))).unwrap());
    assert!(prove(&new, &record(place.seed(1), 20)).is_accepted());
}
