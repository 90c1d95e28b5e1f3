//! What the operator is shown of the fleet and its devices, by the commands and on the monitoring port.

use cba_proto::DeviceName;
use csi_match::{Template, TemplateError};
use serde_json::{Value, json};
use strum::IntoEnumIterator;

use crate::{
    clock,
    device::{
        Attestation, Decision, Demand, Device, FREE_ATTEMPTS, Outcome, Patience, Presence, RefusalDetails,
        Score,
    },
    store::{StoreError, Transaction},
};

const RECENT_VERDICTS: usize = 10;
/// As many as a week has, with one every five minutes.
const CHARTED_VERDICTS: u64 = 2016;
/// The states of devices that have no presence.
const OTHER_STATES: [&str; 3] = ["registered", "invited", "revoked"];

pub(crate) fn warnings(device: &Device, now: u64) -> Vec<&'static str> {
    let (heartbeat, unconfirmed) = (device.watch.heartbeats.last, unconfirmed_since(device));
    let warnings = [
        heartbeat
            .filter(|(_, outcome)| *outcome != Outcome::Accepted && !device.revoked)
            .map(|_| "heartbeat refused"),
        (device.margin.is_shrinking() && !device.revoked).then_some("margin shrinking"),
        device.lacks_invite(now).then_some("invite expired"),
        unconfirmed.filter(|_| device.watch.settling.end(now).is_none()).map(|_| "settling unconfirmed"),
        (device.watch.guesses >= FREE_ATTEMPTS && !device.revoked).then_some("threshold raised"),
        (device.watch.has_unsafe_template && !device.revoked).then_some("unsafe template"),
        device.enrol_again_until(now).map(|_| "may enrol again"),
        device.terms.flaw().map(|_| "useless settings"),
    ];
    warnings.into_iter().flatten().collect()
}

/// How to replace a template that can be read.
pub(crate) fn enrol_anew(name: &DeviceName) -> String {
    format!(
        "run `cba-server reset {name} --keep-place`, and on the device `cba calibrate`; then mount its sensor, and \
         run `cba enroll`"
    )
}

/// What the device waits for the operator to do.
pub(crate) fn needed_steps(device: &Device) -> Vec<String> {
    let name = device.name;
    let replace = (device.watch.has_unsafe_template && !device.revoked).then(|| {
        format!(
            "Its template is of an earlier release, and other places might pass for its own. So it is refused \
             until you {}.",
            enrol_anew(&name)
        )
    });
    replace.into_iter().chain(confirming(device)).collect()
}

/// How to conclude a settling, if it has taught anything.
pub(crate) fn confirming(device: &Device) -> Option<String> {
    let (name, since) = (device.name, clock::format(unconfirmed_since(device)?));
    Some(format!(
        "What settling has taught it since {since} counts for nothing until you confirm it. If it has not been \
         moved since then, run `cba-server settle {name} --confirm`; if it may have been, \
         `cba-server settle {name} --discard`. Either ends the settling."
    ))
}

fn unconfirmed_since(device: &Device) -> Option<u64> {
    device.watch.unconfirmed_since.filter(|_| !device.revoked)
}

/// Its presence, or its state if it has none.
pub(crate) fn standing(device: &Device, patience: Patience, now: u64) -> &'static str {
    device.presence(patience, now).map_or(device.state(), Presence::name)
}

/// Every [`standing`], the gravest first.
fn standings() -> impl Iterator<Item = &'static str> {
    Presence::iter().map(Presence::name).chain(OTHER_STATES)
}

/// What both the list and the single view say of a device.
fn summary(device: &Device, patience: Patience, now: u64) -> Value {
    let heartbeat = device.watch.heartbeats.last;
    json!({
        "name": device.name,
        "state": device.state(),
        "presence": device.presence(patience, now).map(Presence::name),
        "last_contact": device.last_contact().map(clock::format),
        "last_match": device.last_match().map(clock::format),
        "assurance": device.terms.assurance.to_string(),
        "last_proof": device.last_proof.map(clock::format),
        "recent_failures": device.strikes.failures(patience.limit.window_seconds, now),
        "margin_percent": device.margin.ratio().map(|ratio| (100.0 * ratio).round() as i64),
        "last_heartbeat": heartbeat.map(|(time, _)| clock::format(time)),
        "last_heartbeat_outcome": heartbeat.map(|(_, outcome)| outcome.name()),
        "unaccepted_attempts": device.watch.guesses,
        "settling": device.settling(now),
        "settling_until": device.watch.settling.end(now).map(clock::format),
        "unconfirmed_since": unconfirmed_since(device).map(clock::format),
        "warnings": warnings(device, now),
    })
}

#[derive(Debug, thiserror::Error)]
#[error(
    "a state is in-place, unconfirmed, silent, settling, locked, invited, registered, enrolled or revoked"
)]
pub(crate) struct UnknownState;

/// Which devices to list. An empty one takes all.
#[derive(Default)]
pub(crate) struct Filter {
    /// Presences and states, of which a device must have one.
    pub(crate) states: Vec<&'static str>,
    /// A part of the name, in any case.
    pub(crate) name: String,
}

impl Filter {
    pub(crate) fn parse_state(text: &str) -> Result<&'static str, UnknownState> {
        let text = text.trim().to_ascii_lowercase().replace(['-', ' '], "_");
        standings().chain(["enrolled"]).find(|name| *name == text).ok_or(UnknownState)
    }
}

/// The fleet at one moment.
pub(crate) struct Listing {
    /// Of the whole fleet, for each standing, the gravest first.
    pub(crate) counts: Vec<(&'static str, usize)>,
    /// Those that the filter takes, by name, each with its standing.
    pub(crate) devices: Vec<(Device, &'static str)>,
    patience: Patience,
    pub(crate) now: u64,
}

impl Listing {
    pub(crate) fn new(devices: Vec<Device>, filter: &Filter, patience: Patience, now: u64) -> Self {
        let standing_of: Vec<_> = devices.iter().map(|device| standing(device, patience, now)).collect();
        let counts =
            standings().map(|name| (name, standing_of.iter().filter(|own| **own == name).count())).collect();
        let part = filter.name.to_ascii_lowercase();
        let is_wanted = |(device, standing): &(Device, &str)| {
            let has_state = filter.states.iter().any(|state| [*standing, device.state()].contains(state));
            (has_state || filter.states.is_empty())
                && device.name.as_str().to_ascii_lowercase().contains(&part)
        };
        Self {
            counts,
            devices: devices.into_iter().zip(standing_of).filter(is_wanted).collect(),
            patience,
            now,
        }
    }

    pub(crate) fn summaries(&self) -> Vec<Value> {
        self.devices.iter().map(|(device, _)| summary(device, self.patience, self.now)).collect()
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut json =
            json!({ "time": clock::format(self.now), "counts": Value::from_iter(self.counts.clone()) });
        json["devices"] = self.summaries().into();
        json
    }
}

/// One device, with its latest verdicts.
pub(crate) struct Details {
    pub(crate) device: Device,
    attestation: Attestation,
    /// When it was calibrated with the radio that it has.
    pub(crate) calibrated: Option<u64>,
    /// Of proofs, newest first.
    pub(crate) decisions: Vec<Decision>,
    /// The latest, of a proof or a heartbeat.
    pub(crate) refusal: Option<(Decision, RefusalDetails)>,
    template: Option<Result<Template, TemplateError>>,
}

/// The same with its template still to be decoded, which takes too long for a transaction.
pub(crate) struct StoredDetails(Details, Option<Vec<u8>>);

impl StoredDetails {
    pub(crate) fn open(self) -> Details {
        let Self(mut details, bytes) = self;
        details.template = bytes.map(|bytes| Template::from_bytes(&bytes));
        // The record learns these only at the device's next attempt.
        if let Some(Ok(template)) = &details.template {
            details.device.watch.has_unsafe_template = template.is_unsafe();
            details.device.date_candidates(template.unconfirmed_since());
        }
        details
    }
}

impl Details {
    pub(crate) fn read(
        tables: &mut Transaction,
        name: &DeviceName,
    ) -> Result<Option<StoredDetails>, StoreError> {
        let Some(device) = tables.device(name)? else { return Ok(None) };
        let template = device.enrolled.as_ref().map(|_| tables.template(name)).transpose()?;
        let (decisions, refusal) = (tables.decisions(name, CHARTED_VERDICTS)?, tables.refusal(name)?);
        let calibrated = tables.calibration(&device)?.map(|(calibrated, _)| calibrated.time);
        let attestation = tables.attestation(name)?;
        let details = Self { device, attestation, calibrated, decisions, refusal, template: None };
        Ok(Some(StoredDetails(details, template)))
    }

    pub(crate) fn recent_decisions(&self) -> &[Decision] {
        &self.decisions[..self.decisions.len().min(RECENT_VERDICTS)]
    }

    /// A later heartbeat's refusal hides it from [`Self::refusal`].
    pub(crate) fn last_refused_proof(&self) -> Option<&Decision> {
        self.decisions.iter().find(|decision| decision.outcome != Outcome::Accepted)
    }

    /// How good each link is.
    pub(crate) fn assessment(&self) -> Option<String> {
        // The rest is worth showing all the more if the template is damaged.
        Some(self.template.as_ref()?.as_ref().map_or_else(ToString::to_string, Template::assessment))
    }

    /// What the list leaves out, in the order to show it.
    pub(crate) fn fields(&self, now: u64) -> Vec<(&'static str, Value)> {
        let device = &self.device;
        let transmitters = device.enrolled.iter().flat_map(|enrolled| enrolled.transmitters.iter());
        let invite = device.invite.as_ref().filter(|invite| invite.offer.is_some());
        let (shown, demand) = (self.attestation.of_identity(device), self.attestation.demand.as_ref());
        let mut fields = vec![
            ("assurance_basis", json!(if shown.is_some() { "ta_attested" } else { "operator_word" })),
            ("attested", json!(shown.map(|shown| clock::format(shown.time)))),
            ("attested_key", json!(shown.map(|shown| hex::encode(shown.fingerprint)))),
            ("attested_measurement", json!(shown.map(|shown| shown.measurement.to_string()))),
            ("required_attestation_key", json!(demand.map(Demand::fingerprint))),
            ("allowed_measurements", json!(demand.map(Demand::listed_measurements).unwrap_or_default())),
            ("key", json!(device.key.map(|key| key.id().to_string()))),
            ("certificate_expires", json!(device.certificate_expires.map(clock::format))),
            (
                "place_certificate_expires",
                json!(device.watch.place_certificate.map(|one| clock::format(one.expires))),
            ),
            ("invite_expires", json!(invite.map(|invite| clock::format(invite.expires)))),
            ("calibrated", json!(self.calibrated.map(clock::format))),
            ("enrolled", json!(device.enrolled.as_ref().map(|enrolled| clock::format(enrolled.time)))),
            ("may_enrol_again_until", json!(device.enrol_again_until(now).map(clock::format))),
            ("enrolled_channels", json!(device.watch.channels)),
            ("transmitters", transmitters.map(ToString::to_string).collect()),
        ];
        fields.extend(device.terms.fields().into_iter().filter(|(field, _)| *field != "assurance"));
        fields
    }

    pub(crate) fn to_json(&self, patience: Patience, now: u64) -> Value {
        let mut json = summary(&self.device, patience, now);
        self.fields(now).into_iter().for_each(|(field, value)| json[field] = value);
        json["verdicts"] = self.recent_decisions().iter().map(|decision| decision.to_json()).collect();
        json["assessment"] = self.assessment().into();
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
