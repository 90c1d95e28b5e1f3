//! The ESP32's layouts, and the forms in which people save them.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cba_proto::csi::{Band, Mac, Width};
use csi_capture::esp32::decode_line;
use csi_capture::{Defect, MAX_LINE_BYTES, Place, Reader, Warning};

use crate::build::{ESP32_MAC, MAC, esp32_a, esp32_c, esp32_radio, esp32_values, gzip, list, utf16};
use crate::{assert_refused, read, read_clean, value_at};

pub(crate) const HEADER: &str = "type,role,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,aggregation,stbc,\
    fec_coding,sgi,noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant,sig_len,rx_state,\
    real_time_set,real_timestamp,len,CSI_DATA,timestamp\n";

fn layout_d(values: &[i8]) -> String {
    format!(
        "CSI_DATA,7,{ESP32_MAC},-52,11,-96,32,4,6,1000,47,0,{},0,\"[{}]\"\n",
        values.len(),
        list(values, ",")
    )
}

/// Checks the format, the columns that all layouts have, and the position of some subcarriers' values.
#[track_caller]
fn assert_layout(line: &str, format: &str, positions: &[(i16, i8)]) {
    assert_eq!(Reader::new(line.as_bytes()).unwrap().format().to_string(), format);
    let packet = decode_line(line.as_bytes()).unwrap().unwrap();
    assert_eq!((packet.transmitter, packet.rssi, packet.channel), (Mac(MAC), Some(-52), 6));
    for &(subcarrier, position) in positions {
        assert_eq!(value_at(&packet, subcarrier), [position, -position].map(f32::from), "{subcarrier}");
    }
}

#[test]
fn every_layout_is_read() {
    let fft = [(2, 2), (26, 26), (-26, 38), (-1, 63)];
    assert_layout(&esp32_a(1), "esp32-a", &fft);
    assert_layout(&esp32_a(1).replace(']', "],1619984033.71"), "esp32-b", &fft);
    assert_layout(&esp32_c(1), "esp32-c", &fft);
    let mut wide = esp32_values(256);
    [0..12, 126..132, 246..256].into_iter().for_each(|guard| wide[guard].fill(0));
    assert_layout(&layout_d(&wide), "esp32-d", &[(-64, 0), (-2, 62), (58, 122)]);

    let (radio, values) = (esp32_radio(0, 1), esp32_values(104));
    let bytes: Vec<u8> = values.iter().map(|value| value.cast_unsigned()).collect();
    for data in [format!("\"[{}]\"", list(&values, ", ")), STANDARD.encode(bytes)] {
        for (time, gains) in [("2025-08-24 11:54:34.540,", "20,3,"), ("1234,", ""), ("", "")] {
            let line =
                format!("CSI_DATA,7,{time}0,\"sit, still\",{ESP32_MAC},{radio},{gains}104,0,{data}\r\n");
            assert_layout(&line, "esp32-e", &[(1, 0), (26, 25), (-26, 26), (-1, 51)]);
        }
    }
}

#[test]
fn a_wide_frame_gives_its_legacy_field_as_20_mhz() {
    for secondary in [1, 2] {
        let (radio, values) = (esp32_radio(secondary, 1), list(&esp32_values(384), ","));
        let line = format!("CSI_DATA,7,{ESP32_MAC},{radio},384,1,\"[{values}]\"");
        assert_layout(&line, "esp32-c", &[(-26, 6), (26, 58)]);
        let packet = decode_line(line.as_bytes()).unwrap().unwrap();
        let frame = packet.to_frame().unwrap();
        assert_eq!((packet.bandwidth, frame.link.band), (Width::Mhz40, Band::full(Width::Mhz20)));
        assert_eq!(frame.bins[1..3], [[0, 0], [34, -34]]);
    }
}

#[test]
fn layout_d_at_20_mhz_is_read_only_where_its_guard_band_shows_the_order() {
    let with_nulls = |positions: std::ops::Range<usize>| {
        let mut values = esp32_values(128);
        values[2 * positions.start..2 * positions.end].fill(0);
        layout_d(&values)
    };
    assert_layout(&with_nulls(29..36), "esp32-d", &[(2, 2), (-1, 63)]);
    assert_layout(&with_nulls(61..64), "esp32-d", &[(2, 34), (-1, 31)]);
    assert_refused(with_nulls(0..0).as_bytes(), "line 1: the subcarrier order of 128 values is not known");
}

#[test]
fn a_file_as_people_save_it_gives_the_same_packets() {
    for row in [esp32_a, esp32_c] {
        let clean = [1_000_000, 1_250_000].map(row).concat();
        let each = |change: &dyn Fn(&str) -> String| {
            clean.lines().map(|line| change(line) + "\n").collect::<String>()
        };
        let windows = format!("\u{feff}{HEADER}{clean}").replace('\n', "\r\n");
        let texts = [
            windows.clone(),
            format!("\u{feff}{clean}"),
            clean.replace('\n', "\r"),
            clean.replace('\n', "\r\r\n\n,,,,\n"),
            clean.trim_end().into(),
            clean.to_uppercase(),
            clean.replace(':', "-"),
            clean.replace('"', ""),
            clean.replace(',', "\t"),
            clean.replace(',', ";").replace('.', ","),
            clean.replace("-52,11,", "-52.0,11,").replace("1250000", "\"1,250,000\""),
            clean.replace("-52,11,", "-5.2E+01,11,").replace("1250000", "1.25000E+06"),
            clean.replace('-', "\u{2212}"),
            format!("Küche, CSI_DATA run [2]\n{}{clean}", HEADER.to_uppercase()),
            format!("ets Jun  8 2016\nrst:0x1 (POWERON_RESET)\n\x1b[0;32mI (31) boot: [ok]\x1b[0m\n{clean}"),
            each(&|line| format!("\x1b[0;32m{line}\x1b[0m")),
            each(&|line| format!("[12:00:01.250] {line}")),
            each(&|line| format!("3,{line},,,")),
            each(&|line| {
                line.replace(",\"[", ",[").replace("]\"", "]").replace('[', "\"[").replace(']', "]\"")
            }),
            each(&|line| line.replacen("CSI_DATA", "\"CSI_DATA\"", 1).replace("-52", "\" -52 \"")),
        ];
        let encoded = [
            utf16(&windows, u16::to_le_bytes),
            utf16(&windows, u16::to_be_bytes),
            gzip(&utf16(&windows, u16::to_le_bytes)),
            [b"\xfe\x80\xe0\0\0 noise\n", clean.as_bytes()].concat(),
            [b"K\xfcche\n", clean.as_bytes()].concat(),
        ];
        let expected = read_clean(clean.as_bytes());
        assert_eq!(expected[1].time, Duration::from_millis(250));
        for saved in texts.map(String::into_bytes).iter().chain(&encoded) {
            assert_eq!(read_clean(saved), expected, "{}", String::from_utf8_lossy(saved));
        }
    }
}

#[test]
fn damaged_lines_are_skipped_and_counted() {
    let good = esp32_a(1);
    let field = |column, text: &str| Defect::Field { column, text: text.into() };
    for (line, defect) in [
        (good.replace(" -5 5", " -55"), Defect::ValueCount { found: 127, announced: 384 }),
        (format!("{}\n", &good[..200]), Defect::BrokenLine),
        (format!("{}{good}", &good[..200]), Defect::BrokenLine),
        (good[100..].into(), Defect::NoMarker),
        (good.replace("-52,11", "-5211"), Defect::Columns(24)),
        (good.replace(" 12 ", " 1212 "), field("data", "1212")),
        (good.replace("-52,", "n/a,"), field("rssi", "n/a")),
        (esp32_a(1234).replace("1234", "3.55E+07"), field("local_timestamp", "3.55E+07")),
        (HEADER.replace("rssi,rate", "rate,rssi"), Defect::MovedColumn("rssi")),
    ] {
        let (packets, warnings) = read(format!("{good}{line}{good}").replace('\n', "\r\n").as_bytes());
        assert_eq!(packets.len(), 2);
        assert_eq!(warnings, [Warning::Skipped { count: 1, place: Place::Line(2), defect }]);
    }
}

#[test]
fn the_counter_may_be_printed_with_a_sign() {
    let packets = read_clean([i64::from(i32::MAX) - 999, i32::MIN.into()].map(esp32_a).concat().as_bytes());
    assert_eq!(packets[1].time, Duration::from_millis(1));
}

#[test]
fn a_line_over_the_limit_is_refused() {
    let with_line_of = |length| format!("{0}{1}\n{0}", esp32_a(1), "x".repeat(length));
    assert_eq!(read_clean(with_line_of(MAX_LINE_BYTES).as_bytes()).len(), 2);
    assert_refused(with_line_of(MAX_LINE_BYTES + 1).as_bytes(), "line 2: the line is longer than the limit");
}
