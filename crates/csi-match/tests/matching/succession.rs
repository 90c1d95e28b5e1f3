//! Access points are replaced.

use csi_capture::sim::{RoomSize, Simulation, transmitter};

use crate::device::{DAY, Device, HOUR};
use crate::here;

/// Sends a heartbeat every hour, and returns how many were refused.
pub(crate) fn live(device: &mut Device, place: Simulation, days: u64) -> usize {
    let start = device.now;
    let is_refused = |&hour: &u64| {
        device.now = start + hour * HOUR;
        !device.heartbeat(place.seed(device.now))
    };
    (0..24 * days).filter(is_refused).count()
}

pub(crate) fn active(device: &Device) -> Vec<u8> {
    (0..20).filter(|&index| device.template.transmitters().contains(&transmitter(index))).collect()
}

#[test]
fn all_three_are_replaced_one_at_a_time() {
    for room in 0..3 {
        let place = here().room(room).room_size(RoomSize::Large);
        let mut device = Device::enrol(place);
        // The new ones have no calibration, so only those with strong echoes are taken.
        for gone in 1..=3 {
            for day in 7 * u32::from(gone - 1)..7 * u32::from(gone) {
                assert_eq!(
                    live(&mut device, place.hearing(gone..12).day(day), 1),
                    0,
                    "room {room}, day {day}"
                );
            }
            assert!(matches!(active(&device)[..], [first, _, _] if first >= gone), "room {room}");
        }
        assert!((1..20).all(|other| !device.would_accept(place.hearing(3..12).place(other))));
    }
}

#[test]
fn a_moved_device_takes_up_nothing_and_drops_nothing() {
    let mut device = Device::enrol(here());
    assert_eq!(live(&mut device, here().place(1).hearing([0, 3, 4, 5]), 10), 240);
    assert_eq!(device.writes, 0);
}

#[test]
fn radios_left_beside_a_device_get_no_say() {
    let mut device = Device::enrol(here());
    live(&mut device, here().transmitters(8), 10);
    assert_eq!(active(&device), [0, 1, 2]);
    assert!(!device.would_accept(here().hearing(3..8)));
}

#[test]
fn a_visitor_does_not_replace_a_transmitter_that_has_gone() {
    let mut device = Device::enrol(here());
    live(&mut device, here().hearing([0, 1]), 4);
    assert_eq!(active(&device), [0, 1]);
    live(&mut device, here().hearing([0, 1, 7]), 2);
    live(&mut device, here().hearing([0, 1]), 4);
    assert_eq!(active(&device), [0, 1]);

    live(&mut device, here().hearing([0, 1, 7]), 4);
    assert_eq!(active(&device), [0, 1, 7], "one that stays does");
}

#[test]
fn a_transmitter_outlasts_a_weekend_off_and_a_device_that_was_off() {
    let mut device = Device::enrol(here());
    live(&mut device, here().hearing([0, 1]), 2);
    device.now += 30 * DAY;
    assert!(device.heartbeat(here().hearing([0, 1]).seed(1)));
    assert_eq!(active(&device), [0, 1, 2]);
}
