//! `init`, `pair`, `serve --replay`, `doctor` and the options of `record`.

use std::{
    fs::{self, File},
    path::Path,
};

use cba_proto::{
    csi::Chip,
    pairing::Pairing,
    sensor::{Fault, Reply, Request},
    text::Block,
};
use csi_capture::sim::Simulation;

use crate::{
    assert_says,
    bridge::{Bridge, assert_closed, everything},
    process::Site,
};

const STATE: &str = "sensor/sensor.json";

fn site_with_capture() -> Site {
    let site = Site::new();
    site.save("here.pcap", Simulation::default().seconds(4));
    site
}

#[test]
fn a_second_init_changes_nothing() {
    let site = Site::new();
    let before = fs::read(site.path(STATE)).unwrap();
    let again = site.run("init --dir sensor --address 127.0.0.1:0");
    assert_eq!((again.status, again.stdout.as_str()), (2, ""));
    assert_says(&again.stderr, "already holds a sensor");
    assert_eq!(fs::read(site.path(STATE)).unwrap(), before);
}

#[cfg(unix)]
#[test]
fn only_the_owner_reads_the_folder_and_it_holds_no_secret() {
    use std::os::unix::fs::PermissionsExt;
    let site = site_with_capture();
    let mode = |name| fs::metadata(site.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("sensor"), mode(STATE)), (0o700, 0o600));
    let stored = fs::read_to_string(site.path(STATE)).unwrap();
    assert_says(&stored, &hex::encode(site.pairing.secret.digest()));
    assert!(!stored.contains(&hex::encode(cba_proto::wire::encode(&site.pairing.secret).unwrap())));

    fs::set_permissions(site.path(STATE), PermissionsExt::from_mode(0o644)).unwrap();
    assert_says(&site.run("doctor --dir sensor --replay here.pcap").stdout, "FAIL others can read its key");
    site.serve("--replay here.pcap").await_log("chmod 600");
}

#[test]
fn a_new_pairing_cuts_off_the_old_one_in_a_running_sensor() {
    let site = site_with_capture();
    let sensor = site.serve("--replay here.pcap");
    let mut old = sensor.bridge();
    old.record(everything(1)).unwrap();

    let new = Pairing::from_text(&site.run("pair --dir sensor --address localhost:7444").stdout).unwrap();
    assert_eq!(new.sensor.key, site.pairing.sensor.key);
    assert_eq!(new.sensor.address.to_string(), "localhost:7444");
    assert_eq!(old.ask(Request::Check), Reply::Refused(Fault::NotPaired));
    assert_closed(old.0);
    assert_eq!(Bridge::greet(sensor.address, &site.pairing).err(), Some(Fault::NotPaired));
    assert!(!Bridge::greet(sensor.address, &new).unwrap().record(everything(1)).unwrap().1.is_empty());
}

#[test]
fn revoking_cuts_off_one_device_in_a_running_sensor() {
    let site = site_with_capture();
    let sensor = site.serve("--replay here.pcap");
    let greet = |holder| Bridge::greet_as(holder, sensor.address, &site.pairing);
    let [mut stolen, mut successor] =
        ["gate/0000000a7d72", "gate/0000000b7f74"].map(|holder| greet(holder).unwrap());
    assert_says(&site.run("revoke gate --dir sensor").stderr, "as in door-1/1a2b3c4d8c28");
    assert_says(&site.run("revoke gate/0000000a7d72 --dir sensor").stderr, "gate/0000000a7d72 is revoked");
    assert_says(&site.run("revoke gate/0000000a7d72 --dir sensor").stderr, "was already revoked");
    assert_eq!(stolen.ask(Request::Check), Reply::Refused(Fault::Revoked));
    assert_eq!(greet("gate/0000000a7d72").err(), Some(Fault::Revoked));
    assert!(!successor.record(everything(1)).unwrap().1.is_empty());
    assert_says(&site.run("revoke gate/0000000a7d72 --undo --dir sensor").stderr, "is no longer revoked");
    assert!(greet("gate/0000000a7d72").is_ok());
}

#[test]
fn a_folder_of_each_version_still_serves_its_pairing() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    for (version, fault) in [("v1", None), ("v2", Some(Fault::Revoked))] {
        let mut site = site_with_capture();
        fs::write(site.path(STATE), fs::read(fixtures.join(version).join("sensor.json")).unwrap()).unwrap();
        site.pairing =
            Pairing::from_text(&fs::read_to_string(fixtures.join("v1/pairing.txt")).unwrap()).unwrap();
        let sensor = site.serve("--listen 127.0.0.1:0 --replay here.pcap");
        assert!(!sensor.bridge().record(everything(1)).unwrap().1.is_empty());
        assert_eq!(Bridge::greet_as("gone/000000019a03", sensor.address, &site.pairing).err(), fault);
    }
}

#[test]
fn a_newer_or_damaged_folder_is_refused_and_left_as_it_is() {
    let site = site_with_capture();
    let good = fs::read_to_string(site.path(STATE)).unwrap();
    for (content, message) in [
        (r#"{"version": 3, "keys": []}"#, "has format version 3"),
        (&good[..good.len() / 2], "is damaged"),
        (&good.replace("BEGIN", "BEGUN"), "its key cannot be read"),
    ] {
        fs::write(site.path(STATE), content).unwrap();
        for line in ["pair --dir sensor", "serve --dir sensor --replay here.pcap"] {
            let output = site.run(line);
            assert_eq!(output.status, 2);
            assert_says(&output.stderr, message);
        }
        assert_eq!(fs::read_to_string(site.path(STATE)).unwrap(), content);
    }
}

#[test]
fn bad_input_fails_at_the_start() {
    let site = site_with_capture();
    fs::write(site.path("notes.txt"), "no measurements here\n").unwrap();
    for (line, message) in [
        ("serve --dir sensor --replay notes.txt", "cannot replay notes.txt: no CSI found"),
        ("serve --dir sensor --replay absent.pcap", "cannot replay absent.pcap"),
        ("serve --dir sensor --replay -", "the capture is empty"),
        ("serve --dir absent --replay here.pcap", "absent holds no sensor"),
        ("serve --dir sensor", "no source is named"),
        ("serve --dir sensor --replay here.pcap --esp32 port", "cannot be used with"),
        ("serve --dir sensor --replay here.pcap --channel 6", "cannot be used with"),
        ("serve --dir sensor --esp32 port --reset-after 3601", "0..=3600"),
        ("record -o new.pcap", "no radio is named"),
        ("record -o new.pcap --replay here.pcap", "no radio is named"),
        ("record -o new.pcap --esp32 port --seconds 1801", "1..=1800"),
        ("record -o - --esp32 port", "name a file"),
        ("init --dir other --address 7444", "HOST:PORT"),
    ] {
        let output = site.run(line);
        assert_eq!(output.status, 2, "{line}");
        assert_says(&output.stderr, message);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_worth_another_try() {
    let dir = tempfile::tempdir().unwrap();
    let in_namespace = |script: &str| {
        let script = format!("mount -t tmpfs -o size=4k none \"$1\"; echo >\"$1\"/filler; {script}");
        let mut unshare = std::process::Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-ec", &script, env!("CARGO_BIN_EXE_cba-sensor")]);
        unshare.arg(dir.path()).output()
    };
    if !in_namespace("true").is_ok_and(|output| output.status.success()) {
        return cba_testkit::skip("this user cannot mount a small file system");
    }
    let output = in_namespace(r#"exec "$0" init --dir "$1"/sensor --address 127.0.0.1:7444"#).unwrap();
    assert_says(&String::from_utf8_lossy(&output.stderr), "No space left");
    assert_eq!(output.status.code(), Some(75));
}

#[test]
fn a_restart_takes_the_same_port_at_once() {
    let site = site_with_capture();
    let first = site.serve("--replay here.pcap");
    let (mut bridge, address) = (first.bridge(), first.address);
    let (_, frames) = bridge.record(everything(1)).unwrap();

    let options = format!("--listen {address} --replay here.pcap");
    let second = site.run(&format!("serve --dir sensor {options}"));
    assert_says(&second.stderr, "stop the sensor");
    assert_eq!(second.status, 75, "the unit must try again");
    drop(first);
    assert_eq!(site.serve(&options).bridge().record(everything(1)).unwrap().1, frames);
}

#[test]
fn a_cut_capture_on_standard_input_gives_its_whole_frames_and_a_warning() {
    let site = site_with_capture();
    let bytes = fs::read(site.path("here.pcap")).unwrap();
    fs::write(site.path("cut.pcap"), &bytes[..bytes.len() - 100]).unwrap();
    let sensor = site.serve_from("--replay -", File::open(site.path("cut.pcap")).unwrap().into());
    let (summary, _) = sensor.bridge().record(everything(10)).unwrap();
    assert_eq!((summary.frames, summary.exhausted), (4 * 10 * 3 - 1, true));
    sensor.await_log("read 119 whole frames");
}

#[test]
fn damage_within_a_capture_reaches_the_bridge_with_its_cause() {
    let site = site_with_capture();
    let bytes = [fs::read(site.path("here.pcap")).unwrap(), vec![0x55; 1000]].concat();
    fs::write(site.path("damaged.pcap"), bytes).unwrap();
    let sensor = site.serve("--replay damaged.pcap");
    let mut bridge = sensor.bridge();
    assert_eq!(bridge.record(everything(10)).unwrap().0.frames, 120);
    assert_says(&bridge.record(everything(10)).unwrap_err().to_string(), "the file is damaged from here on");
}

#[test]
fn the_doctor_passes_a_good_replay_and_names_all_that_is_missing() {
    let site = site_with_capture();
    let good = site.run("doctor --dir sensor --replay here.pcap");
    assert_eq!(good.status, 0, "{}", good.stdout);
    assert_says(&good.stdout, "ok   transmitters heard in 4 s: 3");
    assert!(!good.stdout.contains("note"), "{}", good.stdout);

    let bare = site.run("doctor");
    assert_eq!(bare.status, 1);
    assert_says(&bare.stdout, "FAIL no folder is named");
    assert_says(&bare.stdout, "FAIL no source is named");
}

#[test]
fn the_doctor_calls_few_links_weak_and_says_how_to_get_more() {
    let site = Site::new();
    let finds = |file: &str, parts: [&str; 3]| {
        let report = site.run(&format!("doctor --dir sensor --replay {file}"));
        assert_eq!(report.status, 0, "{}", report.stdout);
        parts.iter().for_each(|part| assert_says(&report.stdout, part));
    };
    let (short, esp32) =
        (Simulation::default().seconds(4), Simulation::default().seconds(4).chip(Chip::Esp32));
    site.save("one.pcap", short.transmitters(1));
    finds("one.pcap", ["weak transmitters heard in 4 s: 1", "one link is weak", "5 GHz"]);
    site.save("two.csv", esp32.transmitters(2));
    finds("two.csv", ["weak transmitters heard in 4 s: 2", "two links", "csi_send"]);

    // Two of the three send only once.
    site.save("three.csv", esp32);
    let lines = fs::read_to_string(site.path("three.csv")).unwrap();
    let kept = lines.lines().enumerate().filter(|(at, line)| *at <= 3 || line.contains(":4D:00:01,"));
    fs::write(site.path("strays.csv"), String::from_iter(kept.flat_map(|(_, line)| [line, "\n"]))).unwrap();
    finds("strays.csv", ["weak transmitters heard in 4 s: 3", "one link is weak", "csi_send"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_recording_overwrites_nothing_and_checks_its_file_before_the_radio() {
    let site = site_with_capture();
    let before = fs::read(site.path("here.pcap")).unwrap();
    std::os::unix::fs::symlink("absent.pcap", site.path("link.pcap")).unwrap();
    for (file, message) in [
        ("here.pcap", "here.pcap exists already"),
        ("link.pcap", "link.pcap exists already"),
        ("absent/new.pcap", "cannot write absent/new.pcap"),
    ] {
        let output = site.run(&format!("record -o {file} --esp32 port"));
        assert_eq!(output.status, 2);
        assert_says(&output.stderr, message);
    }
    assert_eq!(fs::read(site.path("here.pcap")).unwrap(), before);
}

#[test]
fn the_manual_is_written() {
    let site = Site::new();
    assert_eq!(site.run("manual out").status, 0);
    assert_says(&fs::read_to_string(site.path("out/man1/cba-sensor-serve.1")).unwrap(), "nexmon");
}
