//! A live ESP32, played by a pseudo-terminal.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    thread,
    time::Duration,
};

use cba_proto::{
    csi::Chip,
    sensor::{Capture, Fault},
};
use csi_capture::sim::Simulation;
use rustix::{
    fs::OFlags,
    pty::{self, OpenptFlags},
};

use crate::{
    Background, assert_all_from, assert_says, bridge::everything, corpus, eventually, process::Site, recorded,
};

/// What a board prints after a reset: noise from its ROM's other speed, then coloured log lines.
const BOOT: &[u8] =
    b"\xfe\x00\x83\xe0ets Jul 29 2019\r\nrst:0x1 (POWERON_RESET)\r\n\x1b[0;32mI (29) boot: go\x1b[0m\r\n";

/// A board behind the link `port`, as udev would make one.
struct Board(File);

impl Board {
    fn plug_in(site: &Site) -> Self {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::unlockpt(&master).unwrap();
        rustix::fs::fcntl_setfl(&master, OFlags::NONBLOCK).unwrap();
        symlink(pty::ptsname(&master, Vec::new()).unwrap().to_str().unwrap(), site.path("port")).unwrap();
        Self(master.into())
    }

    /// Boots, then prints the file again and again, in pieces that ignore its lines.
    fn print(&self, file: &Path) -> Background {
        let (mut port, bytes) = (self.0.try_clone().unwrap(), [BOOT, &fs::read(file).unwrap()].concat());
        let mut offset = 0;
        Background::repeat(move || {
            match port.write(&bytes[offset..bytes.len().min(offset + 700)]) {
                Ok(count) => offset = (offset + count) % bytes.len(),
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
            thread::sleep(Duration::from_millis(5));
        })
    }

    /// The link goes first, so that the sensor never opens a terminal that has passed to someone else.
    fn unplug(self, site: &Site) {
        fs::remove_file(site.path("port")).unwrap();
    }
}

fn site_with_lines() -> Site {
    let site = Site::new();
    site.save("lines.csv", Simulation::default().chip(Chip::Esp32).seconds(5));
    site
}

#[test]
fn corpus_lines_of_every_layout_arrive_unchanged() {
    for name in ["esp32-a-20.csv", "esp32-b-40.csv", "esp32-c-40.csv", "esp32-e-20.csv"] {
        let Some(file) = corpus(&format!("formats/{name}")) else { return };
        let site = Site::new();
        let board = Board::plug_in(&site);
        let sensor = site.serve("--esp32 port");
        let _printing = board.print(&file);
        assert_all_from(&sensor.bridge().record_some(&everything(1)), &file);
    }
}

#[test]
fn the_sensor_survives_a_reset_and_a_replug() {
    let site = site_with_lines();
    let board = Board::plug_in(&site);
    let sensor = site.serve("--esp32 port");
    let mut bridge = sensor.bridge();
    // Each start on the same terminal is a reset: a line breaks off, boot text follows, the clock goes back.
    let mut hear = |board: &Board, channel| {
        site.save("lines.csv", Simulation::default().chip(Chip::Esp32).seconds(5).channel(channel));
        let _printing = board.print(&site.path("lines.csv"));
        let frames = bridge.record_some(&Capture { channel: Some(channel), ..everything(1) });
        assert_all_from(&frames, &site.path("lines.csv"));
    };
    hear(&board, 1);
    hear(&board, 6);

    board.unplug(&site);
    sensor.await_log("has gone");
    // The first round gives the cause already, so that it does not pass for a quiet channel.
    let fault = sensor.bridge().record(everything(1)).unwrap_err();
    assert_says(&fault.to_string(), "plug the board in");
    hear(&Board::plug_in(&site), 11);
    sensor.await_log("the radio works again");
}

#[test]
fn a_round_on_another_channel_says_what_the_board_hears() {
    let site = site_with_lines();
    let board = Board::plug_in(&site);
    let sensor = site.serve("--esp32 port");
    let _printing = board.print(&site.path("lines.csv"));
    let fault = sensor.bridge().radio_fault(&Capture { channel: Some(11), ..everything(1) });
    assert_says(&fault, "it hears channel 6 at 20 MHz, not channel 11");
}

#[test]
fn a_round_holds_nothing_from_before_its_start() {
    let site = site_with_lines();
    let board = Board::plug_in(&site);
    let sensor = site.serve("--esp32 port");
    let lines = fs::read_to_string(site.path("lines.csv")).unwrap();
    let line = lines.lines().nth(1).unwrap();
    // The broken line that follows shows when the whole one has been read.
    writeln!(&board.0, "{line}\n{}", &line[..line.len() / 2]).unwrap();
    sensor.await_log("skipped a measurement");
    assert_eq!(sensor.bridge().record(everything(1)).unwrap().1, []);
}

#[test]
fn the_doctor_names_what_is_wrong_with_a_port() {
    let site = site_with_lines();
    let finds = |options: &str, message| {
        let report = site.run(&format!("doctor --dir sensor --seconds 1 --esp32 {options}"));
        assert_eq!(report.status, 1);
        assert_says(&report.stdout, message);
    };
    finds("port", "plug the board in");
    assert_eq!(site.run("serve --dir sensor --esp32 port").status, 75);
    finds("lines.csv", "use --replay for a file");

    let board = Board::plug_in(&site);
    finds("port --baud 115200", "prints CSI_DATA lines at 115200 baud");
    let sensor = site.serve("--esp32 port");
    finds("port", "stop the sensor or serial monitor");
    finds(&format!("port --listen {}", sensor.address), "the radio was left alone");
    drop(sensor);

    let _printing = board.print(&site.path("lines.csv"));
    let report = site.doctor_until_well("--esp32 port");
    assert_says(&report, "02:53:49:4d:00:0");
}

#[test]
fn the_reason_for_refusing_every_line_reaches_the_doctor_and_the_device() {
    assert_reaches_doctor_and_device("CSI_DATA,1,2,3,4,5,[1 2 3 4]", "the firmware is not supported");
    let zeros =
        format!("CSI_DATA,1,02:00:00:00:00:01,-55,11,-95,0,0,6,1000,100,0,128,0,\"[{}0]\"", "0,".repeat(127));
    assert_reaches_doctor_and_device(&zeros, "the values are all zero");
}

fn assert_reaches_doctor_and_device(line: &str, cause: &str) {
    let site = Site::new();
    let board = Board::plug_in(&site);
    fs::write(site.path("lines.csv"), format!("{line}\n").repeat(100)).unwrap();
    let _printing = board.print(&site.path("lines.csv"));
    let report = site.run("doctor --dir sensor --seconds 2 --esp32 port").stdout;
    assert_says(&report, &format!("FAIL the radio sends measurements, but none can be used: {cause}"));
    assert!(!report.contains("--baud"), "{report}");

    let sensor = site.serve("--esp32 port");
    let fault = eventually("a fault", || sensor.bridge().record(everything(1)).err());
    assert!(matches!(&fault, Fault::Capture(given) if given.contains(cause)), "{fault}");
    sensor.await_log(cause);
}

#[test]
fn a_board_that_never_sends_or_stops_is_told_of() {
    let site = site_with_lines();
    let board = Board::plug_in(&site);
    let sensor = site.serve("--esp32 port");
    assert_eq!(sensor.bridge().record(everything(1)).unwrap().1, []);
    sensor.await_log("a round heard nothing; check that the firmware prints CSI_DATA lines at 921600 baud");
    drop(sensor);

    let printing = board.print(&site.path("lines.csv"));
    let stop = thread::spawn(move || {
        thread::sleep(Duration::from_secs(3));
        drop(printing);
    });
    let report = site.run("doctor --dir sensor --seconds 8 --esp32 port").stdout;
    stop.join().unwrap();
    assert_says(&report, "note frames came at first, and none in the last");
}

#[test]
fn the_doctor_notices_a_radio_that_repeats_one_frame() {
    let site = site_with_lines();
    let lines = fs::read_to_string(site.path("lines.csv")).unwrap();
    fs::write(site.path("stuck.csv"), format!("{}\n", lines.lines().nth(1).unwrap()).repeat(20)).unwrap();
    let report = site.run("doctor --dir sensor --replay stuck.csv");
    assert_eq!(report.status, 1);
    assert_says(&report.stdout, "FAIL the radio's values never change");
}

#[test]
fn a_recording_holds_the_boards_measurements_and_no_other_text() {
    let site = site_with_lines();
    fs::remove_dir_all(site.path("sensor")).unwrap();
    let lines = fs::read_to_string(site.path("lines.csv")).unwrap();
    fs::write(site.path("noisy.csv"), lines.replace('\n', "\r\nI (31) wifi: a log line\r\n")).unwrap();
    let board = Board::plug_in(&site);
    let _printing = board.print(&site.path("noisy.csv"));
    assert_says(
        &site.until_well("record -o spot.csv --seconds 1 --esp32 port"),
        "`cba-csi inspect spot.csv`",
    );

    let spot = site.path("spot.csv");
    assert_all_from(
        &Vec::from_iter(recorded(&spot).into_iter().map(|(_, frame)| frame)),
        &site.path("lines.csv"),
    );
    assert!(fs::read_to_string(&spot).unwrap().lines().all(|line| lines.lines().any(|sent| sent == line)));
    assert_eq!(fs::metadata(&spot).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_recording_that_gets_nothing_says_why_and_leaves_no_file() {
    let site = Site::new();
    let fails = |status, message| {
        let output = site.run("record -o spot.csv --seconds 1 --esp32 port");
        assert_says(&(output.stdout + &output.stderr), message);
        assert_eq!((output.status, site.path("spot.csv").exists()), (status, false));
    };
    fails(75, "plug the board in");
    let _board = Board::plug_in(&site);
    fails(1, "FAIL no measurement arrived");
    let _sensor = site.serve("--esp32 port");
    fails(75, "stop the sensor or serial monitor");
}

#[test]
fn a_recording_that_is_cut_short_keeps_what_it_has() {
    let site = site_with_lines();
    let board = Board::plug_in(&site);
    let printing = board.print(&site.path("lines.csv"));
    let output = thread::scope(|scope| {
        let recording = scope.spawn(|| site.run("record -o spot.csv --esp32 port"));
        eventually("a line", || fs::metadata(site.path("spot.csv")).ok().filter(|file| file.len() > 0));
        drop(printing);
        board.unplug(&site);
        recording.join().unwrap()
    });
    assert_eq!(output.status, 75);
    assert_says(&output.stderr, "has gone");
    assert_says(&output.stdout, "note saved spot.csv");
    assert_eq!(recorded(&site.path("spot.csv"))[0].1.link.chip, Chip::Esp32);
}

/// A pseudo-terminal has no control lines, so this sees the attempt fail.
#[test]
fn a_board_that_prints_only_log_lines_is_due_for_a_reset_and_still_heard_afterwards() {
    let site = site_with_lines();
    fs::write(site.path("log.txt"), "E (9000) ping_sock: send error=0\r\n").unwrap();
    let board = Board::plug_in(&site);
    let sensor = site.serve("--esp32 port --reset-after 1");
    let logging = board.print(&site.path("log.txt"));
    sensor.await_log("no usable measurement for 1 s, and cannot be reset through port");
    sensor.await_log("no usable measurement for 2 s");
    drop(logging);
    let _printing = board.print(&site.path("lines.csv"));
    assert_all_from(&sensor.bridge().record_some(&everything(1)), &site.path("lines.csv"));
}
