//! What cannot be read gets a true message: what was seen, and what is supported.

use csi_capture::esp32::decode_line;

use crate::build::{
    Container, ESP32_MAC, PLAIN, esp32_a, esp32_c, esp32_values, ethernet, gzip, ip, list, utf16,
};
use crate::esp32::HEADER;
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

const FORMATS: &str = "Nexmon CSI in pcap or pcapng, Intel 5300 logs, and ESP32 lines";

#[test]
fn other_content_is_quoted_with_the_supported_formats() {
    for (file, quoted) in [
        (&b"PK\x03\x04\x14\0"[..], r#"starts with "PK\x03\x04\x14\x00";"#),
        (b"\x1b[2Jmac,rssi\n1,2\n", r#"starts with "\x1b[2Jmac,rssi\n1,2\n";"#),
        (b"mac,rssi\n", r#"starts with "mac,rssi\n";"#),
        (
            b"09:00:01.5 IP 10.10.10.10.5500 > 255.255.255.255.5500: UDP, length 274\n",
            r#"starts with "09:00:01.5 IP 10.10.10.10.5500 >";"#,
        ),
    ] {
        assert_says(file, &["no CSI found", quoted, FORMATS], &["line ", "\x1b"]);
    }
}

#[test]
fn text_in_another_encoding_is_told_which_are_read() {
    let text = esp32_c(1).repeat(3);
    let utf32 =
        format!("\u{feff}{text}").chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect();
    for (file, quoted) in [
        (utf16(&text, u16::to_le_bytes), r#""C\x00S\x00I\x00"#),
        (utf16(&text, u16::to_be_bytes), r#""\x00C\x00S\x00I"#),
        (utf32, r#""\xff\xfe\x00\x00C\x00\x00\x00"#),
        ([b"\xff\xfe\x80 noise\n", text.as_bytes()].concat(), r#""\xff\xfe\x80 noise\nCSI_DATA"#),
    ] {
        assert_says(&file, &[quoted, "UTF-8, or in UTF-16 with a byte-order mark"], &["line "]);
    }
}

#[test]
fn a_log_with_a_header_and_no_row_holds_no_measurement() {
    let windows = format!("\u{feff}{}", HEADER.replace(',', ";").replace('\n', "\r\n"));
    for (file, place) in [
        (HEADER.into(), "line 1 "),
        (HEADER.trim_end().into(), "line 1 "),
        (utf16(&windows, u16::to_le_bytes), "line 1 "),
        (windows.into_bytes(), "line 1 "),
        (format!("rst:0x1 (POWERON_RESET)\n{HEADER}\nI (31) wifi: no AP\n{HEADER}").into_bytes(), "line 2 "),
        ([&[0xfe; 400][..], b"\n", HEADER.as_bytes()].concat(), "line 2 "),
    ] {
        assert_says(&file, &["the log holds no measurement", place], &["supported"]);
    }
    assert_says(
        format!("{HEADER}{}", &esp32_a(1)[..200]).as_bytes(),
        &["line 2", "cut off"],
        &["no measurement"],
    );
}

#[test]
fn reordered_columns_are_not_blamed_on_the_firmware() {
    let reversed = |line: &str| Vec::from_iter(line.trim_end().rsplit(',')).join(",") + "\n";
    let file = reversed(HEADER) + &reversed(&esp32_a(1)).repeat(3);
    assert_says(file.as_bytes(), &["line 1: the header has moved the column"], &["not supported"]);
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
    let packed = gzip(&noise(8, 9000));
    assert!(!try_read(&packed[..5000]).unwrap_err().to_string().contains("line "));
}

#[test]
fn a_capture_without_csi_says_what_it_holds_and_does_not_blame_the_radio() {
    let sent_to = |port, count| vec![ethernet(&ip(port, &noise(1, 200))); count];
    let other = [sent_to(53, 1), sent_to(7001, 3), sent_to(9000, 2)].concat();
    let arp = [&[0xff; 12][..], &[0x08, 0x06], &[0; 28]].concat();
    for container in [Container::pcap, Container::pcapng] {
        let says = |file: &[u8], words: &[&str]| assert_says(file, words, &["delivered"]);
        says(&container(PLAIN, &[]), &["holds no packets", "cba-sensor doctor"]);
        let file = container(PLAIN, &other);
        says(&file, &["none of the 6 packets", "(3 went to UDP port 7001)", FORMATS, "cba-sensor doctor"]);
        says(&file[..file.len() - 40], &["none of the 5 packets", "(3 went to UDP port 7001)"]);
        says(
            &container(PLAIN, std::slice::from_ref(&arp)),
            &["the only packet", "or any other UDP", FORMATS],
        );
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
