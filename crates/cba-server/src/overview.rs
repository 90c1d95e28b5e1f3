//! What the operator is shown of the fleet and its devices, by the commands and on the monitoring port.

use cba_policy::{
    Cause, Decision, Demand, Device, Label, LinkNote, Outcome, Presence, RefusalDetails, Rules, Score, date,
};
use cba_proto::{DeviceName, distance::RoundTrip, pairing::Holder};
use cba_store::{StoreError, Transaction, clock};
use csi_match::Template;
use serde_json::{Value, json};
use strum::IntoEnumIterator;

use crate::advice::warnings;

const RECENT_VERDICTS: usize = 10;
/// As many as a week has, with one every five minutes.
const CHARTED_VERDICTS: u64 = 2016;
/// The states of devices that have no presence.
const OTHER_STATES: [&str; 3] = ["registered", "invited", "revoked"];
const DAMAGED: &str = "damaged";

/// Its presence, or its state if it has none.
pub(crate) fn standing(device: &Device) -> &'static str {
    device.presence.map_or(device.state(), Presence::name)
}

/// Every [`standing`], the gravest first.
fn standings() -> impl Iterator<Item = &'static str> {
    Presence::iter().map(Presence::name).chain(OTHER_STATES)
}

/// What both the list and the single view say of a device.
fn summary(device: &Device, rules: &Rules, now: u64) -> Value {
    let place = device.place.as_ref();
    let heartbeat = place.and_then(|place| place.last_heartbeat);
    json!({
        "name": device.name,
        "labels": device.labels,
        "state": device.state(),
        "presence": device.presence.map(Presence::name),
        "cause": device.cause().map(Cause::name),
        "allowed_until": device.allowance.as_ref().map(|allowance| date(allowance.until)),
        "last_contact": place.map(|place| date(place.sightings.last_contact)),
        "last_match": place.map(|place| date(place.sightings.last_match)),
        "assurance": device.terms.assurance.to_string(),
        "version": device.release.map(|release| release.to_string()),
        "last_proof": device.last_proof.map(date),
        "recent_failures": device.attempts.failures(rules, now),
        "margin_percent": place.and_then(|place| place.margin.ratio()).map(|ratio| (100.0 * ratio).round() as i64),
        "last_heartbeat": heartbeat.map(|(time, _)| date(time)),
        "last_heartbeat_outcome": heartbeat.map(|(_, outcome)| outcome.name()),
        "unaccepted_attempts": device.attempts.unaccepted,
        "settling": device.settles(),
        "settling_until": device.settling.end().map(date),
        "unconfirmed_since": device.unconfirmed_since().map(date),
        "may_enrol_again_until": device.may_enrol_until().map(date),
        "warnings": warnings(device, now),
    })
}

#[derive(Debug, thiserror::Error)]
#[error(
    "a state is in-place, unconfirmed, silent, settling, locked, invited, registered, enrolled, revoked or damaged"
)]
pub(crate) struct UnknownState;

/// Which devices to list. An empty one takes all.
#[derive(Clone, Default)]
pub(crate) struct Filter {
    /// Presences and states, of which a device must have one.
    pub(crate) states: Vec<&'static str>,
    /// A part of the name, in any case.
    pub(crate) name: String,
    /// Of which a device must have all.
    pub(crate) labels: Vec<Label>,
}

impl Filter {
    pub(crate) fn parse_state(text: &str) -> Result<&'static str, UnknownState> {
        let text = text.trim().to_ascii_lowercase().replace(['-', ' '], "_");
        standings().chain(["enrolled", DAMAGED]).find(|name| *name == text).ok_or(UnknownState)
    }

    fn takes(&self, name: &str, states: &[&str]) -> bool {
        (self.states.is_empty() || self.states.iter().any(|state| states.contains(state)))
            && name.to_ascii_lowercase().contains(&self.name.to_ascii_lowercase())
    }
}

/// The fleet at one moment.
pub(crate) struct Listing {
    /// Of all that have the labels, for each standing, the gravest first.
    pub(crate) counts: Vec<(&'static str, usize)>,
    /// Those that the filter takes, by name.
    pub(crate) devices: Vec<Device>,
    pub(crate) damaged: Vec<String>,
    rules: Rules,
    pub(crate) now: u64,
}

impl Listing {
    /// `scope` is the labels without which a device is hidden from the reader.
    pub(crate) fn read(
        tables: &mut Transaction,
        filter: &Filter,
        scope: &[Label],
    ) -> Result<Self, StoreError> {
        let ((devices, mut damaged), rules, now) = (tables.all_devices()?, tables.rules(), tables.now()?);
        let labels = [scope, &filter.labels].concat();
        damaged.retain(|_| labels.is_empty());
        let mut devices = Vec::from_iter(
            devices
                .into_iter()
                .filter(|device| device.has_labels(&labels))
                .map(|device| device.at(&rules, now)),
        );
        let count = |name| (name, devices.iter().filter(|device| standing(device) == name).count());
        let counts =
            standings().map(count).chain((!damaged.is_empty()).then_some((DAMAGED, damaged.len()))).collect();
        devices.retain(|device| filter.takes(device.name.as_str(), &[standing(device), device.state()]));
        damaged.retain(|name| filter.takes(name, &[DAMAGED]));
        Ok(Self { counts, devices, damaged, rules, now: now.unix })
    }

    pub(crate) fn summaries(&self) -> Vec<Value> {
        let damaged = |name| json!({ "name": name, "state": DAMAGED, "presence": null, "warnings": ["damaged record"] });
        let whole = self.devices.iter().map(|device| summary(device, &self.rules, self.now));
        whole.chain(self.damaged.iter().map(damaged)).collect()
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut json = json!({ "time": date(self.now), "counts": Value::from_iter(self.counts.clone()) });
        json["devices"] = self.summaries().into();
        json
    }
}

/// One device, with its latest verdicts.
pub(crate) struct Details {
    pub(crate) device: Device,
    /// Of proofs, newest first.
    pub(crate) decisions: Vec<Decision>,
    /// The latest, of a proof or a heartbeat.
    pub(crate) refusal: Option<(Decision, RefusalDetails)>,
    /// How good each link is.
    pub(crate) assessment: Option<String>,
    pub(crate) sensor_name: Option<String>,
    rules: Rules,
}

impl Details {
    pub(crate) fn read(
        tables: &mut Transaction,
        name: &DeviceName,
        scope: &[Label],
    ) -> Result<Option<Self>, StoreError> {
        let Some(device) = tables.load(name)?.filter(|device| device.has_labels(scope)) else {
            return Ok(None);
        };
        let (rules, mut sensors) = (tables.rules(), tables.sensors()?.into_iter());
        let sensor_name = sensors
            .find(|(_, paired)| Some(paired.sensor.key) == device.terms.sensor_key())
            .map(|(name, _)| name);
        let device = device.at(&rules, tables.now()?);
        let template = device.place.as_ref().map(|_| tables.template(name)).transpose()?;
        // The rest is worth showing all the more if the template is damaged.
        let assess = |bytes: Vec<u8>| {
            Template::from_bytes(&bytes).map_or_else(|error| error.to_string(), |one| one.assessment())
        };
        let (decisions, refusal) = (tables.decisions(name, CHARTED_VERDICTS)?, tables.refusal(name)?);
        Ok(Some(Self { device, decisions, refusal, assessment: template.map(assess), sensor_name, rules }))
    }

    pub(crate) fn recent_decisions(&self) -> &[Decision] {
        &self.decisions[..self.decisions.len().min(RECENT_VERDICTS)]
    }

    /// A later heartbeat's refusal hides it from [`Self::refusal`].
    pub(crate) fn last_refused_proof(&self) -> Option<&Decision> {
        self.decisions.iter().find(|decision| decision.outcome != Outcome::Accepted)
    }

    /// What the list leaves out, in the order to show it.
    pub(crate) fn fields(&self) -> Vec<(&'static str, Value)> {
        let (device, place) = (&self.device, self.device.place.as_ref());
        let transmitters = place.iter().flat_map(|place| place.transmitters.iter());
        let invite = device.invite.as_ref().filter(|invite| invite.offer.is_some());
        let (shown, demand) = (device.attested, device.demand.as_ref());
        let mut fields = vec![
            (
                "assurance_basis",
                json!(if shown.is_some_and(|shown| shown.is_conclusive) {
                    "ta_attested"
                } else if device.is_in_tpm {
                    "tpm_attested"
                } else {
                    "operator_word"
                }),
            ),
            ("attested", json!(shown.map(|shown| date(shown.time)))),
            ("attested_key", json!(shown.map(|shown| hex::encode(shown.fingerprint)))),
            ("attested_measurement", json!(shown.map(|shown| shown.measurement.to_string()))),
            ("required_attestation_key", json!(demand.map(Demand::fingerprint))),
            ("allowed_measurements", json!(demand.map(Demand::listed_measurements).unwrap_or_default())),
            ("required_endorsement_key", json!(device.endorsement_key.map(|key| key.id().to_string()))),
            ("has_sealed", json!(device.sealing.has_sealed)),
            ("released_until", json!(device.sealing.release.map(|(_, until)| date(until)))),
            ("key", json!(device.key.map(|key| key.id().to_string()))),
            (
                "credential",
                json!(
                    device
                        .terms
                        .pairing
                        .as_ref()
                        .and(device.key)
                        .map(|key| Holder::new(device.name, &key).to_string())
                ),
            ),
            ("certificate_expires", json!(device.certificate_expires.map(date))),
            ("place_certificate_expires", json!(device.place_certificate.map(|one| date(one.expires)))),
            ("place_certificate_basis", json!(device.place_certificate.map(|one| one.basis.name()))),
            ("allowed_reason", json!(device.allowance.as_ref().map(|allowance| &allowance.reason))),
            ("invite_expires", json!(invite.map(|invite| date(invite.expires)))),
            ("calibrated", json!(device.calibration().map(|calibrated| date(calibrated.time)))),
            ("enrolled", json!(place.map(|place| date(place.time)))),
            ("round_trip_ms", json!(place.and_then(|place| place.round_trip).map(RoundTrip::millis))),
            (
                "round_trip_limit_ms",
                json!(place.and(device.terms.pairing.as_ref()).map(|_| device.round_trip_limit().millis())),
            ),
            ("enrolled_channels", json!(place.map_or(&[][..], |place| &place.channels))),
            ("surroundings", json!(place.map(|place| place.diagnosis.surroundings.count()))),
            ("transmitters", transmitters.map(ToString::to_string).collect()),
            ("sensor_name", json!(self.sensor_name)),
        ];
        fields.extend(device.terms.fields().into_iter().filter(|(field, _)| *field != "assurance"));
        fields
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut json = summary(&self.device, &self.rules, clock::now());
        self.fields().into_iter().for_each(|(field, value)| json[field] = value);
        json["verdicts"] = self.recent_decisions().iter().map(|decision| decision.to_json()).collect();
        let links = self.device.place.iter().flat_map(|place| &place.diagnosis.links);
        let link = |link: &LinkNote| {
            let score = (f64::from(link.score) * 100.0).round() / 100.0;
            json!({ "transmitter": link.transmitter.to_string(), "last_heard": link.last_heard.map(date), "score": score })
        };
        json["links"] = links.map(link).collect();
        json["assessment"] = self.assessment.clone().into();
        json["last_refused_proof"] = json!(self.last_refused_proof().map(refusal_json));
        json["last_refusal"] = json!(self.refusal.as_ref().map(|(decision, details)| {
            let mut refusal = refusal_json(decision);
            refusal["recording"] = details.recording().into();
            refusal
        }));
        json
    }
}

fn refusal_json(decision: &Decision) -> Value {
    let mut json = Score::from(decision).to_json();
    json["reason"] = decision.outcome.reason().into();
    json
}
