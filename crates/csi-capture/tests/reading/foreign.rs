//! What cannot be read is named, with a remedy that differs from what was done.

use csi_capture::esp32::decode_line;

use crate::build::{ESP32_MAC, Nexmon, PLAIN, esp32_a, esp32_c, esp32_values, ethernet, gzip, ip, list};
use crate::{read, try_read};

/// The refusal must be the same when the file is packed.
#[track_caller]
fn assert_says(file: &[u8], words: &[&str], not: &[&str]) {
    let [message, packed] = [file, &gzip(file)].map(|file| try_read(file).map(drop).unwrap_err().to_string());
    assert_eq!(message, packed);
    assert!(words.iter().all(|words| message.contains(words)), "{message}");
    assert!(!not.iter().any(|words| message.contains(words)), "{message}");
}

fn noise(seed: u32, count: usize) -> Vec<u8> {
    let states =
        std::iter::successors(Some(seed), |state| Some(state.wrapping_mul(1_664_525).wrapping_add(12_345)));
    states.skip(3).map(|state| (state >> 24) as u8).take(count).collect()
}

fn feitcsi(receiving: u8, sending: u8, subcarriers: u32) -> Vec<u8> {
    let size = 4 * u32::from(receiving * sending) * subcarriers;
    let mut header = vec![0; 272];
    header[..4].copy_from_slice(&size.to_le_bytes());
    header[46..48].copy_from_slice(&[receiving, sending]);
    header[52..56].copy_from_slice(&subcarriers.to_le_bytes());
    [header, noise(1, size as usize)].concat()
}

fn atheros(bytes: fn(u16) -> [u8; 2], mhz: u16, tones: u8, chains: u8) -> Vec<u8> {
    let size = u16::from(tones) * u16::from(chains * chains) * 5 / 2;
    let radio = [0, 0, 0x8f, u8::from(tones > 56), tones, chains, chains, 50, 48, 47, 128];
    let parts: [&[u8]; 7] = [
        &bytes(25 + size + 90),
        &noise(2, 8),
        &bytes(size),
        &bytes(mhz),
        &radio,
        &bytes(90),
        &noise(3, usize::from(size) + 90),
    ];
    parts.concat()
}

#[test]
fn other_tools_files_are_named() {
    for file in [feitcsi(1, 1, 52), feitcsi(2, 2, 1992)] {
        assert_says(&file.repeat(2), &["FeitCSI"], &["line "]);
    }
    for (flag, bytes) in [(0, u16::to_le_bytes as fn(u16) -> [u8; 2]), (0xff, u16::to_be_bytes)] {
        for record in [atheros(bytes, 2437, 56, 1), atheros(bytes, 5180, 114, 3), atheros(bytes, 2412, 0, 0)]
        {
            assert_says(&record.repeat(3), &["Atheros"], &["line "]);
            assert_says(&[vec![flag], record].concat(), &["Atheros"], &["line "]);
        }
    }
    assert_says(&[b"\x10\x27\0\0\x15\x03\x15\x20\x01\0", &noise(4, 9999)[..]].concat(), &["PicoScenes"], &[]);
    assert_says(b"\x93NUMPY\x01\0v\0{'descr': '<c8'}\n", &["NumPy"], &[]);
    assert_says(&Nexmon::marked(1).payload().repeat(3), &["without a pcap"], &[]);
    assert_says(b"frame,subcarrier,re,im\n0,-32,1,2\n", &["a dump"], &[]);
}

#[test]
fn a_binary_file_gets_no_line_number() {
    let integers: Vec<u8> = noise(5, 200_000).iter().flat_map(|&byte| [byte | 0x40, 0]).collect();
    let program = [&noise(6, 5000)[..], b"\nCSI_DATA,%d,%02x,1\n", &noise(7, 5000)].concat();
    let endings: [&[u8]; 4] = [b"", b"\r\0", b"\nC", b"\n\0\0\0"];
    for file in
        (0..40).map(|seed| noise(seed, 300 << (seed % 10))).chain([vec![0xff; 100_000], integers, program])
    {
        for ending in endings {
            assert_says(&[&file, ending].concat(), &["no CSI found"], &["line "]);
        }
    }
    assert_says(&[b"tcpdump: %s\n", &noise(9, 5000)[..]].concat(), &["no CSI found"], &["tcpdump"]);
    assert_says(b"I (1) net: IP 192.0.2.2 > gateway\n", &["no CSI found"], &["tcpdump"]);
    let packed = gzip(&noise(8, 9000));
    assert!(!try_read(&packed[..5000]).unwrap_err().to_string().contains("line "));
}

#[test]
fn a_packet_list_is_named_with_the_flag_that_was_missing() {
    for text in [
        "09:00:01.5 IP 10.10.10.10.5500 > 255.255.255.255.5500: UDP, length 274\n",
        "IP pi.local.5500 > broadcasthost.5500: UDP, length 530\n\t0x0000:  4500 022e 0001\n",
        "1700000000.1 wlan0 B   IP 10.10.10.10.5500 > 255.255.255.255.5500: UDP, length 274\n",
        "09:00:01.5 IP (tos 0x0, ttl 1, id 1, offset 0, flags [none], proto UDP (17), length 302)\n",
        "09:00:01.5 4e:45:58:4d:4f:4e > Broadcast, ethertype IPv4 (0x0800), length 316\n",
        "listening on wlan0, link-type EN10MB (Ethernet), snapshot length 262144 bytes\n",
        "    1 0.000000  10.10.10.10 → 255.255.255.255 UDP 316 5500 → 5500 Len=274\n",
    ] {
        assert_says(text.repeat(3).as_bytes(), &["not a capture", "`-w FILE`"], &["line "]);
    }
}

#[test]
fn a_capture_without_csi_points_to_the_doctor() {
    let other = vec![ethernet(&ip(5500, &noise(1, 200))); 3];
    for container in [crate::build::Container::pcap, crate::build::Container::pcapng] {
        assert_says(&container(PLAIN, &[]), &["no packets", "cba-sensor doctor"], &["tcpdump"]);
        let file = container(PLAIN, &other);
        for file in [&file[..], &file[..file.len() - 40]] {
            assert_says(file, &["other traffic", "cba-sensor doctor"], &["tcpdump"]);
        }
    }
}

#[test]
fn other_udp_streams_are_named_among_other_traffic() {
    for (start, name) in [
        (&b"\x01\0\x11\xc5\x02\x01"[..], "RuView"),
        (b"SC\x06\x09\x40\0", "ESPectre"),
        (b"\x15\x03\x15\x20\x01\0", "PicoScenes"),
        (&feitcsi(2, 1, 56), "FeitCSI"),
        (esp32_c(1).as_bytes(), "ESP32 lines"),
    ] {
        for port in [5001, 5500] {
            let mut packets = vec![ethernet(&ip(53, &noise(2, 60))); 20];
            packets.extend(vec![ethernet(&ip(port, &[start, &noise(3, 128)].concat())); 3]);
            assert_says(&PLAIN.pcap(&packets), &[name], &["tcpdump", "wlan0"]);
        }
    }
}

#[test]
fn a_sketch_is_told_which_firmware_is_supported() {
    let [commas, spaces] = [",", " "].map(|separator| list(&esp32_values(128), separator));
    for row in [
        format!("CSI_DATA,9,{ESP32_MAC},-60,128,[{commas}]\n"),
        format!("CSI_DATA,{ESP32_MAC},-60,11,\"[{spaces}]\"\n"),
        format!("CSI_DATA,9,{ESP32_MAC},-60,128,{commas}\n"),
        format!("CSI_DATA,-60,{spaces}\n"),
        format!("CSI_DATA,[{commas}]\n"),
        format!("CSI_DATA,{ESP32_MAC}:[{commas}]\n"),
        format!("CSI_DATA: {spaces}\n"),
        format!("CSI:{commas}\n"),
        format!("{{\"rssi\":-60,\"csi\":[{commas}]}}\n"),
    ] {
        let words = ["firmware is not supported", "ESP32-CSI-Tool, esp-csi"];
        let live = decode_line(row.as_bytes()).unwrap_err().to_string();
        assert!(words.iter().all(|words| live.contains(words)), "{live}");
        for start in ["", "type,ms,mac,rssi,channel,len,data\n", "CSI_DATA,9\n"] {
            assert_says(format!("{start}{}", row.repeat(3)).as_bytes(), &words, &["overrun", "moved"]);
        }
        let among_good = read(format!("{0}{row}{0}", esp32_a(1)).as_bytes()).1;
        assert!(!among_good[0].to_string().contains("supported"), "{among_good:?}");
    }
    let own_columns = format!("CSI_DATA,{}[{commas}]\n", "17,".repeat(13));
    for row in
        ["CSI_DATA,1,-55,6,12.5,13.1\n", &format!("CSI_DATA,1,{ESP32_MAC},-55,6,1,2,3\n"), &own_columns]
    {
        assert_says(row.repeat(3).as_bytes(), &["firmware is not supported"], &["overrun"]);
    }
    let after_reset = [&[0xfe; 400][..], "\nCSI_DATA,1,2,3,4,5,[1 2 3 4]\n".repeat(3).as_bytes()].concat();
    assert_says(&after_reset, &["firmware is not supported"], &["no CSI found"]);
    let shortened = esp32_c(1).replace(",128,0,", ",384,0,").repeat(2);
    assert_says(shortened.as_bytes(), &["firmware is not supported"], &["overrun"]);
    let amplitudes = format!("{}[{}]\n", esp32_a(1).split_once('[').unwrap().0, "140 9 ".repeat(32));
    assert_says(amplitudes.as_bytes(), &["amplitudes", "CSI_RAW"], &["overrun"]);
}
