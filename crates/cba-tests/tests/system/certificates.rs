//! The files that `cba watch --certificate` keeps.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    process::Command,
};

use cba_tests::{Fleet, PROGRAM_VARIABLE, Running};
use serde_json::Value;

const WATCH: &str = "cba --tee soft:door watch --certificate place.crt --key place.key";

fn script(fleet: &Fleet, name: &str, text: &str) {
    fleet.write(name, format!("#!/bin/sh\n{text}\n"));
    fs::set_permissions(fleet.dir().join(name), Permissions::from_mode(0o755)).unwrap();
}

fn openssl(fleet: &Fleet, line: &str) -> String {
    let output = Command::new("openssl").args(line.split(' ')).current_dir(fleet.dir()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_key_is_made_once_and_each_renewal_replaces_the_certificate_and_runs_the_command() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    let (read, about) = (
        |name| fs::read_to_string(fleet.dir().join(name)).unwrap(),
        |name| fs::metadata(fleet.dir().join(name)).unwrap(),
    );
    script(&fleet, "hook", "cat place.crt >>renewals; echo chatter");
    let (printed, told) = fleet.run(&format!("{WATCH} --count 1 --exec ./hook")).exited(0);
    assert!(
        printed.lines().count() == 1
            && printed.contains("accepted; the certificate is good until")
            && told == "chatter\n"
    );
    assert_eq!(["place.key", "place.crt"].map(|name| about(name).mode() & 0o777), [0o600, 0o644]);
    let (key, first) = (read("place.key"), read("place.crt"));

    // A reader that has the old file open goes on seeing all of it, and a link and a mode stay.
    fs::rename(fleet.dir().join("place.crt"), fleet.dir().join("real.crt")).unwrap();
    fs::hard_link(fleet.dir().join("real.crt"), fleet.dir().join("held")).unwrap();
    fs::set_permissions(fleet.dir().join("real.crt"), Permissions::from_mode(0o640)).unwrap();
    symlink("real.crt", fleet.dir().join("place.crt")).unwrap();
    fleet.run(&format!("{WATCH} --count 1 --exec ./hook")).done();
    assert_eq!(
        (read("place.key"), read("held"), about("real.crt").mode() & 0o777),
        (key, first.clone(), 0o640)
    );
    assert!(read("real.crt") != first && read("renewals") == first + &read("real.crt"));

    fleet.move_to(1);
    fleet.run(&format!("{WATCH} --count 1 --exec ./hook")).exited(1);
    assert_eq!(read("renewals").matches("BEGIN").count(), 2);
}

#[test]
fn a_certificate_that_is_mounted_alone_is_refused_with_the_remedy_that_works() {
    let in_namespace = |script: &str| {
        let mut unshare = Command::new("unshare");
        unshare.args([
            "--map-root-user",
            "--mount",
            "sh",
            "-ec",
            script,
            env!("CARGO_BIN_EXE_cba-test-program"),
        ]);
        unshare
    };
    if !in_namespace("true").output().is_ok_and(|output| output.status.success()) {
        return cba_testkit::skip("this user cannot mount a file");
    }
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    let watch_after = |mounts: &str| {
        let script = format!(
            r#"mkdir -p outside inside; touch outside/place.crt inside/place.crt; {mounts}
               exec "$0" --tee soft:door watch --count 1 --certificate inside/place.crt --key place.key"#
        );
        let output =
            in_namespace(&script).env(PROGRAM_VARIABLE, "cba").current_dir(fleet.dir()).output().unwrap();
        (output.status.code(), String::from_utf8(output.stderr).unwrap())
    };
    let stored = || fs::read_to_string(fleet.dir().join("outside/place.crt")).unwrap();

    // A container's own folders are often read-only too, which is not what the user must mend.
    for folder in ["true", "mount --bind -o ro inside inside"] {
        let (status, told) =
            watch_after(&format!("{folder}; mount --bind outside/place.crt inside/place.crt"));
        assert!(status == Some(2) && told.contains("mount the folder that holds it"), "{status:?} {told}");
        assert_eq!(stored(), "");
    }
    assert_eq!(watch_after("mount --bind outside inside"), (Some(0), String::new()));
    assert!(stored().contains("BEGIN CERTIFICATE"));
}

#[test]
fn a_short_certificate_hastens_the_heartbeats_and_a_failing_command_does_not_end_them() {
    let fleet = Fleet::start("place_certificate_lifetime = '3s'\n");
    fleet.enrolled_device("door");
    let (printed, _) = fleet.run(&format!("{WATCH} --every 24h --count 2 --exec false")).exited(75);
    assert_eq!(
        printed.matches("the certificate is renewed, but the command of --exec failed").count(),
        2,
        "{printed}"
    );

    script(&fleet, "hang", "echo hanging; sleep 1000");
    let mut watch = Running::spawn(fleet.dir(), &format!("{WATCH} --exec ./hang"));
    watch.await_words("hanging");
    assert_eq!(watch.terminate(), Some(0));
}

#[test]
fn keys_of_openssl_are_taken_and_no_slip_costs_a_file() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    for make in ["ecparam -genkey -name prime256v1", "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256"]
    {
        let key = openssl(&fleet, make);
        fleet.write("place.key", &key);
        let public = openssl(&fleet, "pkey -in place.key -pubout");
        fleet.write("place.key", format!("\u{feff}{}", key.replace('\n', " \r\n")));
        fleet.run(&format!("{WATCH} --count 1")).done();
        assert_eq!(openssl(&fleet, "x509 -in place.crt -noout -pubkey"), public);
    }
    fleet.write("other.key", openssl(&fleet, "genpkey -algorithm ed25519"));
    fleet.write("ca.pem", fleet.run("cba-server keys --place-ca --dir S").done());
    fleet.write("chain.pem", fs::read(fleet.dir().join("place.crt")).unwrap().repeat(2));
    let contents = || {
        ["ca.pem", "chain.pem", "place.crt", "place.key", "other.key", "pairing.txt"]
            .map(|name| fs::read(fleet.dir().join(name)).unwrap())
    };
    let before = contents();
    for (options, cause) in [
        ("--certificate place.key --key place.crt", "would be replaced"),
        ("--certificate pairing.txt --key place.key", "would be replaced"),
        ("--certificate ca.pem --key place.key", "would be replaced"),
        ("--certificate chain.pem --key place.key", "would be replaced"),
        ("--certificate new/ --key place.key", "directory"),
        ("--certificate S --key place.key", "would be replaced"),
        ("--certificate new --key ./new", "a file each"),
        ("--certificate place.crt --key other.key", "no P-256 private key"),
        ("--certificate nowhere/place.crt --key place.key", "its folder exists"),
        ("--certificate place.crt", "--key"),
        ("--exec true", "--certificate"),
    ] {
        fleet.run(&format!("cba --tee soft:door watch {options}")).failed(2, cause);
    }
    assert_eq!(contents(), before);
}

/// Runs one heartbeat with the server's clock and the device's off by so much, such as `-3h`. Gives its line.
fn heartbeat_with_clocks(fleet: &mut Fleet, server: &str, device: &str, status: i32) -> Value {
    let library = cba_testkit::faketime().unwrap();
    let clock =
        |offset| format!("LD_PRELOAD={} FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME={offset}", library.display());
    fleet.stop_server();
    let _server = Running::start(fleet.dir(), &format!("{} cba-server serve --dir S", clock(server)));
    script(fleet, "hook", "echo >>renewals");
    let (line, _) =
        fleet.run(&format!("{} {WATCH} --json --count 1 --exec ./hook", clock(device))).exited(status);
    serde_json::from_str(&line).unwrap()
}

fn certificate_and_renewals(fleet: &Fleet) -> (String, usize) {
    let read = |name| fs::read_to_string(fleet.dir().join(name)).unwrap();
    (read("place.crt"), read("renewals").len())
}

#[test]
fn a_server_with_a_wrong_clock_does_not_cost_a_valid_certificate() {
    let Some(_) = cba_testkit::faketime() else { return };
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door");
    heartbeat_with_clocks(&mut fleet, "+0", "+0", 0);
    let good = certificate_and_renewals(&fleet);
    for (offset, hours_ahead) in [("-3h", -3), ("-58m", -1), ("+365d", 365 * 24)] {
        let line = heartbeat_with_clocks(&mut fleet, offset, "+0", 75);
        assert!(line["error"] == "wrong_clock" && line["certificate_stored"] == false, "{line}");
        assert_eq!(certificate_and_renewals(&fleet), good, "{offset}");

        let message = line["message"].as_str().unwrap();
        let seconds_after = |words| {
            let time = humantime::parse_rfc3339(&message.split_once(words).unwrap().1[..20]).unwrap();
            time.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs_f64()
        };
        let ahead = seconds_after("the server's says about ") - seconds_after("this device's ");
        assert!(
            (ahead / 3600.0).round() == f64::from(hours_ahead) && message.contains("Set the wrong clock"),
            "{message}"
        );
    }
    heartbeat_with_clocks(&mut fleet, "+0", "+0", 0);
    assert_ne!(certificate_and_renewals(&fleet).0, good.0);
}

#[test]
fn a_device_with_a_wrong_clock_and_no_usable_certificate_takes_the_new_one() {
    let Some(_) = cba_testkit::faketime() else { return };
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.write("ca.pem", fleet.operate("keys --place-ca"));
    let mut last = String::new();
    let unset = format!("-{}", std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - 60);
    // The first two are a clock that was never set.
    for (renewals, (offset, status)) in
        (1..).zip([(&unset[..], 0), (&unset[..], 0), ("-3h", 75), ("+3h", 75)])
    {
        let line = heartbeat_with_clocks(&mut fleet, "+0", offset, status);
        assert!(
            status == 0 || (line["error"] == "wrong_clock" && line["certificate_stored"] == true),
            "{line}"
        );
        let stored = certificate_and_renewals(&fleet);
        assert!(stored.0 != last && stored.1 == renewals, "{offset}");
        openssl(&fleet, "verify -CAfile ca.pem place.crt");
        last = stored.0;
    }
    // The stored certificate is valid by this device's clock, but its key is gone.
    fs::remove_file(fleet.dir().join("place.key")).unwrap();
    assert_eq!(heartbeat_with_clocks(&mut fleet, "+3h", "+0", 75)["certificate_stored"], true);
    assert_ne!(certificate_and_renewals(&fleet).0, last);
}

#[test]
fn a_certificate_from_a_clock_that_is_a_little_ahead_is_stored_once_it_is_valid() {
    let Some(_) = cba_testkit::faketime() else { return };
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.write("ca.pem", fleet.operate("keys --place-ca"));
    heartbeat_with_clocks(&mut fleet, "+0", "+0", 0);
    heartbeat_with_clocks(&mut fleet, "+63", "+0", 0);
    assert_eq!(certificate_and_renewals(&fleet).1, 2);
    openssl(&fleet, "verify -CAfile ca.pem place.crt");
}
