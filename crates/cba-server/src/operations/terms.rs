//! The options that `invite` and `configure` share.

use std::path::PathBuf;

use cba_policy::{ChannelChoice, MAX_CHANNELS, Role, SealedPairing, Terms};
use cba_proto::{
    Assurance, DeviceName,
    csi::Width,
    settings::{MAX_RECORDING_SECONDS, MAX_SAMPLES_PER_SECOND},
};
use clap::value_parser;
use csi_match::Strictness;

use super::{Desk, parse_name, sensors};
use crate::{
    duration::parse_lifetime,
    error::{Error, Result},
    keys::Fleet,
};

/// A value, or the word for none.
#[derive(Clone, Copy)]
struct OrAuto<T>(Option<T>);

/// The channel for the settings, and the whole choice.
fn channels(text: &str) -> Result<(Option<u8>, ChannelChoice), String> {
    match text {
        "sensor" => return Ok((None, ChannelChoice::One)),
        "auto" => return Ok((None, ChannelChoice::Auto)),
        _ => {}
    }
    let mut listed = Vec::new();
    for word in text.split(',') {
        match word.trim().parse() {
            Ok(channel) if listed.contains(&channel) => {
                return Err(format!("channel {channel} is named twice"));
            }
            Ok(channel @ (1..=14 | 32..=177)) => listed.push(channel),
            _ => {
                return Err(
                    "a channel is 1 to 14 or 32 to 177; give one, several such as 1,6,36, auto or sensor"
                        .into(),
                );
            }
        }
    }
    match listed[..] {
        [only] => Ok((Some(only), ChannelChoice::One)),
        _ if listed.len() > MAX_CHANNELS => Err(format!("give at most {MAX_CHANNELS} channels, or auto")),
        _ => Ok((listed.first().copied(), ChannelChoice::Several(listed))),
    }
}

fn bandwidth(text: &str) -> Result<OrAuto<Width>, &'static str> {
    let width = text.parse().ok().and_then(Width::from_mhz);
    (width.is_some() || text == "auto").then_some(OrAuto(width)).ok_or("a bandwidth is 20, 40, 80 or auto")
}

/// In seconds. There are none for the word `none`.
fn up_to_a_week(text: &str, none: &str) -> Result<OrAuto<u64>, String> {
    let seconds =
        parse_lifetime(text).ok().map(|time| time.as_secs()).filter(|&seconds| seconds <= 7 * 86_400);
    (seconds.is_some() || text == none)
        .then_some(OrAuto(seconds))
        .ok_or_else(|| format!("give a time from 1s to 7d, such as 4h, or {none}"))
}

/// An option that is left out keeps the device's value.
#[derive(clap::Args)]
pub(super) struct Changes {
    /// Pair it with this sensor: what `cba-sensor init` or `cba-sensor pair` printed
    #[arg(long, value_name = "FILE")]
    pub(super) sensor: Option<PathBuf>,
    /// Pair it with the sensor that has this name; see `cba-server sensor`
    #[arg(long, value_name = "NAME", value_parser = parse_name, conflicts_with_all = ["sensor", "sensor_of", "no_sensor"])]
    pub(super) sensor_name: Option<String>,
    /// Pair it with the sensor that this other device has, which needs no pairing file
    #[arg(long, value_name = "NAME", conflicts_with = "sensor")]
    sensor_of: Option<DeviceName>,
    /// Pair it with no sensor, for a board whose OP-TEE has a radio driver built in [as at first]
    #[arg(long, conflicts_with_all = ["sensor", "sensor_of"])]
    pub(super) no_sensor: bool,
    /// How well the device protects its key and measurements: software, tpm, tee or isolated [at first: software]
    #[arg(long, value_name = "LEVEL")]
    assurance: Option<Assurance>,
    /// Up to four WiFi channels, such as 1,6,36; auto for the best of a survey; sensor for the sensor's own [at first: sensor]
    #[arg(long, value_name = "N,N", value_parser = channels)]
    channel: Option<(Option<u8>, ChannelChoice)>,
    /// 20, 40 or 80, or auto for the sensor's own [at first: auto]
    #[arg(long, value_name = "MHZ", value_parser = bandwidth)]
    bandwidth: Option<OrAuto<Width>>,
    /// The longest that an enrolment records [at first: 200]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=i64::from(MAX_RECORDING_SECONDS)))]
    enrol_seconds: Option<u16>,
    /// The longest that a proof records [at first: 100]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=i64::from(MAX_RECORDING_SECONDS)))]
    prove_seconds: Option<u16>,
    /// The most frames kept of each transmitter in a second [at first: 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=i64::from(MAX_SAMPLES_PER_SECOND)))]
    samples_per_second: Option<u8>,
    /// How much evidence a proof needs: lenient, standard or strict [at first: standard]
    #[arg(long, value_name = "LEVEL")]
    strictness: Option<Strictness>,
    /// How long its place certificates last, up to 7d, or server for what server.toml says [at first: server]
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| up_to_a_week(text, "server"))]
    certificate_lifetime: Option<OrAuto<u64>>,
    /// For how long after its last match it still gets place certificates in a busy room, up to 7d, or off [at first: off]
    #[arg(long, value_name = "DURATION", value_parser = |text: &str| up_to_a_week(text, "off"))]
    grace: Option<OrAuto<u64>>,
}

impl Changes {
    /// `pairing` is what [`Self::read_pairing`] gave.
    pub(super) fn apply(&self, terms: &mut Terms, pairing: Option<&SealedPairing>) -> Result<()> {
        if pairing.is_some() || self.no_sensor {
            terms.pairing = pairing.cloned();
        }
        terms.assurance = self.assurance.unwrap_or(terms.assurance);
        let before = (terms.settings, terms.channels.clone());
        let settings = &mut terms.settings;
        if let Some(choice) = &self.channel {
            (settings.channel, terms.channels) = choice.clone();
        }
        settings.width = self.bandwidth.map_or(settings.width, |choice| choice.0);
        settings.enrol_seconds = self.enrol_seconds.unwrap_or(settings.enrol_seconds);
        settings.prove_seconds = self.prove_seconds.unwrap_or(settings.prove_seconds);
        settings.samples_per_second = self.samples_per_second.unwrap_or(settings.samples_per_second);
        terms.strictness = self.strictness.unwrap_or(terms.strictness);
        terms.certificate_seconds =
            self.certificate_lifetime.map_or(terms.certificate_seconds, |choice| choice.0);
        terms.grace_seconds = self.grace.map_or(terms.grace_seconds, |choice| choice.0.unwrap_or(0));
        // Settings that release 0.1 let through do not stand in the way of other changes.
        terms
            .flaw()
            .filter(|_| terms.settings != before.0 || terms.channels != before.1)
            .map_or(Ok(()), |flaw| Err(Error::UselessSettings(flaw)))
    }

    /// Takes a named one or another device's, or reads what `cba-sensor init` printed and seals its secret.
    pub(super) fn read_pairing(&self, desk: &Desk) -> Result<Option<SealedPairing>> {
        if let Some(name) = &self.sensor_name {
            // It may be another site's.
            desk.admit((Role::Operator, true))?;
            let named = desk.store()?.read(|tables| tables.sensors())?.remove(name);
            return named.map(Some).ok_or_else(|| Error::NoSuchSensor(name.clone()));
        }
        if let Some(other) = self.sensor_of {
            let device = desk.store()?.read(|tables| desk.load(tables, &other))?;
            if device.revoked {
                desk.tell(format_args!(
                    "warning: {other} is revoked; if its sensor has had a new pairing since, give that"
                ));
            }
            return device.terms.pairing.map(Some).ok_or(Error::NoSensor(other));
        }
        let Some(path) = &self.sensor else { return Ok(None) };
        let (pairing, sealer) = (sensors::read_pairing(desk, path)?, desk.sealer()?);
        desk.store()?.read(Fleet::load)?.check_sealer(&sealer)?;
        sensors::seal(&pairing, &sealer).map(Some)
    }
}
