//! What the operator is shown of the fleet and its devices, by the commands and on the monitoring port.

use cba_policy::{
    Decision, Demand, Device, FREE_ATTEMPTS, Outcome, Presence, RefusalDetails, Rules, Score, date,
};
use cba_proto::{DeviceName, distance::RoundTrip, pairing::Holder};
use cba_store::{StoreError, Transaction, clock};
use csi_match::Template;
use serde_json::{Value, json};
use strum::IntoEnumIterator;

const RECENT_VERDICTS: usize = 10;
/// As many as a week has, with one every five minutes.
const CHARTED_VERDICTS: u64 = 2016;
/// The states of devices that have no presence.
const OTHER_STATES: [&str; 3] = ["registered", "invited", "revoked"];
const DAMAGED: &str = "damaged";
/// Up to this, the limit still refuses 10 ms each way with room to spare. A cable is far quicker.
const SLOW_LINK: RoundTrip = RoundTrip(5_000);

pub(crate) fn warnings(device: &Device, now: u64) -> Vec<&'static str> {
    let (place, may_enrol) = (device.valid_place(), device.permit.is_some());
    let last_heartbeat = place.and_then(|place| place.last_heartbeat);
    let warnings = [
        ("heartbeat refused", last_heartbeat.is_some_and(|(_, outcome)| outcome != Outcome::Accepted)),
        ("too far from its sensor", place.is_some_and(|place| place.too_far.is_some())),
        ("copied", !device.revoked && device.rolling_code.copied.is_some()),
        ("key in use", place.is_some() && device.shares_key_with.is_some()),
        ("software TEE", !device.revoked && device.is_overrated()),
        ("slow link to its sensor", slow_link(device).is_some()),
        ("margin shrinking", place.is_some_and(|place| place.margin.is_shrinking())),
        ("invite expired", device.lacks_invite(now)),
        ("may be replaced", (device.has_enrolled || device.revoked) && device.open_offer(now).is_some()),
        ("settling unconfirmed", device.unconfirmed_since().is_some() && device.settling.end().is_none()),
        ("threshold raised", place.is_some() && device.attempts.unaccepted >= FREE_ATTEMPTS),
        ("unsafe template", place.is_some_and(|place| place.is_unsafe)),
        (if device.has_enrolled { "may enrol again" } else { "may enrol" }, may_enrol),
        ("may not enrol", device.state() == "registered" && !may_enrol),
        ("useless settings", device.terms.flaw().is_some()),
    ];
    warnings.into_iter().filter_map(|(warning, holds)| holds.then_some(warning)).collect()
}

/// How to replace a template that can be read.
pub(crate) fn enrol_anew(name: &DeviceName) -> String {
    format!(
        "run `cba-server reset {name} --keep-place`, and on the device `cba calibrate`; then mount its sensor, and \
         run `cba enroll`"
    )
}

/// What it costs that it was enrolled far from its sensor, if it was.
pub(crate) fn slow_link(device: &Device) -> Option<String> {
    let (name, limit) = (device.name, device.round_trip_limit());
    let enrolled = device.valid_place()?.round_trip.filter(|&enrolled| enrolled > SLOW_LINK)?;
    Some(format!(
        "{name} was enrolled with a round trip of {enrolled} to its sensor. So it is accepted from wherever that takes \
         up to {limit}, which is {} km of fibre, and a thief need only leave the sensor behind. Connect the two \
         directly, run `cba-server reset {name} --keep-place`, and enrol it again.",
        limit.kilometres()
    ))
}

/// What to do about each sign that it has been stolen or cloned.
fn doubts(device: &Device) -> [Option<String>; 4] {
    let (name, place) = (device.name, device.valid_place());
    let too_far = place.and_then(|place| place.too_far).map(|timed| {
        format!(
            "The round trip to its sensor took {timed}, and its limit is {}. If it has been taken away from the \
             sensor, run `cba-server revoke {name}`. If you have changed the link between them, run \
             `cba-server reset {name} --keep-place`, and enrol it again.",
            device.round_trip_limit()
        )
    });
    let copied = device.rolling_code.copied.map(|time| {
        format!(
            "Two copies of it took turns on {}. Run `cba-server revoke {name}`, and give the true one a new key \
             with `cba-server invite {name} --replace`. If you restored it or the server twice that day, \
             `cba-server unlock {name}` ends this warning.",
            date(time)
        )
    });
    let shared = place.and(device.shares_key_with).map(|other| {
        format!(
            "It gets no place certificate, because {other} has had one for the same key, and each could pass for the \
             other. Delete the file of `cba watch --key` on both."
        )
    });
    let overrated = device.is_overrated().then(|| {
        format!("It runs on the software TEE, and is refused until you run `cba-server configure {name} --assurance software`.")
    });
    [too_far, copied, shared, overrated].map(|step| step.filter(|_| !device.revoked))
}

/// What the device waits for the operator to do.
pub(crate) fn needed_steps(device: &Device) -> Vec<String> {
    let name = device.name;
    let replace = device.valid_place().is_some_and(|place| place.is_unsafe).then(|| {
        format!(
            "Its template is of an earlier release, and other places might pass for its own. So it is refused \
             until you {}.",
            enrol_anew(&name)
        )
    });
    let reset = (device.state() == "registered" && device.permit.is_none()).then(|| {
        format!("Its time to enrol has ended. If you know where it is, run `cba-server reset {name}`.")
    });
    doubts(device)
        .into_iter()
        .chain([replace, reset, confirming(device), slow_link(device)])
        .flatten()
        .collect()
}

/// How to conclude a settling, if it has taught anything.
pub(crate) fn confirming(device: &Device) -> Option<String> {
    let (name, since) = (device.name, date(device.unconfirmed_since()?));
    Some(format!(
        "What settling has taught it since {since} counts for nothing until you confirm it. If it has not been \
         moved since then, run `cba-server settle {name} --confirm`; if it may have been, \
         `cba-server settle {name} --discard`. Either ends the settling."
    ))
}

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
        "state": device.state(),
        "presence": device.presence.map(Presence::name),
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
    /// Of the whole fleet, for each standing, the gravest first.
    pub(crate) counts: Vec<(&'static str, usize)>,
    /// Those that the filter takes, by name.
    pub(crate) devices: Vec<Device>,
    pub(crate) damaged: Vec<String>,
    rules: Rules,
    pub(crate) now: u64,
}

impl Listing {
    pub(crate) fn read(tables: &mut Transaction, filter: &Filter) -> Result<Self, StoreError> {
        let ((devices, mut damaged), rules, now) = (tables.all_devices()?, tables.rules(), tables.now()?);
        let mut devices = Vec::from_iter(devices.into_iter().map(|device| device.at(&rules, now)));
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
    rules: Rules,
}

impl Details {
    pub(crate) fn read(tables: &mut Transaction, name: &DeviceName) -> Result<Option<Self>, StoreError> {
        let (Some(device), rules) = (tables.load(name)?, tables.rules()) else { return Ok(None) };
        let device = device.at(&rules, tables.now()?);
        let template = device.place.as_ref().map(|_| tables.template(name)).transpose()?;
        // The rest is worth showing all the more if the template is damaged.
        let assess = |bytes: Vec<u8>| {
            Template::from_bytes(&bytes).map_or_else(|error| error.to_string(), |one| one.assessment())
        };
        let (decisions, refusal) = (tables.decisions(name, CHARTED_VERDICTS)?, tables.refusal(name)?);
        Ok(Some(Self { device, decisions, refusal, assessment: template.map(assess), rules }))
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
                } else {
                    "operator_word"
                }),
            ),
            ("attested", json!(shown.map(|shown| date(shown.time)))),
            ("attested_key", json!(shown.map(|shown| hex::encode(shown.fingerprint)))),
            ("attested_measurement", json!(shown.map(|shown| shown.measurement.to_string()))),
            ("required_attestation_key", json!(demand.map(Demand::fingerprint))),
            ("allowed_measurements", json!(demand.map(Demand::listed_measurements).unwrap_or_default())),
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
            ("invite_expires", json!(invite.map(|invite| date(invite.expires)))),
            ("calibrated", json!(device.calibration().map(|calibrated| date(calibrated.time)))),
            ("enrolled", json!(place.map(|place| date(place.time)))),
            ("round_trip_ms", json!(place.and_then(|place| place.round_trip).map(RoundTrip::millis))),
            (
                "round_trip_limit_ms",
                json!(place.and(device.terms.pairing.as_ref()).map(|_| device.round_trip_limit().millis())),
            ),
            ("enrolled_channels", json!(place.map_or(&[][..], |place| &place.channels))),
            ("transmitters", transmitters.map(ToString::to_string).collect()),
        ];
        fields.extend(device.terms.fields().into_iter().filter(|(field, _)| *field != "assurance"));
        fields
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut json = summary(&self.device, &self.rules, clock::now());
        self.fields().into_iter().for_each(|(field, value)| json[field] = value);
        json["verdicts"] = self.recent_decisions().iter().map(|decision| decision.to_json()).collect();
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
