//! Radios whose own filters could pass for a room. These print the figures of docs/accuracy.md.

use std::sync::Arc;

use csi_capture::sim::{RoomSize, Simulation};
use csi_match::{Enrolment, Template};

use crate::{finish, here, in_parallel, prove, record, try_calibrate};

const OTHER_PLACES: u32 = 10;
const SITES: [RoomSize; 3] = [RoomSize::Small, RoomSize::Large, RoomSize::Open];

fn enrol(site: Simulation, is_calibrated: bool) -> Option<Arc<Template>> {
    let mut enrolment = Enrolment::new();
    if is_calibrated {
        enrolment = enrolment.calibrated(try_calibrate(&record(site.walking().seed(9), 50)).ok()?.into());
    }
    finish(enrolment, &record(site, 30)).ok().map(Arc::new)
}

/// The FAR and the FRR in per cent, over so many draws of radios and a room. A refused enrolment is a false reject.
fn rates(name: &str, kind: Simulation, is_calibrated: bool, draws: u64) -> [f64; 2] {
    let errors = in_parallel(&Vec::from_iter(0..draws), |&draw| {
        let site = kind.room(draw).radios(draw);
        let Some(template) = enrol(site, is_calibrated) else { return [0, 1] };
        let accepts = |place: u32| prove(&template, &record(site.place(place).seed(1), 10)).is_accepted();
        [(1..=OTHER_PLACES).filter(|&place| accepts(place)).count() as u64, (!accepts(0)).into()]
    });
    let [accepts, rejects] = [0, 1].map(|kind| errors.iter().map(|draw| draw[kind]).sum::<u64>());
    let (tried, worst) = (draws * u64::from(OTHER_PLACES), errors.iter().map(|draw| draw[0]).max().unwrap());
    println!(
        "{name}, calibrated {is_calibrated}: FAR {accepts} of {tried}, at most {worst} in a draw; FRR {rejects} of {draws}"
    );
    [100.0 * accepts as f64 / tried as f64, 100.0 * rejects as f64 / draws as f64]
}

fn filters_are_not_taken_for_the_room(transmitters: u8) {
    for (size, is_calibrated) in SITES.into_iter().flat_map(|size| [(size, false), (size, true)]) {
        let name = format!("{transmitters} transmitters, {size:?}");
        let [far, frr] = rates(&name, here().room_size(size).transmitters(transmitters), is_calibrated, 200);
        assert!(far <= 0.3, "{name}: {far}%");
        let most_refused = match (size, is_calibrated, transmitters) {
            (RoomSize::Large, true, _) => 2.0,
            (RoomSize::Large, false, 3) | (RoomSize::Small, true, 3) => 10.0,
            (RoomSize::Small, true, _) => 30.0,
            _ => 100.0,
        };
        assert!(frr <= most_refused, "{name}: refusing everyone proves nothing");
    }
}

#[test]
fn the_filters_of_one_transmitter_are_not_taken_for_the_room() {
    filters_are_not_taken_for_the_room(1);
}

#[test]
fn the_filters_of_three_transmitters_are_not_taken_for_the_room() {
    filters_are_not_taken_for_the_room(3);
}

#[test]
fn beams_are_not_taken_for_the_room() {
    for is_calibrated in [false, true] {
        let of_router = |size, antennas| {
            let kind = here().transmitters(1).room_size(size).transmit_antennas(antennas).beamformed(0.6);
            rates(&format!("beams of {antennas} antennas, {size:?}"), kind, is_calibrated, 40)[0]
        };
        let fars =
            SITES.map(|size| [2, 3, 4].map(|antennas| of_router(size, antennas)).iter().sum::<f64>() / 3.0);
        assert!(fars[0].max(fars[1]) <= 0.1 && fars[2] <= 0.3, "calibrated {is_calibrated}: {fars:?}");
    }
}

#[test]
fn a_calibration_of_other_radios_lets_no_other_places_in() {
    let accepts = in_parallel(&Vec::from_iter(0..100), |&draw| {
        let site = here().transmitters(1).room_size(RoomSize::Small).room(draw).radios(draw);
        let walk = try_calibrate(&record(site.radios(draw + 1000).walking(), 50)).ok()?;
        let enrolled = finish(Enrolment::new().calibrated(walk.into()), &record(site, 30));
        let template = enrolled
            .inspect_err(|unfit| assert!(unfit.to_string().contains("calibrate"), "{unfit}"))
            .map(Arc::new);
        let accepts = |&place: &u32| {
            template.as_ref().is_ok_and(|one| prove(one, &record(site.place(place), 10)).is_accepted())
        };
        Some((1..=OTHER_PLACES).filter(accepts).count())
    });
    let accepts = Vec::from_iter(accepts.into_iter().flatten());
    let (accepted, tried) = (accepts.iter().sum::<usize>(), accepts.len() * OTHER_PLACES as usize);
    println!("other radios: FAR {accepted} of {tried}");
    assert!(tried >= 600 && 1000 * accepted <= 3 * tried, "{accepts:?}");
}

#[test]
fn cyclic_delays_are_not_taken_for_the_room() {
    let routers = [(2, false), (3, false), (4, false), (2, true), (3, true), (4, true)];
    for (size, is_calibrated) in SITES.into_iter().flat_map(|size| [(size, false), (size, true)]) {
        let of_router = |(antennas, ht_field)| {
            let kind = here().transmitters(1).room_size(size).transmit_antennas(antennas).ht_field(ht_field);
            rates(&format!("{antennas} antennas, HT {ht_field}, {size:?}"), kind, is_calibrated, 30)[0]
        };
        let far = routers.map(of_router).iter().sum::<f64>() / routers.len() as f64;
        assert!(far <= 0.3, "{size:?}, calibrated {is_calibrated}: {far}%");
    }
}
