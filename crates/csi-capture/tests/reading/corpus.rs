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

/// Both fields cross the same room, so one half of the wide one must look like the narrow one.
#[test]
fn corpus_ht_fields_continue_their_legacy_fields() {
    for name in ["formats/esp32-b-40.csv", "formats/esp32-c-40.csv"] {
        let Some(frames) = sample(name) else { return };
        let pairs = Vec::from_iter(frames.windows(2).filter(|pair| pair[1].link.width == Width::Mhz40));
        assert!(pairs.len() > 10, "{name}: {} of {}", pairs.len(), frames.len());
        let correlation = |centre: i16, direction: i16| {
            let shape = |frame: &Frame, centre: i16, direction: i16| {
                let bins = (-26..=26).filter(|k: &i16| k.abs() > 2).map(|k| centre + direction * k);
                Vec::from_iter(
                    bins.map(|k| frame.bins[frame.link.width.position(k)])
                        .map(|[re, im]| f32::hypot(re.into(), im.into())),
                )
            };
            let of_pair = |pair: &&[Frame]| {
                let both = shape(&pair[0], 0, 1).into_iter().zip(shape(&pair[1], centre, direction));
                let both = Vec::from_iter(both.filter(|&(a, b)| a > 0.0 && b > 0.0));
                let mean = |of: &dyn Fn(f32, f32) -> f32| {
                    both.iter().map(|&(a, b)| of(a, b)).sum::<f32>() / both.len() as f32
                };
                let (a0, b0) = (mean(&|a, _| a), mean(&|_, b| b));
                mean(&|a, b| (a - a0) * (b - b0))
                    / (mean(&|a, _| (a - a0).powi(2)) * mean(&|_, b| (b - b0).powi(2))).sqrt()
            };
            pairs.iter().map(of_pair).sum::<f32>() / pairs.len() as f32
        };
        let [right, mirrored] =
            [1, -1].map(|direction| correlation(-32, direction).max(correlation(32, direction)));
        println!("{name}: {right:.2}, mirrored {mirrored:.2}");
        assert!(right > 0.8 && right > mirrored, "{name}: {right}, mirrored {mirrored}");
    }
}
