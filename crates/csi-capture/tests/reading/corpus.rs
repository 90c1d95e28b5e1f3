//! What real radios do that no description says. The values themselves are checked through `cba-csi dump`.

use cba_proto::csi::{Band, Frame, Width};

use crate::frames_of;

fn sample(name: &str) -> Option<Vec<Frame>> {
    Some(frames_of(&cba_testkit::corpus(name)?))
}

#[test]
fn corpus_frames_on_wide_channels_get_their_band() {
    let lowest = Band { width: Width::Mhz20, index: 0 };
    for (name, count, band) in [
        ("nexmon-4358-80-gen1", 2, Band::full(Width::Mhz80)),
        ("nexmon-4339-80-gen2", 100, lowest),
        ("nexmon-4366c0-80-gen2", 293, lowest),
        ("nexmon-43455c0-80-gen3", 566, lowest),
    ] {
        let Some(frames) = sample(&format!("formats/{name}.pcap")) else { return };
        assert_eq!(frames.iter().filter(|frame| frame.link.band == band).count(), count, "{name}");
    }
}

#[test]
fn corpus_frames_hold_no_junk() {
    for name in [
        "formats/nexmon-43455c0-20-gen2.pcap",
        "formats/nexmon-43455c0-20-gen3.pcap",
        "formats/nexmon-43455c0-80-gen3.pcap",
        "formats/nexmon-4339-80-gen2.pcap",
        "formats/nexmon-4366c0-20-gen2.pcap",
        "formats/esp32-a-20.csv",
        "formats/esp32-b-40.csv",
        "formats/esp32-c-40.csv",
        "csu/204_2/late.pcap",
    ] {
        let Some(frames) = sample(name) else { return };
        for frame in frames {
            let amplitudes = frame.bins.iter().map(|&[re, im]| f32::hypot(re.into(), im.into()));
            let mut amplitudes: Vec<f32> = amplitudes.collect();
            amplitudes.sort_by(|a, b| b.total_cmp(a));
            assert!(amplitudes[0] < 2.0 * amplitudes[3], "{name} at {} ms: {amplitudes:?}", frame.millis);
        }
    }
}
