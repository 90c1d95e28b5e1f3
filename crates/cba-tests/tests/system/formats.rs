//! Every capture format, chip and bandwidth, from `cba-sensor serve --replay` to the server's verdict.

use std::fs;

use cba_proto::{
    csi::{Chip, Width},
    tee::Code,
};
use cba_testkit::corpus;
use cba_tests::{Device, Fleet, Running, own_address, recording};
use csi_capture::sim::Simulation;

const WIDTHS: [Width; 3] = [Width::Mhz20, Width::Mhz40, Width::Mhz80];

/// A device with a sensor process of its own.
struct Site {
    fleet: Fleet,
    device: Device,
    sensor: Option<Running>,
}

impl Site {
    fn new(invite_options: &str) -> Self {
        let fleet = Fleet::start("");
        let pairing = fleet.run(&format!("cba-sensor init --dir N --address {}", own_address())).done();
        fleet.write("pairing.txt", pairing);
        Self { device: fleet.invited_device(&format!("door {invite_options}")), fleet, sensor: None }
    }

    /// The file's name says nothing of its format.
    fn replay(&mut self, capture: &[u8]) -> &mut Device {
        self.sensor = None;
        self.fleet.write("capture", capture);
        self.sensor = Some(Running::start(self.fleet.dir(), "cba-sensor serve --dir N --replay capture"));
        &mut self.device
    }
}

fn assert_proves(device: &mut Device) {
    assert_eq!(device.claims(&[1; 16]).device.to_string(), "door");
}

/// A refusal for too little evidence would not show that the frames were compared.
fn assert_mismatch(device: &mut Device) {
    device.prove(&[2; 16]).unwrap_err().is(Code::EXTERNAL_CANCEL, "does not match the enrolled place");
}

fn assert_tells_places_apart(format: &str, invite_options: &str, [enrol, here, elsewhere]: [Vec<u8>; 3]) {
    let reader = csi_capture::Reader::new(&enrol[..]).unwrap();
    println!("{format} from a {} {invite_options}", reader.chip());
    assert_eq!(reader.format().to_string(), format);
    let mut site = Site::new(invite_options);
    site.replay(&enrol).enrol().unwrap();
    assert_proves(site.replay(&here));
    assert_mismatch(site.replay(&elsewhere));
}

/// Simulated files for an enrolment, the same place later, and another place with the same transmitters.
fn simulated(receiver: impl Fn(Simulation) -> Simulation) -> [Vec<u8>; 3] {
    [(0, 100), (0, 30), (1, 30)].map(|(place, seconds)| {
        let mut file = Vec::new();
        receiver(recording(place).seconds(seconds).rate(4.0)).write(&mut file).unwrap();
        file
    })
}

fn assert_works_at(widths: &[Width], format: &str, chip: Chip, antennas: u8) {
    for &width in widths {
        let files = simulated(|simulation| simulation.chip(chip).width(width).antennas(antennas));
        assert_tells_places_apart(format, &format!("--bandwidth {}", width.mhz()), files);
    }
}

#[test]
fn simulated_bcm43455c0_at_every_bandwidth() {
    assert_works_at(&WIDTHS, "nexmon-gen3", Chip::Bcm43455c0, 1);
}

#[test]
fn simulated_bcm4339_at_every_bandwidth() {
    assert_works_at(&WIDTHS, "nexmon-gen3", Chip::Bcm4339, 1);
}

#[test]
fn simulated_bcm4358_at_every_bandwidth() {
    assert_works_at(&WIDTHS, "nexmon-gen3", Chip::Bcm4358, 2);
}

#[test]
fn simulated_bcm4366c0_at_every_bandwidth() {
    assert_works_at(&WIDTHS, "nexmon-gen3", Chip::Bcm4366c0, 4);
}

#[test]
fn simulated_intel_5300_at_both_bandwidths() {
    assert_works_at(&WIDTHS[..2], "intel-5300", Chip::Intel5300, 3);
}

/// The simulator's pcap as pcapng, with each Nexmon payload changed.
fn to_pcapng(pcap: &[u8], change: impl Fn(&mut [u8])) -> Vec<u8> {
    let block = |kind: u32, words: &[u32], packet: &[u8]| {
        let mut body: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        body.extend(packet);
        body.resize(body.len().next_multiple_of(4), 0);
        let len = (body.len() as u32 + 12).to_le_bytes();
        [&kind.to_le_bytes()[..], &len, &body, &len].concat()
    };
    let section = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]);
    let ethernet_interface = block(1, &[1, 0], &[]);
    let (mut file, mut rest) = ([section, ethernet_interface].concat(), &pcap[24..]);
    while let Some((head, body)) = rest.split_first_chunk::<16>() {
        let [seconds, micros, len] = [0, 1, 2].map(|at| u32::from_le_bytes(head.as_chunks().0[at]));
        let mut packet = body[..len as usize].to_vec();
        change(&mut packet[42..]);
        file.extend(block(6, &[0, 0, seconds * 1_000_000 + micros, len, len], &packet));
        rest = &body[len as usize..];
    }
    file
}

#[test]
fn simulated_older_nexmon_headers_in_pcapng() {
    // The first generation names no chip, and neither has a signal strength.
    for (format, chip_field) in [("nexmon-gen1", [0xad, 0xde]), ("nexmon-gen2", [3, 0])] {
        let age = |payload: &mut [u8]| {
            payload[2..4].fill(0x11);
            payload[16..18].copy_from_slice(&chip_field);
        };
        let files = simulated(|simulation| simulation.chip(Chip::Bcm4358));
        assert_tells_places_apart(format, "", files.map(|pcap| to_pcapng(&pcap, age)));
    }
}

/// One of the simulator's lines, which are in layout A, in the named layout.
fn esp32_line(line: &str, format: &str) -> String {
    let cells: Vec<&str> = line.split(',').collect();
    let (mac, radio) = (cells[2], cells[3..22].join(","));
    let (rssi, channel, micros) = (cells[3], cells[16], cells[18]);
    let values: Vec<&str> = cells[25].trim_matches(['[', ']']).split_whitespace().collect();
    let list = |values: &[&str]| format!("{},0,\"[{}]\"", values.len(), values.join(","));
    match format {
        "esp32-a" => line.into(),
        "esp32-b" => format!("{line},1700000000.5"),
        "esp32-c" => format!("CSI_DATA,7,{mac},{radio},{}", list(&values)),
        "esp32-d" => {
            // The guard band is what shows this layout's order, and a real one is free of noise.
            let guarded = [&values[..58], &["0"; 14], &values[72..]].concat();
            format!("CSI_DATA,7,{mac},{rssi},11,-96,0,0,{channel},{micros},120,0,{}", list(&guarded))
        }
        _ => {
            let without_nulls = [&values[2..54], &values[76..]].concat();
            format!("CSI_DATA,7,1000,0,unknown,{mac},{radio},0,0,{}", list(&without_nulls))
        }
    }
}

#[test]
fn simulated_esp32_in_every_layout() {
    for format in ["esp32-a", "esp32-b", "esp32-c", "esp32-d", "esp32-e"] {
        let convert = |file: Vec<u8>| {
            let text = String::from_utf8(file).unwrap();
            text.lines().skip(1).flat_map(|line| (esp32_line(line, format) + "\r\n").into_bytes()).collect()
        };
        assert_tells_places_apart(
            format,
            "",
            simulated(|simulation| simulation.chip(Chip::Esp32)).map(convert),
        );
    }
}

#[test]
fn simulated_esp32_with_both_fields_or_either() {
    for options in ["", "--bandwidth 20", "--bandwidth 40"] {
        let files = simulated(|simulation| simulation.chip(Chip::Esp32).width(Width::Mhz40));
        assert_tells_places_apart("esp32-a", options, files);
    }
}

#[test]
fn a_capture_of_the_same_place_from_another_receiver_proves_nothing() {
    let mut site = Site::new("");
    site.replay(&simulated(|simulation| simulation.channel(36))[0]).enrol().unwrap();
    for (chip, width) in [(Chip::Bcm4339, Width::Mhz20), (Chip::Bcm43455c0, Width::Mhz40)] {
        let [_, here, _] = simulated(|simulation| simulation.channel(36).chip(chip).width(width));
        site.replay(&here).prove(&[1; 16]).unwrap_err().is(Code::EXTERNAL_CANCEL, "too little");
    }
}

fn real<const N: usize>(names: [&str; N]) -> Option<[Vec<u8>; N]> {
    corpus("").map(|corpus| names.map(|name| fs::read(corpus.join(name)).unwrap()))
}

#[test]
fn corpus_raspberry_pi_at_20_mhz() {
    let Some(files) = real(["csu/204_1/early.pcap", "csu/204_1/late.pcap", "csu/204_2/late.pcap"]) else {
        return;
    };
    assert_tells_places_apart("nexmon-gen2", "", files);
}

/// The start of one log enrols and its rest proves, because the antenna was moved between recordings, which
/// is for `cba-csi eval` to measure. No log names its transmitter, so only the channel tells the places apart.
#[test]
fn corpus_intel_5300_at_40_mhz() {
    let Some([here, elsewhere]) = real(["polyu/l05/d03_p02.dat", "polyu/l01/d03_p02.dat"]) else { return };
    let mut site = Site::new("--enrol-seconds 90");
    site.replay(&here).enrol().unwrap();
    assert_proves(&mut site.device);
    assert_mismatch(site.replay(&elsewhere));
}

/// Each radio's filter could have caused all that these show, and the corpus has no walk with them.
#[test]
fn corpus_flat_captures_are_heard_and_need_a_calibration() {
    let Some(captures) = real(["formats/intel-20-ap.dat", "formats/nexmon-4366c0-80-gen2.pcap"]) else {
        return;
    };
    for capture in captures {
        let mut site = Site::new("--enrol-seconds 22");
        site.replay(&capture).enrol().unwrap_err().is(Code::EXTERNAL_CANCEL, "run `cba calibrate`");
    }
}

/// These last under 20 s. Their frames must still reach the matcher, which then asks for more.
#[test]
fn corpus_short_captures_are_heard_and_refused_with_advice() {
    let names = [
        "formats/nexmon-4339-80-gen2.pcap",
        "formats/nexmon-4358-80-gen1.pcap",
        "formats/nexmon-4366c0-20-gen2.pcap",
        "formats/nexmon-43455c0-20-gen3.pcap",
        "formats/nexmon-43455c0-80-gen3.pcap",
        "formats/esp32-a-20.csv",
        "formats/esp32-b-40.csv",
        "formats/esp32-c-40.csv",
        "formats/esp32-e-20.csv",
    ];
    let Some(captures) = real(names) else { return };
    for (name, capture) in names.into_iter().zip(captures) {
        println!("{name}");
        Site::new("").replay(&capture).enrol().unwrap_err().is(Code::EXTERNAL_CANCEL, "record for longer");
    }
}
