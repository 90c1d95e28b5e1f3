//! The `cba` command, as a user types it.

use std::{fs, path::Path};

use cba_testkit::corpus;
use cba_tests::{Fleet, Running, own_address, recording, run, run_unheard};

fn walk_through(dir: &Path, enrol: &Path, here: &Path, elsewhere: &Path) {
    let run = |line: &str| run(dir, line);
    let save = |name: &str, line: &str| fs::write(dir.join(name), run(line).done()).unwrap();
    let replay = |capture: &Path| {
        fs::copy(capture, dir.join("replayed")).unwrap();
        Running::start(dir, "cba-sensor serve --dir N --replay replayed")
    };
    let sensor_address = own_address();
    save("pairing.txt", &format!("cba-sensor init --dir N --address {sensor_address}"));
    run(&format!("cba-server init --dir S --address {}", own_address())).done();
    let _server = Running::start(dir, "cba-server serve --dir S");
    save("invite.txt", "cba-server invite door-1 --dir S --sensor pairing.txt --assurance software");
    save("keys.pem", "cba-server keys --dir S");
    run("cba --tee soft:D enroll").failed(2, "run `cba provision`");
    run("cba --tee soft:D provision invite.txt").done();
    run("cba --tee soft:D enroll").failed(75, &format!("sensor at {sensor_address} refused the connection"));
    let sensor = replay(enrol);
    run("cba --tee soft:D enroll").done();
    run("cba --tee soft:D enroll").failed(0, "nothing changed: this device is already enrolled");
    drop(sensor);

    let nonce = run("cba --tee soft:D nonce").done();
    let sensor = replay(here);
    let proof = run(&format!("cba --tee soft:D prove {nonce}")).done();
    drop(sensor);
    run("cba --tee soft:P provision keys.pem").done();
    for verify in ["cba --tee soft:D verify", "cba --tee soft:P verify", "cba verify --keys keys.pem"] {
        let check = |nonce: &str, policy: &str| run(&format!("{verify} {nonce} {proof} {policy}"));
        assert!(check(&nonce, "--device door-1 --assurance software").done().starts_with("door-1 proved"));
        check(&nonce, "--device door-2 --assurance software").failed(1, "door-1");
        check(&nonce, "--device door-1").failed(1, "assurance");
        check(&"0".repeat(32), "--device door-1 --assurance software").failed(1, "signature");
    }

    let sensor = replay(elsewhere);
    run(&format!("cba --tee soft:D prove {nonce}")).failed(1, "does not match the enrolled place");
    assert!(run("cba --tee soft:D status").done().contains("last failure: the WiFi channel does not match"));
    drop(sensor);
    for seen in [here, enrol] {
        let _sensor = replay(seen);
        run(&format!("cba --tee soft:D prove {}", "7".repeat(32))).failed(1, "seen this recording before");
    }
}

#[test]
fn the_walk_through_works_on_simulated_captures() {
    let dir = tempfile::tempdir().unwrap();
    let [enrol, here, elsewhere] = [("enrol", 0), ("here", 0), ("elsewhere", 1)].map(|(name, place)| {
        let path = dir.path().join(name);
        recording(place).write(fs::File::create(&path).unwrap()).unwrap();
        path
    });
    walk_through(dir.path(), &enrol, &here, &elsewhere);
}

#[test]
fn corpus_the_walk_through_works_on_real_captures() {
    let Some(corpus) = corpus("csu") else { return };
    let [enrol, here, elsewhere] =
        ["204_1/early.pcap", "204_1/late.pcap", "204_2/late.pcap"].map(|name| corpus.join(name));
    walk_through(tempfile::tempdir().unwrap().path(), &enrol, &here, &elsewhere);
}

#[test]
fn a_queued_proof_exits_75_and_needs_consent() {
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.write("keys.pem", fleet.operate("keys"));
    fleet.stop_server();
    let nonce = "ab".repeat(16);
    fleet.run(&format!("cba --tee soft:door prove {nonce}")).failed(75, "is queued");
    let listed = fleet.run("cba --tee soft:door queue list").done();
    assert!(listed.starts_with(&nonce) && listed.ends_with("waiting"), "{listed}");
    fleet.run("cba --tee soft:door queue flush").failed(75, "refused the connection");
    fleet.start_server();
    assert!(fleet.run("cba --tee soft:door queue flush").done().ends_with("proved"));
    let proof = fleet.run(&format!("cba --tee soft:door prove {nonce}")).done();
    assert_eq!(fleet.run("cba --tee soft:door queue list").done(), "");
    for verify in ["cba --tee soft:door verify", "cba verify --keys keys.pem"] {
        let line = format!("{verify} {nonce} {proof} --device door --assurance software");
        fleet.run(&line).failed(1, "deferred");
        assert!(fleet.run(&format!("{line} --allow-deferred")).done().contains("deferred"));
    }
}

#[test]
fn an_invite_works_as_windows_saves_it() {
    let fleet = Fleet::start("");
    let saved = format!("\u{feff}Your invite:\r\n{}\r\n", fleet.invite("door").replace('\n', "\r\n"));
    fleet.write("invite.txt", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    fleet.run("cba --tee soft:D provision invite.txt").done();
    assert!(fleet.run("cba --tee soft:D status").done().starts_with("stage: invited\ndevice: door\n"));
}

#[test]
fn bad_input_exits_2_and_names_its_cause() {
    let fleet = Fleet::start("");
    let invite = fleet.invite("door");
    fleet.write("cut.txt", &invite[..invite.len() / 2]);
    fleet.write("empty.txt", "");
    fleet.write("huge.txt", [b'x'; 100_000]);
    let verify = format!("verify {} 01cb --device door", "0".repeat(32));
    for (arguments, cause) in [
        ("--tee soft:D provision missing.txt", "cannot read missing.txt"),
        ("--tee soft:D provision cut.txt", "cut or damaged"),
        ("--tee soft:D provision empty.txt", "an invite or a key set"),
        ("--tee soft:D provision huge.txt", "over the limit"),
        ("--tee soft:D provision pairing.txt", "neither an invite nor a key set"),
        ("--tee soft:D prove 1234", "32 hex digits"),
        ("--tee soft:pairing.txt/D status", "not a directory"),
        ("--tee hard nonce", "soft:DIR"),
        ("status", "lacks OP-TEE"),
        (&format!("--tee soft:D {verify}"), "not provisioned"),
        (&format!("{verify} --keys pairing.txt"), "BEGIN PUBLIC KEY"),
    ] {
        fleet.run(&format!("cba {arguments}")).failed(2, cause);
    }
}

#[test]
fn remarks_that_cannot_be_written_change_no_exit_status() {
    let mut fleet = Fleet::start("");
    fleet.write("invite.txt", fleet.invite("door --prove-seconds 10"));
    fleet.move_to(0);
    let unheard = |fleet: &Fleet, words: &str| run_unheard(fleet.dir(), &format!("cba --tee soft:D {words}"));
    for words in ["provision invite.txt", "enroll", "queue list"] {
        unheard(&fleet, words).done();
    }
    let prove = format!("prove {}", "1".repeat(32));
    fleet.stop_server();
    unheard(&fleet, &prove).exited(75);
    fleet.start_server();
    assert!(!unheard(&fleet, &prove).done().is_empty());
    unheard(&fleet, "forget --yes").done();
}

#[test]
fn an_enrolled_device_says_that_its_own_invite_changes_nothing() {
    let fleet = Fleet::start("");
    fleet.write("invite.txt", fleet.invite("door"));
    fleet.move_to(0);
    let told = ["provision invite.txt", "enroll", "provision invite.txt"]
        .map(|words| fleet.run(&format!("cba --tee soft:D {words}")).exited(0).1);
    assert!(told[0].contains("`cba enroll` next") && told[2].contains("stays enrolled as door"), "{told:?}");
}

#[test]
fn commands_at_once_take_turns() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    let dir = fleet.dir();
    std::thread::scope(|scope| {
        for digit in ["1", "2", "3", "4"] {
            scope.spawn(move || run(dir, &format!("cba --tee soft:door prove {}", digit.repeat(32))).done());
        }
    });
}

#[test]
fn status_dates_the_last_failure_and_drops_one_that_is_over() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --prove-seconds 20");
    let status = |fleet: &Fleet| fleet.run("cba --tee soft:door status").done();
    device.rig.set_date(1_800_000_000);
    fleet.move_to(1);
    device.prove(&[1; 16]).unwrap_err();
    device.flush().unwrap();
    assert!(status(&fleet).contains("last failure at: 2027-01-15T08:00:00Z\nlast failure: the WiFi channel"));
    fleet.move_to(0);
    device.heartbeat().unwrap();
    assert!(!status(&fleet).contains("last failure"));

    fleet.stop_server();
    device.flush().unwrap_err();
    assert!(status(&fleet).contains("last failure: server at"));
    fleet.start_server();
    device.flush().unwrap();
    assert!(!status(&fleet).contains("last failure"));

    fleet.operate("revoke door");
    device.flush().unwrap_err();
    device.provision(&fleet.operate("keys")).unwrap();
    assert!(status(&fleet).contains("ask the operator for a new invite"));
    device.provision(&fleet.invite("door --replace")).unwrap();
    assert!(!status(&fleet).contains("last failure"));
}
