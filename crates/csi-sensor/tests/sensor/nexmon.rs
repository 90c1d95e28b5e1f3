//! A live Nexmon radio, with a mock nexutil.

use std::{collections::BTreeSet, fs, net::UdpSocket, thread, time::Duration};

use cba_proto::{
    csi::{Chip, Mac, Width},
    sensor::{Capture, Fault, Reply, Request},
};
use csi_capture::sim::{Simulation, transmitter};

use crate::{
    Background, PATIENCE, assert_all_from, assert_says,
    bridge::everything,
    corpus, eventually,
    firmware::{add_interface, ip, isolated, packets, transmit},
    process::Site,
    recorded,
};

const RADIO: &str = "--nexmon radio0 --driver stock";
/// Ethernet, IPv4 and UDP.
const HEADER_BYTES: usize = 42;

fn simulated(site: &Site, simulation: Simulation) -> Vec<Vec<u8>> {
    site.save("air.pcap", simulation.seconds(2));
    packets(&site.path("air.pcap"))
}

fn state(site: &Site, name: &str) -> String {
    fs::read_to_string(site.path(name)).unwrap().trim().to_owned()
}

#[test]
fn corpus_packets_of_every_chip_arrive_unchanged() {
    let Some(formats) = corpus("formats") else { return };
    isolated(|| {
        let site = Site::new();
        let sensor = site.serve(RADIO);
        let mut bridge = sensor.bridge();
        for name in ["43455c0-20-gen2", "43455c0-20-gen3", "43455c0-80-gen3", "4339-80-gen2", "4358-80-gen1"]
            .into_iter()
            .chain(["4366c0-20-gen2", "4366c0-80-gen2"])
        {
            let file = formats.join(format!("nexmon-{name}.pcap"));
            let (link, packets) =
                (csi_capture::open(&file).unwrap().next().unwrap().unwrap().1.link, packets(&file));
            let chanspec =
                format!("{:02x}{:02x}", packets[0][HEADER_BYTES + 15], packets[0][HEADER_BYTES + 14]);
            let filter = Some(vec![link.transmitter].try_into().unwrap());
            let capture =
                Capture { channel: Some(link.channel), width: Some(link.width), filter, ..everything(1) };
            let _air = transmit(&site, "air0", packets);
            assert_all_from(&bridge.record_some(&capture), &file);
            assert_eq!(state(&site, "chanspec"), chanspec, "{name}");
        }
    });
}

#[test]
fn old_and_recent_kernels_get_their_own_monitor_mode() {
    isolated(|| {
        for (driver, made, not_made) in [
            ("patched", "iw dev radio0 interface add mon0 type monitor", "-m1"),
            ("stock", "nexutil -Iradio0 -m1", "mon0"),
        ] {
            let site = Site::new();
            let simulation = Simulation::default().channel(36).width(Width::Mhz80);
            let _air = transmit(&site, "air0", simulated(&site, simulation));
            let sensor =
                site.serve(&format!("--nexmon radio0 --driver {driver} --channel 36 --bandwidth 80"));
            assert_all_from(&sensor.bridge().record_some(&everything(1)), &site.path("air.pcap"));
            let calls = state(&site, "calls");
            assert_says(
                &calls,
                "nexutil -Iradio0 -s500 -b -l34 -vKuABEQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA==",
            );
            assert_says(&calls, made);
            assert!(!calls.contains(not_made), "{calls}");
        }
    });
}

#[test]
fn more_transmitters_are_filtered_than_the_firmware_holds() {
    isolated(|| {
        let site = Site::new();
        let simulation = Simulation::default().transmitters(9).chip(Chip::Bcm4366c0).antennas(2);
        let _air = transmit(&site, "air0", simulated(&site, simulation));
        let sensor = site.serve(&format!("{RADIO} --antennas 2"));
        let wanted: Vec<Mac> = (2..8).map(transmitter).collect();
        let capture =
            Capture { samples: 3, filter: Some(wanted.clone().try_into().unwrap()), ..everything(60) };
        let frames = sensor.bridge().record_some(&capture);
        let heard: BTreeSet<Mac> = frames.iter().map(|frame| frame.link.transmitter).collect();
        assert_eq!(Vec::from_iter(heard), wanted);
        assert!(frames.iter().any(|frame| frame.link.antenna == 1));
    });
}

#[test]
fn only_the_firmware_on_the_radios_interface_is_heard() {
    isolated(|| {
        let site = Site::new();
        let sensor = site.serve(RADIO);
        let both = simulated(&site, Simulation::default().transmitters(2));
        let (genuine, foreign) = (both[0].clone(), both[1].clone());

        // A local program, by loopback, by the radio's own address and by a broadcast that is looped back.
        ip("address add 192.0.2.1/24 dev radio0");
        let local = UdpSocket::bind("0.0.0.0:5500").unwrap();
        local.set_broadcast(true).unwrap();
        local.set_read_timeout(Some(PATIENCE)).unwrap();
        let payload = foreign[HEADER_BYTES..].to_vec();
        let send_locally = move || {
            for address in ["127.0.0.1:5500", "192.0.2.1:5500", "192.0.2.255:5500"] {
                local.send_to(&payload, address).unwrap();
                local.recv(&mut [0]).expect("a UDP socket to hear it");
            }
            thread::sleep(Duration::from_millis(5));
        };
        let _local = Background::repeat(send_locally);
        // Another interface, and another station on the radio's.
        add_interface("wired0", "cable0");
        ip("link set wired0 up");
        let _wired = transmit(&site, "cable0", vec![foreign.clone()]);
        let from_a_station = [&foreign[..6], &[2, 0, 0, 0, 0, 1], &foreign[12..]].concat();
        let _air = transmit(&site, "air0", vec![from_a_station, genuine]);

        let frames = sensor.bridge().record_some(&everything(2));
        assert!(frames.iter().all(|frame| frame.link.transmitter == transmitter(0)));
    });
}

#[test]
fn a_quiet_radio_and_a_restarted_driver_are_armed_again() {
    isolated(|| {
        let site = Site::new();
        let packets = simulated(&site, Simulation::default());
        let sensor = site.serve(RADIO);
        let mut bridge = sensor.bridge();

        // The firmware forgets its settings.
        fs::remove_file(site.path("collecting")).unwrap();
        let air = transmit(&site, "air0", packets.clone());
        bridge.record_some(&everything(1));
        sensor.await_log("the radio is quiet");
        drop(air);

        ip("link delete radio0");
        assert_says(&bridge.radio_fault(&everything(1)), "there is no interface radio0");
        add_interface("radio0", "air0");
        let _air = transmit(&site, "air0", packets);
        bridge.record_some(&everything(1));
    });
}

#[test]
fn a_radio_that_is_held_on_another_channel_says_so() {
    isolated(|| {
        let site = Site::new();
        let _air = transmit(&site, "air0", simulated(&site, Simulation::default().channel(1)));
        let sensor = site.serve(RADIO);
        assert_says(
            &sensor.bridge().radio_fault(&everything(1)),
            "it hears channel 1 at 20 MHz, not channel 6",
        );
    });
}

#[test]
fn retuning_ends_the_rounds_on_the_old_channel_and_a_bad_channel_ends_none() {
    isolated(|| {
        let site = Site::new();
        let sensor = site.serve(RADIO);
        let (mut first, mut second) = (sensor.bridge(), sensor.bridge());
        assert_eq!(first.ask(Request::Start(everything(600))), Reply::Recording);

        let impossible = Capture { width: Some(Width::Mhz80), ..everything(1) };
        assert_says(&second.radio_fault(&impossible), "WiFi has no channel 6 at 80 MHz");
        assert_eq!(first.ask(Request::Check), Reply::Recording);

        second.record(Capture { channel: Some(11), ..everything(1) }).unwrap();
        assert_eq!(state(&site, "chanspec"), "100b");
        let cause = eventually("the first round's end", || match first.ask(Request::Check) {
            Reply::Refused(Fault::Radio(cause)) => Some(cause),
            _ => None,
        });
        assert_says(&cause, "another recording moved it to channel 11");
    });
}

#[test]
fn the_radio_lists_its_own_channel_first_and_only_those_that_are_wide_enough() {
    isolated(|| {
        let site = Site::new();
        let sensor = site.serve(&format!("{RADIO} --channel 11"));
        let channels = |width| match sensor.bridge().ask(Request::Channels(width)) {
            Reply::Channels(channels) => Vec::from(channels),
            other => panic!("{other:?}"),
        };
        let (narrow, wide) = (channels(None), channels(Some(Width::Mhz80)));
        assert_eq!((narrow[0], narrow.len()), (11, BTreeSet::from_iter(&narrow).len()));
        assert!(wide.contains(&36) && wide.iter().all(|&channel| channel >= 36), "{wide:?}");
    });
}

#[test]
fn the_doctor_names_each_missing_step() {
    isolated(|| {
        for (fault, options, message) in [
            ("", "--nexmon absent0", "FAIL there is no interface absent0"),
            ("", "--nexmon radio0 --nexutil ./absent", "give its path with --nexutil"),
            ("wrong-build", RADIO, "USE_VENDOR_CMD=1"),
            ("no-answer", RADIO, "the firmware does not answer"),
            ("wrong-build", "--nexmon radio0 --driver patched", "each reboot loses it"),
            ("hangs", RADIO, "does not finish; the firmware may have crashed"),
            ("hangs-on-stock", RADIO, "does not finish; the firmware does not collect CSI"),
            ("stock-firmware", RADIO, "install the one from nexmon_csi"),
            ("no-monitor", RADIO, "monitor mode stays off"),
            ("managed", RADIO, "the radio has chanspec 0x1001 after it was set to channel 6"),
            ("", RADIO, "FAIL no measurement arrived"),
        ] {
            let site = Site::new();
            fs::write(site.path("fault"), fault).unwrap();
            let report = site.run(&format!("doctor --dir sensor --seconds 1 {options}"));
            assert_eq!(report.status, 1);
            assert_says(&report.stdout, message);
        }
        let site = Site::new();
        let _air = transmit(&site, "air0", simulated(&site, Simulation::default()));
        assert_says(&site.doctor_until_well(RADIO), "ok   the radio is on channel 6 at 20 MHz");
    });
}

#[test]
fn what_may_come_later_in_a_boot_asks_for_another_try() {
    isolated(|| {
        let site = Site::new();
        let status = |options: &str| site.run(&format!("serve --dir sensor {options}")).status;
        assert_eq!(status("--nexmon absent0"), 75);
        assert_eq!(status(&format!("{RADIO} --listen 192.0.2.1:7444")), 75);
        assert_eq!(status(&format!("{RADIO} --channel 38")), 2);
    });
}

#[test]
fn a_recording_holds_the_firmwares_packets_of_its_channel_with_their_times() {
    isolated(|| {
        let site = Site::new();
        fs::remove_dir_all(site.path("sensor")).unwrap();
        let stray = simulated(&site, Simulation::default().channel(1)).swap_remove(0);
        let simulation =
            Simulation::default().channel(36).width(Width::Mhz80).chip(Chip::Bcm4366c0).antennas(2);
        let sent = simulated(&site, simulation);
        let mixed = sent.iter().flat_map(|packet| [packet.clone(), stray.clone()]);
        let _air = transmit(&site, "air0", mixed.collect());
        let options = format!("{RADIO} --channel 36 --bandwidth 80 --antennas 2");
        assert_says(
            &site.until_well(&format!("record -o spot.pcap --seconds 2 {options}")),
            "ok   saved spot.pcap",
        );

        assert!(packets(&site.path("spot.pcap")).iter().all(|packet| sent.contains(packet)));
        let (times, frames): (Vec<_>, Vec<_>) = recorded(&site.path("spot.pcap")).into_iter().unzip();
        assert_all_from(&frames, &site.path("air.pcap"));
        assert!(frames.iter().any(|frame| frame.link.antenna == 1));
        assert!(times.last() > times.first());
    });
}

#[test]
fn no_other_command_retunes_a_running_sensors_radio() {
    isolated(|| {
        let site = Site::new();
        let sensor = site.serve(RADIO);
        for (command, status) in
            [("record -o spot.pcap", 75), ("serve --dir sensor", 75), ("doctor --dir sensor", 1)]
        {
            let output = site.run(&format!("{command} {RADIO} --channel 11"));
            assert_says(&(output.stdout + &output.stderr), "another cba-sensor is using radio0");
            assert_eq!((output.status, state(&site, "chanspec").as_str()), (status, "1006"));
        }
        assert!(!site.path("spot.pcap").exists());
        drop(sensor);
        site.run(&format!("record -o spot.pcap --seconds 1 {RADIO} --channel 11"));
        assert_eq!(state(&site, "chanspec"), "100b");
    });
}
