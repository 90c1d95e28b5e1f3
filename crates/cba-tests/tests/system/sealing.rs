//! Secrets that open only in their place.

use std::fs;

use cba_ca::Client;
use cba_platform::Param;
use cba_proto::tee::{self, MAX_SECRET_LEN, SEAL_OVERHEAD};
use cba_tests::{Device, Fleet, Running};

use crate::NO_RATE_LIMIT;

const SECRET: &str = "the combination of the safe";
const UNSEAL: &str = "cba --tee soft:door unseal <sealed";

fn fleet_with_a_secret(configuration: &str) -> Fleet {
    let fleet = Fleet::start(configuration);
    fleet.enrolled_device("door");
    fleet.write("secret", SECRET);
    fleet.write("sealed", fleet.run("cba --tee soft:door seal <secret").done());
    fleet
}

#[track_caller]
fn opens(fleet: &Fleet) {
    assert_eq!(fleet.run(UNSEAL).exited(0).0, SECRET);
}

fn join_again(fleet: &Fleet) {
    fleet.run("cba --tee soft:door provision invite").done();
    fleet.run("cba --tee soft:door enroll").done();
}

fn call(device: &mut Device, command: u32, input: &[u8]) -> Option<Vec<u8>> {
    let params = [Param::input(input), Param::output(input.len() + SEAL_OVERHEAD)];
    Some(device.invoke(command, params).ok()?[1].written().into())
}

#[test]
fn a_moved_or_revoked_device_gets_nothing_and_each_try_is_audited() {
    let fleet = fleet_with_a_secret("");
    opens(&fleet);
    fleet.move_to(1);
    fleet.run(UNSEAL).failed(1, "does not match");
    fleet.operate("allow door --for 1h --reason refit");
    let (printed, told) = fleet.run(&format!("{UNSEAL} --json")).exited(1);
    assert!((printed + &told).contains(r#""mismatch""#));
    fleet.move_to(0);
    opens(&fleet);
    let audit = fleet.operate("audit");
    assert!(audit.matches("unseal").count() == 4 && !audit.contains(SECRET), "{audit}");
    fleet.operate("revoke door");
    fleet.run(&format!("{UNSEAL} --wait")).failed(1, "revoked");
    fleet.run("cba-server release door --reason lost --dir S").failed(2, "revoked");
}

#[test]
fn a_release_opens_one_devices_secrets_for_its_time_and_signs_nothing() {
    let fleet = fleet_with_a_secret(NO_RATE_LIMIT);
    fleet.enrolled_device("window");
    fleet.write("others", fleet.run("cba --tee soft:window seal <secret").done());
    fleet.move_to(1);
    fleet.operate("release door --reason repair");
    opens(&fleet);
    fleet.run("cba --tee soft:window unseal <others").failed(1, "does not match");
    fleet.run(&format!("cba --tee soft:door prove {}", "1".repeat(32))).failed(1, "does not match");
    fleet.operate("release door --end");
    fleet.run(UNSEAL).failed(1, "does not match");
    fleet.operate("release door --for 1s --reason repair");
    std::thread::sleep(std::time::Duration::from_secs(2));
    fleet.run(UNSEAL).failed(1, "does not match");
    fleet.run("cba-server release door --for 25h --reason long --dir S").failed(2, "24h");
}

#[test]
fn a_secret_outlives_enrolments_rotations_and_a_backup_that_is_older() {
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.operate("backup -o old.backup");
    fleet.write("secret", SECRET);
    fleet.write("sealed", fleet.run("cba --tee soft:door seal <secret").done());
    fleet.stop_server();
    fs::rename(fleet.dir().join("S"), fleet.dir().join("lost")).unwrap();
    fleet.operate("restore old.backup");
    fleet.start_server();
    fleet.run("cba --tee soft:door queue flush").done();
    fleet.run("cba-server delete door --dir S").failed(2, "--destroy-secrets");
    opens(&fleet);

    assert!(fleet.run("cba-server reset door --dir S").exited(0).1.contains("will open wherever"));
    fleet.move_to(2);
    fleet.run("cba --tee soft:door enroll").done();
    opens(&fleet);
    fleet.write("invite", fleet.invite("door --replace"));
    join_again(&fleet);
    opens(&fleet);
    for kind in ["signing", "tls", "ca", "place-ca"] {
        fleet.operate(&format!("rotate {kind} --overlap 0s"));
        opens(&fleet);
    }
}

#[test]
fn delete_and_forget_warn_first_and_then_destroy() {
    let fleet = fleet_with_a_secret("");
    fleet.run("cba-server delete door --dir S").failed(2, "--destroy-secrets");
    fleet.run("cba --tee soft:door forget --yes").failed(2, "--destroy-secrets");
    opens(&fleet);
    fleet.operate("delete door --destroy-secrets");
    fleet.write("invite", fleet.invite("door"));
    join_again(&fleet);
    fleet.run(UNSEAL).failed(1, "before the device was deleted");
    fleet.run("cba --tee soft:door forget --yes --destroy-secrets").done();
    fleet.run(UNSEAL).failed(1, "destroyed or lost");
}

#[test]
fn a_secret_outlives_damage_to_either_copy_of_its_key_and_to_the_identity() {
    let fleet = fleet_with_a_secret("");
    for object in ["sealing", "sealing-copy", "sealing"] {
        fleet.write(&format!("door/{object}"), "damaged");
        opens(&fleet);
    }
    fleet.write("door/key-1", "damaged");
    fleet.run(UNSEAL).failed(2, "cba forget --yes");
    fleet.run("cba --tee soft:door forget --yes").failed(2, "a new invite for its name without forgetting");
    fleet.write("invite", fleet.invite("door --replace"));
    join_again(&fleet);
    opens(&fleet);
}

#[test]
fn neither_another_device_nor_a_recording_nor_a_changed_byte_opens_one() {
    let fleet = Fleet::start(NO_RATE_LIMIT);
    let (mut other, mut door) = (fleet.enrolled_device("window"), fleet.enrolled_device("door"));
    let sealed = call(&mut door, tee::SEAL, SECRET.as_bytes()).unwrap();
    call(&mut other, tee::SEAL, b"its own").unwrap();
    assert_eq!(call(&mut other, tee::UNSEAL, &sealed), None);
    // The magic, the version, the owner, both points, the secret and the tag.
    for at in [0, 4, 5, 30, 100, SEAL_OVERHEAD - 16, sealed.len() - 1] {
        let mut changed = sealed.clone();
        changed[at] ^= 1;
        assert_eq!(call(&mut door, tee::UNSEAL, &changed), None, "{at}");
    }
    let before = door.rig.received().len();
    assert_eq!(call(&mut door, tee::UNSEAL, &sealed).unwrap(), SECRET.as_bytes());
    door.rig.play_back(door.rig.received().split_off(before));
    assert_eq!(call(&mut door, tee::UNSEAL, &sealed), None);
}

#[test]
fn the_library_takes_any_bytes_up_to_the_limit_and_text_as_windows_saves_it() {
    let fleet = Fleet::start("");
    let mut client = Client::soft(fleet.enrolled_device("door").dir).unwrap();
    let secret = Vec::from_iter((0..=255).cycle().take(MAX_SECRET_LEN + 1));
    for wrong in [&secret[..], &[]] {
        assert!(client.seal(wrong).unwrap_err().to_string().contains("1 byte to 64 KiB"));
    }
    let sealed = client.seal(&secret[1..]).unwrap();
    assert_eq!(*client.unseal(&sealed.replace('\n', "\r\n")).unwrap(), secret[1..]);
    for wrong in [&sealed[..999], &sealed.repeat(2)] {
        assert!(client.unseal(wrong).unwrap_err().to_string().contains("no sealed secret"));
    }
}

#[test]
fn waiting_outlasts_a_server_that_is_away_and_a_room_that_does_not_match() {
    let mut fleet = fleet_with_a_secret("");
    fleet.stop_server();
    fleet.run(UNSEAL).failed(75, "server at");
    fleet.run(&format!("{UNSEAL} --wait 1s")).failed(75, "server at");
    assert_eq!(fleet.run("cba --tee soft:door queue list").done(), "");
    fleet.move_to(1);
    let mut waiting = Running::spawn(fleet.dir(), &format!("{UNSEAL} --wait"));
    waiting.await_words("trying again: server at");
    fleet.start_server();
    waiting.await_words("does not match");
    fleet.move_to(0);
    waiting.await_words(SECRET);
}
