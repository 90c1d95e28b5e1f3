//! The CSV layout of ESP32-CSI-Tool.

use std::ops::RangeInclusive;

use cba_proto::csi::{Frame, Iq, Width};

use super::{microseconds, to_eight_bits};
use crate::sim::radio::centre_channel;

pub(super) const HEADER: &str = "type,role,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,\
    aggregation,stbc,fec_coding,sgi,noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant,\
    sig_len,rx_state,real_time_set,real_timestamp,len,CSI_DATA\n";

const HT_GUARD: RangeInclusive<usize> = 59..=69;

/// The legacy field comes first, and at 40 MHz the HT field follows it.
pub(super) fn encode(fields: &[Frame], _sequence: u16) -> Vec<u8> {
    let (frame, is_wide) = (&fields[0], fields.len() > 1);
    let mut bins: Vec<Iq> = fields.iter().flat_map(|field| field.bins.iter().copied()).collect();
    if is_wide {
        // The chip leaves the HT field's guard empty, however noisy the frame is.
        bins[frame.bins.len()..][HT_GUARD].fill([0; 2]);
    }
    let part = centre_channel(frame.link.channel, Width::Mhz40).filter(|_| is_wide);
    let secondary = part.map_or(0, |(_, part)| part + 1);
    if secondary != 0 {
        // Beside a secondary channel, the legacy field rises from its lowest subcarrier.
        bins[..frame.bins.len()].rotate_left(frame.bins.len() / 2);
    }
    let pairs = bins.iter().map(|&value| to_eight_bits(value));
    let values: String = pairs.map(|[re, im]| format!("{im} {re} ")).collect();
    format!(
        "CSI_DATA,PASSIVE,{},{},11,{ht40},0,{ht40},0,0,0,0,0,0,-96,0,{},{secondary},{},0,120,0,0,{:.3},{},[{values}]\n",
        frame.link.transmitter.to_string().to_uppercase(),
        frame.rssi.unwrap_or_default(),
        frame.link.channel,
        microseconds(frame),
        f64::from(frame.millis) / 1e3,
        2 * bins.len(),
        ht40 = u8::from(is_wide),
    )
    .into_bytes()
}
