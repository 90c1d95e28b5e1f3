//! Lines with the shapes that real ESP32-C5 and C6 boards print. The values are made up.

use cba_proto::csi::Width;
use csi_capture::esp32::decode_line;
use csi_capture::{Defect, Place, Warning};

use crate::build::{ESP32_MAC, list};
use crate::{read, value_at};

/// A C5 prints its noise floor without a sign.
fn line(values: &[i8]) -> String {
    let list = list(values, ",");
    format!("CSI_DATA,7,{ESP32_MAC},-41,11,160,20,6,36,900000,47,0,{},0,\"[{list}]\"\n", values.len())
}

/// Rising tones, imaginary part first. At 40 MHz the upper half is turned by a right angle.
fn field(tones: std::ops::RangeInclusive<i8>, width: Width) -> Vec<i8> {
    let used = if width == Width::Mhz40 { 2..=58 } else { 1..=28 };
    let pair = |tone: i8| match tone {
        _ if !used.contains(&tone.abs()) => [0, 0],
        1.. if width == Width::Mhz40 => [30, -tone],
        _ => [tone, 30],
    };
    tones.flat_map(pair).collect()
}

#[test]
fn ht_fields_rise_from_the_lowest_subcarrier_and_keep_their_phase() {
    let narrow = [(-28, [30, -28]), (-1, [30, -1]), (0, [0, 0]), (28, [30, 28])];
    let wide = [(-58, [30, -58]), (-2, [30, -2]), (2, [-2, 30]), (58, [-58, 30])];
    for (tones, count, width, expected) in [
        (-28..=28, 114, Width::Mhz20, narrow),
        (-32..=31, 128, Width::Mhz20, narrow),
        (-58..=58, 234, Width::Mhz40, wide),
        (-64..=63, 256, Width::Mhz40, wide),
    ] {
        let values = field(tones, width);
        let packet = decode_line(line(&values).as_bytes()).unwrap().unwrap();
        assert_eq!(
            (values.len(), packet.bandwidth, packet.channel, packet.rssi),
            (count, width, 36, Some(-41))
        );
        assert_eq!(packet.to_frame().unwrap().link.band.width, width);
        for (subcarrier, value) in expected {
            assert_eq!(
                value_at(&packet, subcarrier),
                value.map(|part: i8| f32::from(part)),
                "{count} values"
            );
        }
    }
}

#[test]
fn a_first_line_that_lost_its_middle_is_skipped() {
    let good = line(&field(-64..=63, Width::Mhz40));
    let (packets, warnings) = read(format!("{}{}{good}", &good[..58], &good[300..]).as_bytes());
    assert_eq!(packets.len(), 1);
    assert!(
        matches!(warnings[..], [Warning::Skipped { count: 1, place: Place::Line(1), .. }]),
        "{warnings:?}"
    );
}

/// It has 26 tones, each as two 12-bit numbers with the low byte first, and then two bytes of padding.
#[test]
fn the_12_bit_legacy_field_is_known_at_any_strength_and_phase() {
    for strength in [20.0, 60.0, 300.0, 1500.0_f32] {
        for (degrees, slope) in (0..360_u16).step_by(5).flat_map(|degrees| [(degrees, 0.01), (degrees, 0.3)])
        {
            let phases = (-13..13_i8).map(|tone| f32::from(degrees).to_radians() + slope * f32::from(tone));
            let parts =
                phases.flat_map(|phase| [phase.cos(), phase.sin()]).map(|part| (strength * part) as i16);
            let bytes = parts.chain([0]).flat_map(|part| (part & 0xfff).to_le_bytes());
            let decoded = decode_line(line(&Vec::from_iter(bytes.map(u8::cast_signed))).as_bytes());
            assert_eq!(decoded, Err(Defect::TwelveBitField), "{strength} at {degrees} degrees");
        }
    }
    assert!(Defect::TwelveBitField.to_string().contains(".lltf_bit_mode = 1"));
}

#[test]
fn a_weak_8_bit_legacy_field_is_not_taken_for_12_bits() {
    let values = (-26..=26).flat_map(|tone: i8| if tone == 0 { [0, 0] } else { [tone / 4, 9] });
    let packet = decode_line(line(&Vec::from_iter(values)).as_bytes()).unwrap().unwrap();
    assert_eq!([value_at(&packet, -26), value_at(&packet, 26)], [[9.0, -6.0], [9.0, 6.0]]);
}
