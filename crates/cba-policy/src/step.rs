//! What all events have in common.

use std::time::Duration;

use cba_proto::DeviceName;
use serde_json::{Value, json};

use crate::{
    AttemptId, Cause, Decision, Device, Limit, MAX_LABELS, MAX_MEASUREMENTS, Now, RefusalDetails, Score, date,
};

/// The operator's settings. All replicas should have the same.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub failures: Limit,
    pub heartbeats_an_hour: usize,
    pub silent_after: Duration,
    pub unconfirmed_after: Duration,
    pub live_grace: Duration,
    pub place_certificate_lifetime: Duration,
}

/// What must be stored together with the device.
#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Audit(&'static str, Value),
    /// A message of this type, for every webhook.
    Alert(&'static str, Value),
    /// Its stored form, or none to delete it.
    Template(Option<Vec<u8>>),
    Calibration(Option<Vec<u8>>),
    Verdict(AttemptId, Decision),
    Refusal(Decision, RefusalDetails),
    Score(Score),
    /// A heartbeat for the report, with its cause unless it matched.
    Tally(Option<Cause>),
    DropOldScores,
    /// All of the device goes, but its audit entries and its alerts.
    Delete,
}

/// Why an operator's command changed nothing.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Denied {
    #[error(
        "{0} {1}, and whoever redeems a new invite can enrol it anywhere; if you know where the device is, \
         run this again with --replace"
    )]
    NeedsReplace(DeviceName, &'static str),
    #[error(
        "{0} is revoked; it returns with `cba-server invite {0} --replace`, and settles if you add --settle"
    )]
    Revoked(DeviceName),
    #[error(
        "{name} has unconfirmed candidates from an earlier settling, since {}; first run `cba-server settle {name} \
         --confirm` if it has not been moved since then, or else `cba-server settle {name} --discard`",
        date(*since)
    )]
    Unconfirmed { name: DeviceName, since: u64 },
    #[error(
        "{0} has no attestation key; give `cba-server invite {0}` --attestation-key, with what \
         `cba attestation-key` prints on the device, and --measurement"
    )]
    NotAttested(DeviceName),
    #[error(
        "{0} can have up to {MAX_MEASUREMENTS} measurements; give fewer, or first run \
         `cba-server measurement withdraw`"
    )]
    TooManyMeasurements(DeviceName),
    #[error(
        "{0} cannot both be attested and have the assurance software; give --assurance tee or isolated, or \
         invite it with --no-attestation"
    )]
    AttestedSoftware(DeviceName),
    #[error(
        "{0} runs on the software TEE, so its assurance cannot be raised; once it has a real TEE, run \
         `cba-server invite {0} --replace --assurance tee`"
    )]
    SoftwareTee(DeviceName),
    #[error("{0} can have up to {MAX_LABELS} labels; take some away with --remove-label")]
    TooManyLabels(DeviceName),
    #[error(
        "{0} seems to be gone from its site, or to be fed a recording; have someone look, and then run \
         `cba-server revoke {0}`, or have an operator name it in the command"
    )]
    SeemsStolen(DeviceName),
    #[error(
        "the server knows no surroundings of {0}, and so cannot tell its site from a thief's; run \
         `cba-server reset {0} --keep-place`, and `cba enroll` on the device"
    )]
    NoSurroundings(DeviceName),
    #[error("{0} has no place to replace; `cba-server show {0}` gives its next step")]
    NoPlace(DeviceName),
    #[error(
        "deleting {0} would destroy all that it has sealed, its disks' keys too; revoke it instead, or add --destroy-secrets"
    )]
    HasSecrets(DeviceName),
    #[error(
        "{0} has the assurance tpm only with an endorsement key, and with one no higher assurance or attestation; give \
         `cba-server invite {0}` --endorsement-key with what `cba attestation-key` prints there, or another \
         --assurance and --no-attestation"
    )]
    Endorsement(DeviceName),
    #[error("{0} is silent, and could be anywhere; if you know where it is, name it")]
    Unheard(DeviceName),
    #[error(
        "{0} is revoked or seems stolen, and a free name could be invited again; if you mean that, name it"
    )]
    KeepsName(DeviceName),
    #[error("{0} has a longer allowance than a help desk may give, so only an operator may change it")]
    OperatorsAllowance(DeviceName),
}

/// A device at one moment. Each public method is an event.
pub struct Step<'a> {
    pub(crate) device: &'a mut Device,
    pub(crate) rules: &'a Rules,
    pub(crate) now: Now,
    pub(crate) effects: Vec<Effect>,
}

/// Ends what time has ended, lets the event happen, and announces the presence that results.
pub fn step<T>(
    device: &mut Device,
    rules: &Rules,
    now: Now,
    event: impl FnOnce(&mut Step) -> T,
) -> (T, Vec<Effect>) {
    let mut step = Step { device, rules, now, effects: Vec::new() };
    // For good, so that no step of the clock brings them back.
    step.lapse_permit();
    step.lapse_settling();
    step.lapse_allowance();
    step.lapse_order();
    step.lapse_release();
    let answer = event(&mut step);
    step.announce_unless_silent();
    (answer, step.effects)
}

impl Device {
    /// What time alone makes of it. Its fields are true only so.
    #[must_use]
    pub fn at(mut self, rules: &Rules, now: Now) -> Self {
        step(&mut self, rules, now, |step| step.tick());
        self
    }
}

impl Step<'_> {
    pub fn device(&self) -> &Device {
        self.device
    }

    pub fn now(&self) -> u64 {
        self.now.unix
    }

    pub(crate) fn audit(&mut self, event: &'static str, detail: Value) {
        self.effects.push(Effect::Audit(event, detail));
    }

    /// Audits it, and sends an alert of this type with the same detail.
    pub(crate) fn report(&mut self, event: &'static str, alert: &'static str, detail: Value) {
        self.audit(event, detail.clone());
        self.alert(alert, detail);
    }

    pub(crate) fn alert(&mut self, kind: &'static str, mut data: Value) {
        (data["device"], data["labels"]) = (json!(self.device.name), json!(self.device.labels));
        self.effects.push(Effect::Alert(kind, data));
    }
}
