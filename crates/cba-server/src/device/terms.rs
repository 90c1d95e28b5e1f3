//! What the operator chooses for a device.

use cba_proto::{Assurance, PublicKey, csi::Width, pairing::Sensor, settings::Settings};
use csi_match::{Enrolment, Session, Strictness};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::keys::Sealed;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) assurance: Assurance,
    pub(crate) strictness: Strictness,
    pub(crate) settings: Settings,
    pub(crate) pairing: Option<SealedPairing>,
}

impl Default for Terms {
    fn default() -> Self {
        let (strictness, settings) = Default::default();
        Self { assurance: Assurance::Software, strictness, settings, pairing: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SealedPairing {
    pub(crate) sensor: Sensor,
    pub(crate) secret: Sealed,
}

impl Terms {
    pub(crate) fn sensor_key(&self) -> Option<PublicKey> {
        self.pairing.as_ref().map(|paired| paired.sensor.key)
    }

    /// Whether a template made under one of them is sure to hold under the other.
    pub(crate) fn hears_like(&self, other: &Self) -> bool {
        let radio = |terms: &Self| (terms.settings.channel, terms.settings.width, terms.sensor_key());
        radio(self) == radio(other)
    }

    /// Why no recording with these settings could ever be accepted, if so.
    pub(crate) fn flaw(&self) -> Option<String> {
        let Settings { channel, width, enrol_seconds, prove_seconds, samples_per_second } = self.settings;
        let too_short = |option: &str, seconds: u16, least_seconds: u16, least_frames: u32| {
            let least = least_frames.div_ceil(samples_per_second.max(1).into()).max(least_seconds.into());
            (u32::from(seconds) < least).then(|| {
                format!("with --samples-per-second {samples_per_second}, {option} must be at least {least}")
            })
        };
        let is_too_wide = channel.is_some_and(|channel| channel <= 14) && width > Some(Width::Mhz40);
        too_short("--prove-seconds", prove_seconds, Session::LEAST_SECONDS, Session::LEAST_FRAMES)
            .or_else(|| {
                too_short("--enrol-seconds", enrol_seconds, Enrolment::LEAST_SECONDS, Enrolment::LEAST_FRAMES)
            })
            .or_else(|| is_too_wide.then(|| "on channels 1 to 14, --bandwidth must be 20, 40 or auto".into()))
    }

    /// All but the sensor's secret, in the order to show it.
    pub(crate) fn fields(&self) -> [(&'static str, Value); 8] {
        let settings = &self.settings;
        [
            ("assurance", json!(self.assurance.to_string())),
            ("sensor", json!(self.pairing.as_ref().map(|paired| &paired.sensor.address))),
            ("channel", json!(settings.channel)),
            ("bandwidth", json!(settings.width.map(Width::mhz))),
            ("enrol_seconds", json!(settings.enrol_seconds)),
            ("prove_seconds", json!(settings.prove_seconds)),
            ("samples_per_second", json!(settings.samples_per_second)),
            ("strictness", json!(self.strictness)),
        ]
    }

    pub(crate) fn to_json(&self) -> Value {
        self.fields().into_iter().collect()
    }
}
