//! What the operator chooses for a device.

use cba_proto::{
    Assurance, PublicKey,
    csi::Width,
    pairing::Sensor,
    settings::{PROVE_ROUND_SECONDS, Settings},
};
use csi_match::{Enrolment, Session, Strictness};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The most that an enrolment records on.
pub const MAX_CHANNELS: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub assurance: Assurance,
    pub strictness: Strictness,
    pub settings: Settings,
    pub pairing: Option<SealedPairing>,
    pub channels: ChannelChoice,
    /// The lifetime of its place certificates, unless that is the server's.
    pub certificate_seconds: Option<u64>,
    /// For how long after a match a busy room does not cost it its certificates.
    pub grace_seconds: u64,
}

impl Default for Terms {
    fn default() -> Self {
        let (strictness, settings, channels) = Default::default();
        Self {
            assurance: Assurance::Software,
            strictness,
            settings,
            pairing: None,
            channels,
            certificate_seconds: None,
            grace_seconds: 0,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum ChannelChoice {
    /// That of the settings, or the sensor's own.
    #[default]
    One,
    /// The settings have the first, for a device that has no tour.
    Several(Vec<u8>),
    /// Those that a survey finds best.
    Auto,
}

/// A secret under the server's sealing key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sealed {
    pub nonce: [u8; 12],
    pub ciphertext: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SealedPairing {
    pub sensor: Sensor,
    pub secret: Sealed,
}

impl Terms {
    pub fn sensor_key(&self) -> Option<PublicKey> {
        self.pairing.as_ref().map(|paired| paired.sensor.key)
    }

    /// The channels that the operator has named.
    pub fn listed_channels(&self) -> Vec<u8> {
        match &self.channels {
            ChannelChoice::Several(channels) => channels.clone(),
            _ => Vec::from_iter(self.settings.channel),
        }
    }

    /// Whether a template made under one of them is sure to hold under the other.
    pub fn hears_like(&self, other: &Self) -> bool {
        let radio = |terms: &Self| (terms.settings.channel, terms.settings.width, terms.sensor_key());
        radio(self) == radio(other) && self.channels == other.channels
    }

    /// Why no recording with these settings could ever be accepted, if so.
    pub fn flaw(&self) -> Option<String> {
        let Settings { width, enrol_seconds, prove_seconds, samples_per_second, .. } = self.settings;
        let channels = self.listed_channels();
        let too_short = |option: &str, seconds: u16, least_seconds: u16, least_frames: u32| {
            let least = least_frames.div_ceil(samples_per_second.max(1).into()).max(least_seconds.into());
            let (least, on_channels) = match channels.len() as u32 {
                count @ 2.. => (
                    count * least.next_multiple_of(PROVE_ROUND_SECONDS.into()),
                    format!(" on {count} channels"),
                ),
                _ => (least, String::new()),
            };
            (u32::from(seconds) < least).then(|| {
                format!("with --samples-per-second {samples_per_second}{on_channels}, {option} must be at least {least}")
            })
        };
        let is_too_wide = channels.iter().any(|&channel| channel <= 14) && width > Some(Width::Mhz40);
        too_short("--prove-seconds", prove_seconds, Session::LEAST_SECONDS, Session::LEAST_FRAMES)
            .or_else(|| {
                too_short("--enrol-seconds", enrol_seconds, Enrolment::LEAST_SECONDS, Enrolment::LEAST_FRAMES)
            })
            .or_else(|| is_too_wide.then(|| "on channels 1 to 14, --bandwidth must be 20, 40 or auto".into()))
    }

    /// All but the sensor's secret, in the order to show it.
    pub fn fields(&self) -> [(&'static str, Value); 11] {
        let settings = &self.settings;
        let channels = match self.channels {
            ChannelChoice::Auto => json!("auto"),
            _ if settings.channel.is_none() => json!("sensor"),
            _ => json!(self.listed_channels()),
        };
        [
            ("assurance", json!(self.assurance.to_string())),
            ("sensor", json!(self.pairing.as_ref().map(|paired| &paired.sensor.address))),
            ("channel", json!(settings.channel)),
            ("channels", channels),
            ("bandwidth", json!(settings.width.map(Width::mhz))),
            ("enrol_seconds", json!(settings.enrol_seconds)),
            ("prove_seconds", json!(settings.prove_seconds)),
            ("samples_per_second", json!(settings.samples_per_second)),
            ("strictness", json!(self.strictness)),
            ("certificate_lifetime_seconds", json!(self.certificate_seconds)),
            ("grace_seconds", json!(self.grace_seconds)),
        ]
    }

    pub fn to_json(&self) -> Value {
        self.fields().into_iter().collect()
    }
}
