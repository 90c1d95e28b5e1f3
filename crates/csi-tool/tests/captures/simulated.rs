//! The commands on simulated captures.

use std::fs::{self, File};
use std::io::Cursor;
use std::process::{Command, Stdio};

use cba_proto::csi::{Chip, Width};
use csi_capture::sim::{RoomSize, Simulation};

use crate::{PROGRAM, assert_bad_input, folder, inspect, refuse, run, succeed, text};

fn short() -> Simulation {
    Simulation::default().seconds(1).transmitters(1)
}

#[test]
fn inspect_recommends_the_channel_with_fit_transmitters_over_the_busiest() {
    let brief = Simulation::default().channel(1).seconds(1).rate(1000.0);
    let lasting = Simulation::default().channel(6).seconds(120).hearing([0, 7]);
    let dir = folder(&[("scan.pcap", &[brief, lasting])]);
    let report = inspect(dir.path(), "scan.pcap");
    assert_eq!(report["recommended_channel"], 6);
    assert_eq!(report["simulated"], true);
    assert!((119.0..122.0).contains(&report["duration_seconds"].as_f64().unwrap()));

    let transmitters = report["transmitters"].as_array().unwrap();
    assert_eq!(transmitters.len(), 5);
    for heard in transmitters {
        let is_lasting = heard["channel"] == 6;
        assert_eq!((heard["fit"].as_bool(), heard["reason"].is_null()), (Some(is_lasting), is_lasting));
        assert!(!is_lasting || (9.0..11.0).contains(&heard["frames_per_second"].as_f64().unwrap()));
        assert!(heard["rssi_dbm"].as_i64().unwrap() < 0);
    }
    let shown = succeed(dir.path(), &["inspect", "scan.pcap"]);
    for heard in transmitters {
        assert_eq!(heard["assessment"].is_string(), heard["fit"] == true);
        let notes = shown.split_once("\n[1] ").unwrap().1;
        assert!(
            heard["assessment"].as_str().unwrap_or("").lines().all(|line| notes.contains(line)),
            "{shown}"
        );
    }
    assert!(shown.contains("recommended channel: 6 at 20 MHz (2 transmitters are fit"), "{shown}");
}

#[test]
fn inspect_recommends_no_bandwidth_that_would_lose_a_field() {
    let dir = folder(&[("wide.csv", &[short().chip(Chip::Esp32).width(Width::Mhz40)])]);
    let shown = refuse(dir.path(), &["inspect", "wide.csv"]);
    assert!(shown.contains("recommended channel: 6, with the bandwidth left at auto"), "{shown}");
}

#[test]
fn simulate_passes_its_flags_on_and_keeps_the_receiver_in_the_room() {
    let small = short().seed(1).room_size(RoomSize::Small).position(2.0, 3.0);
    let dir =
        folder(&[("expected", &[small.hearing([1, 3]).transmit_antennas(2).ht_field(true).occupants(2)])]);
    let flags = "simulate -o made --seconds 1 --seed 1 --room-size small --hearing 3,1 \
        --transmit-antennas 2 --ht-field --occupants 2 --position";
    let at = |position| flags.split(' ').chain([position]).collect::<Vec<_>>();
    succeed(dir.path(), &at("2,3"));
    assert_bad_input(&run(dir.path(), &at("2,4")), "give one from 0,0 to 3,3");
    assert!(fs::read(dir.path().join("made")).unwrap() == fs::read(dir.path().join("expected")).unwrap());
}

#[test]
fn simulate_writes_a_walk_in_the_open_with_unkind_radios_and_bursts() {
    let walk = short().transmitters(3).seed(1).room_size(RoomSize::Open).walking().radios(7).bursts(0.9);
    let dir = folder(&[("expected", &[walk])]);
    let flags = "simulate -o made --seconds 1 --seed 1 --room-size open --walk --radios 7 --bursts 0.9";
    succeed(dir.path(), &Vec::from_iter(flags.split(' ')));
    assert!(fs::read(dir.path().join("made")).unwrap() == fs::read(dir.path().join("expected")).unwrap());
}

#[test]
fn a_cut_is_a_warning_and_damage_is_an_error_after_the_report() {
    let dir = folder(&[("whole", &[short()])]);
    let whole = fs::read(dir.path().join("whole")).unwrap();
    let three_frames = &whole[..24 + 3 * 332];
    fs::write(dir.path().join("cut"), &whole[..three_frames.len() + 50]).unwrap();
    fs::write(dir.path().join("damaged"), [three_frames, &[0xee; 99]].concat()).unwrap();

    let cut = run(dir.path(), &["inspect", "cut"]);
    assert!(cut.status.code() == Some(1) && text(&cut.stderr).contains("read 3 whole frames"));
    let damaged = run(dir.path(), &["inspect", "damaged"]);
    assert_bad_input(&damaged, "cannot read damaged: byte 1020");
    assert!(text(&damaged.stdout).contains("frames: 3\n"));
    assert_bad_input(&run(dir.path(), &["plot", "damaged", "-o", "out.png"]), "byte 1020");
    assert_bad_input(&run(dir.path(), &["dump", "absent"]), "cannot read absent");
}

#[test]
fn dump_chooses_antennas_and_scales_packed_floats_unless_told_not_to() {
    let dir = folder(&[("router", &[short().chip(Chip::Bcm4366c0).antennas(2)])]);
    let dump = |options: &[&str]| -> Vec<f64> {
        let csv = succeed(dir.path(), &[&["dump", "router", "--frames", "1"], options].concat());
        csv.lines().skip(1).flat_map(|row| row.split(',').skip(2)).map(|part| part.parse().unwrap()).collect()
    };
    let (scaled, exact) = (dump(&[]), dump(&["--exact"]));
    let peak = exact.iter().fold(0.0, |peak: f64, part| peak.max(part.abs()));
    let scale = (10.0 - peak.log2().floor()).exp2();
    assert_eq!(scaled, exact.iter().map(|part| (part * scale).trunc()).collect::<Vec<_>>());
    assert_eq!(scaled.len(), 128);
    assert_ne!(dump(&["--antenna", "1"]), scaled);
    assert_bad_input(&run(dir.path(), &["dump", "router", "--antenna", "2"]), "try --antenna 0");
}

#[test]
fn dump_reads_standard_input_and_ends_quietly_when_its_reader_has_gone() {
    let dir = folder(&[("long", &[short().seconds(100)])]);
    let capture = File::open(dir.path().join("long")).unwrap();
    let mut command = Command::new(PROGRAM);
    command.args(["dump", "-"]).stdin(capture).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), ""));
}

#[test]
fn plot_scores_two_captures_and_keeps_their_names_text() {
    let place = Simulation::default().seconds(120);
    let dir = folder(&[
        ("enrol", &[place]),
        ("<b>&again", &[place.seed(1)]),
        ("elsewhere", &[place.seed(2).place(1)]),
        ("brief", &[short()]),
    ]);
    let plot = |first, second| succeed(dir.path(), &["plot", first, second, "-o", "out.svg"]);
    assert!(plot("brief", "brief").starts_with("No score"));
    assert!(plot("enrol", "elsewhere").starts_with("Another place: score "));
    assert!(plot("enrol", "<b>&again").starts_with("Same place: score "));
    let svg = fs::read_to_string(dir.path().join("out.svg")).unwrap();
    assert!(svg.contains("Same place") && svg.contains("&lt;b&gt;&amp;again") && svg.contains("simulated"));
}

#[test]
fn a_png_has_a_heading_and_a_coloured_map() {
    let dir = folder(&[("one", &[short().chip(Chip::Intel5300)])]);
    assert_bad_input(&run(dir.path(), &["plot", "one", "-o", "out.jpg"]), "must end in .png or .svg");
    assert_bad_input(
        &run(dir.path(), &["plot", "one", "--antenna", "3", "-o", "out.png"]),
        "no frame to draw",
    );
    succeed(dir.path(), &["plot", "one", "-o", "OUT.PNG"]);

    let file = Cursor::new(fs::read(dir.path().join("OUT.PNG")).unwrap());
    let mut decoder = png::Decoder::new(file).read_info().unwrap();
    let mut bytes = vec![0; decoder.output_buffer_size().unwrap()];
    let width = decoder.next_frame(&mut bytes).unwrap().width as usize;
    let pixels = bytes.as_chunks::<3>().0;
    assert!(pixels[..36 * width].iter().filter(|[red, ..]| *red < 100).count() > 300);
    assert!(pixels.iter().filter(|[red, green, _]| red.abs_diff(*green) > 20).count() > pixels.len() / 5);
}

#[test]
fn inspect_says_of_each_transmitter_only_what_its_table_bears_out() {
    let lasting = Simulation::default().chip(Chip::Esp32).seconds(100).transmitters(1);
    let dir = folder(&[("two.csv", &[lasting, lasting.hearing([1]).seconds(3)])]);
    let shown = succeed(dir.path(), &["inspect", "two.csv"]);
    assert!(shown.contains("would hear it for under") && !shown.contains("no transmitter"), "{shown}");

    let log = fs::read_to_string(dir.path().join("two.csv")).unwrap();
    let values = log.lines().nth(1).unwrap().split_once('[').unwrap().1;
    for count in [5, 900] {
        let rows = log
            .lines()
            .skip(1)
            .take(count)
            .map(|row| format!("{}[{values}\n", row.split_once('[').unwrap().0));
        fs::write(dir.path().join("stuck.csv"), rows.collect::<String>()).unwrap();
        assert!(refuse(dir.path(), &["inspect", "stuck.csv"]).contains("values never change"));
    }
}
