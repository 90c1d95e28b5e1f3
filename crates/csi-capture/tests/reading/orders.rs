//! Each ESP32's order of subcarriers, as its values show it.

use cba_proto::csi::{Frame, Width};
use cba_proto::wire;
use csi_capture::Defect;
use csi_capture::esp32::decode_line;

use crate::build::{ESP32_MAC, esp32_radio};
use crate::{assert_refused, read};

/// A field with these tones, of which those from `inner` to `outer` hold a channel that names them.
fn field(tones: impl IntoIterator<Item = i16>, [inner, outer]: [i16; 2], mark: i16) -> Vec<i16> {
    let pair = |tone: i16| if (inner..=outer).contains(&tone.abs()) { [mark, 8 * tone] } else { [0, 0] };
    tones.into_iter().flat_map(pair).collect()
}

fn line(columns: &str, values: &[i16]) -> String {
    let list: Vec<_> = values.iter().map(i16::to_string).collect();
    format!("CSI_DATA,7,{ESP32_MAC},{columns},{},0,\"[{}]\"\n", values.len(), list.join(","))
}

fn newer_chip(values: &[i16]) -> String {
    line("-52,11,-96,32,4,6,1000,47,2", values)
}

/// Checks that every subcarrier of the frame holds its own tone of the first field.
#[track_caller]
fn assert_read(line: &str, width: Width, tones_apart: i16) {
    let frame = decode_line(line.as_bytes()).unwrap().unwrap().to_frame().unwrap();
    assert_eq!((frame.link.width, frame.link.band.width), (width, width));
    for k in frame.link.subcarriers() {
        assert_eq!(frame.bins[width.position(k)], [8 * tones_apart * k, -1059], "{k}");
    }
    assert_eq!(wire::decode::<Frame>(&wire::encode(&frame).unwrap()), Ok(frame));
}

#[test]
fn the_c5_and_c6_are_read_in_16_bits_with_and_without_stbc_in_either_order() {
    for (lowest, highest, used, width, tones_apart, may_double) in [
        (-32, 31, [1, 26], Width::Mhz20, 1, true),
        (-32, 31, [1, 28], Width::Mhz20, 1, true),
        (-64, 63, [2, 58], Width::Mhz40, 1, true),
        (-128, 127, [2, 122], Width::Mhz20, 4, false),
        (-26, 26, [1, 26], Width::Mhz20, 1, false),
        (-28, 28, [1, 28], Width::Mhz20, 1, true),
        (-58, 58, [2, 58], Width::Mhz40, 1, true),
        (-122, 122, [2, 122], Width::Mhz20, 4, false),
    ] {
        for tones in [Vec::from_iter(lowest..=highest), (0..=highest).chain(lowest..0).collect()] {
            let [first, second] = [-1059, 77].map(|mark| field(tones.clone(), used, mark));
            assert_read(&newer_chip(&first), width, tones_apart);
            if may_double {
                assert_read(&newer_chip(&[first, second].concat()), width, tones_apart);
            }
        }
    }
}

#[test]
fn a_junk_first_word_and_a_deep_fade_do_not_hide_the_order() {
    for (reach, outer) in [(28, 28), (32, 28)] {
        let mut values = field(-reach..reach.min(31) + 1, [1, outer], -1059).repeat(2);
        values[..4].copy_from_slice(&[47, 3, -9, 0]);
        assert_read(&newer_chip(&values), Width::Mhz20, 1);
        values[20..32].fill(0);
        let packet = decode_line(newer_chip(&values).as_bytes()).unwrap().unwrap();
        assert_eq!((packet.bandwidth, packet.bins()[26]), (Width::Mhz20, [208.0, -1059.0]));
    }
}

#[test]
fn traces_in_the_guard_band_do_not_hide_the_order() {
    let traced =
        |values: Vec<i16>| Vec::from_iter(values.iter().map(|&value| if value == 0 { -1 } else { value }));
    assert_read(&newer_chip(&traced(field(-32..32, [1, 28], -1059).repeat(2))), Width::Mhz20, 1);
    assert_read(&newer_chip(&traced(field(-64..64, [1, 59], -1059))), Width::Mhz40, 1);
}

#[test]
fn the_values_overrule_an_older_chips_columns() {
    let fft = |half: i16, used| field((0..half).chain(-half..0), used, -1059);
    assert_read(&line(&esp32_radio(0, 1), &fft(32, [1, 26])), Width::Mhz20, 1);
    assert_read(&line(&esp32_radio(1, 1), &fft(32, [1, 26])), Width::Mhz20, 1);
    assert_read(&line(&esp32_radio(0, 1), &field(-32..32, [1, 28], -1059)), Width::Mhz20, 1);
    // With the legacy field off, a wide frame has as many values as a narrow one with it.
    assert_read(&line(&esp32_radio(2, 1), &fft(64, [2, 58])), Width::Mhz40, 1);
}

#[test]
fn a_c5_reports_only_its_own_subcarriers() {
    let packet = decode_line(newer_chip(&field(-28..=28, [1, 28], 5)).as_bytes()).unwrap().unwrap();
    assert!(packet.subcarriers().map(|(k, _)| k).eq(-28..=28));
}

#[test]
fn what_has_no_sure_order_is_refused_by_name() {
    let defect = |values: &[i16]| decode_line(newer_chip(values).as_bytes()).unwrap_err();
    for count in [106, 114, 128, 228, 234, 256, 490, 512] {
        assert_eq!(defect(&vec![9; count]), Defect::AmbiguousOrder(count));
    }
    assert_eq!(defect(&[9; 100]), Defect::UnknownOrder(100));
    assert_eq!(defect(&[9; 129]), Defect::UnknownOrder(129));
    assert_eq!(defect(&[]), Defect::UnknownOrder(0));

    let twelve_bits: Vec<i16> = (0..53_i16).map(|at| (400.0 * f32::from(at).sin()) as i16).collect();
    let bytes = twelve_bits.iter().flat_map(|value| (value & 0xfff).to_le_bytes());
    let mut bytes: Vec<i16> = bytes.map(|byte| byte.cast_signed().into()).collect();
    bytes[52..54].fill(0);
    for values in [&twelve_bits[..52], &twelve_bits, &bytes] {
        assert_refused(newer_chip(values).as_bytes(), "ESP32-C5's 12-bit legacy field");
    }
    let mixed = newer_chip(&field(-28..=28, [1, 28], 5)) + &newer_chip(&bytes);
    assert!(read(mixed.as_bytes()).1[0].to_string().starts_with("skipped 1 unsupported record"));
}
