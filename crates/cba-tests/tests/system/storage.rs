//! Storage that is damaged, deleted, older or newer.

use std::fs;

use cba_platform::{Platform, soft::SoftPlatform};
use cba_proto::tee::{Code, QueuedState};
use cba_tests::{Fault, Fleet};

use crate::NONCE;

#[test]
fn damaged_or_deleted_storage_is_mended_or_gives_an_error_and_no_new_owner() {
    let (fleet, other) = (Fleet::start(""), Fleet::start(""));
    let (mut device, foreign) = (fleet.enrolled_device("door"), other.invite("door"));
    let [state, copy, key] = ["state", "state-copy", "key-1"].map(|name| device.dir.join(name));
    for (victims, neighbour, is_fatal) in [
        (&[&state][..], &key, false),
        (&[&copy], &key, false),
        (&[&state, &copy], &key, true),
        (&[&key], &state, true),
    ] {
        let wholes: Vec<_> = victims.iter().map(|path| fs::read(path).unwrap()).collect();
        let mut changed = wholes[0].clone();
        changed[10] ^= 1;
        let swapped = fs::read(neighbour).unwrap();
        for content in [Some(changed), Some(wholes[0][..20].into()), Some(vec![]), Some(swapped), None] {
            for path in victims {
                content
                    .as_ref()
                    .map_or_else(|| fs::remove_file(path), |content| fs::write(path, content))
                    .unwrap();
            }
            match device.prove(&NONCE) {
                Err(failed) if is_fatal => failed.is(Code::CORRUPT_OBJECT, "secure storage is damaged"),
                result => assert!(result.is_ok() && !is_fatal, "{victims:?}: {result:?}"),
            }
            assert!(device.provision(&foreign).is_err());
            victims.iter().zip(&wholes).for_each(|(path, whole)| fs::write(path, whole).unwrap());
        }
        device.claims(&NONCE);
    }
}

#[test]
fn the_advice_on_damage_brings_the_device_back() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    for victims in [&["key-1"][..], &["state", "state-copy"]] {
        victims.iter().for_each(|name| fs::write(device.dir.join(name), "junk").unwrap());
        fleet.run(&format!("cba --tee soft:door prove {}", "1".repeat(32))).failed(2, "`cba forget --yes`");
        fleet.run("cba --tee soft:door forget").failed(2, "--yes");
        fleet.run("cba --tee soft:door forget --yes").done();
        device.provision(&fleet.invite("door --replace")).and_then(|()| device.enrol()).unwrap();
        device.claims(&NONCE);
    }
}

#[test]
fn the_queue_leaves_room_for_the_state_in_a_small_store() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --prove-seconds 10");
    for (kibibytes, seconds) in (70..110).step_by(8).zip([12, 10].iter().cycle()) {
        device.rig.limit_storage(kibibytes * 1024);
        fleet.move_to(0);
        fleet.stop_server();
        let mut results = (0..16).map(|nonce| device.prove(&[nonce; 16]).unwrap_err());
        let refused = results.find(|failed| failed.code != Code::COMMUNICATION).unwrap();
        refused.is(Code::STORAGE_NO_SPACE, "secure storage is full");
        let used: u64 =
            fs::read_dir(&device.dir).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum();
        assert!(kibibytes * 1024 - used > 30 * 1024, "{used} bytes of {kibibytes} KiB");

        fleet.start_server();
        fleet.operate(&format!("configure door --prove-seconds {seconds}"));
        device.flush().unwrap();
        assert_eq!(device.status().settings.unwrap().prove_seconds, *seconds);
        fleet.run("cba --tee soft:door queue clear").done();
    }
}

#[test]
fn a_damaged_or_swapped_measurement_fails_alone() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --prove-seconds 10");
    let platform = SoftPlatform::new(&device.dir).unwrap();
    for nonce in 0..3 {
        device.rig.fault_after(1, Fault::Fail);
        device.prove(&[nonce; 16]).unwrap_err().is(Code::COMMUNICATION, "is queued");
    }
    fs::write(device.dir.join("queued-0"), "junk").unwrap();
    platform.write("queued-1", &platform.read("queued-2", 1 << 20).unwrap().unwrap()).unwrap();
    device.flush().unwrap();
    assert_eq!(device.status().queue[2].state, QueuedState::Proved);
    for nonce in 0..2 {
        device.prove(&[nonce; 16]).unwrap_err().is(Code::CORRUPT_OBJECT, "damaged");
    }
}

#[test]
fn a_newer_version_is_refused_by_name_and_left_alone() {
    let fleet = Fleet::start("");
    let mut device = fleet.invited_device("door");
    let platform = SoftPlatform::new(&device.dir).unwrap();
    platform.write("state", &[4, 0, 0]).unwrap();
    device.enrol().unwrap_err().is(Code::STORAGE_NOT_AVAILABLE, "format version 4");
    device.provision(&fleet.invite("door")).unwrap_err().is(Code::STORAGE_NOT_AVAILABLE, "format version 4");
    assert_eq!(*platform.read("state", 3).unwrap().unwrap(), [4, 0, 0]);
}

#[cfg(unix)]
#[test]
fn only_the_owner_can_read_the_storage() {
    use std::os::unix::fs::PermissionsExt;
    let fleet = Fleet::start("");
    let dir = fleet.enrolled_device("door").dir;
    for path in [dir.join("state"), dir.join("key-1"), dir] {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{}", path.display());
    }
}
