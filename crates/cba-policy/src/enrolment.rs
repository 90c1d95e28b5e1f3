//! The permission to calibrate and to enrol, and what a device does with it.

use cba_proto::{
    PublicKey,
    csi::Mac,
    distance::RoundTrip,
    server::Refusal,
    settings::Radio,
    wire::{MAX_TRANSMITTERS, Transmitters},
};
use csi_match::{Scan, Surroundings, Template};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    AttemptId, Attempts, Device, Diagnosis, Effect, Margin, Place, Settling, Sightings, Step, TemplateId,
    date,
};

/// Whoever has a device that may enrol can give it any place, so the permission must not stay open.
const PERMIT_SECONDS: u64 = 24 * 3600;
/// An installer mounts a sensor within this time of its walk. One that waits longer may be shipped meanwhile.
const VISIT_SECONDS: u64 = 3600;

/// What is kept beside a calibration.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calibrated {
    pub time: u64,
    /// What named its radio then.
    pub radio: Option<PublicKey>,
    /// Whether a survey chose its channels.
    pub has_surveyed: bool,
    /// Whether the device may have come to another site since.
    pub may_have_moved: bool,
}

/// What an enrolment shows beside its template.
#[derive(Clone, Default)]
pub struct Site {
    pub radio: Radio,
    pub round_trip: Option<RoundTrip>,
    pub scan: Scan,
}

/// A template, ready to store.
#[derive(Clone)]
pub struct NewTemplate {
    pub id: TemplateId,
    pub bytes: Vec<u8>,
    layout: Vec<(Mac, u8)>,
    transmitters: Transmitters,
    channels: Vec<u8>,
    unconfirmed_since: Option<u64>,
    is_unsafe: bool,
}

impl NewTemplate {
    pub fn of(template: &Template, id: TemplateId) -> Self {
        let mut transmitters = template.transmitters();
        transmitters.truncate(MAX_TRANSMITTERS);
        Self {
            id,
            bytes: template.to_bytes(),
            transmitters: transmitters.try_into().unwrap_or_default(),
            layout: template.layout(),
            channels: template.channels(),
            unconfirmed_since: template.unconfirmed_since(),
            is_unsafe: template.is_unsafe(),
        }
    }
}

impl Place {
    /// Takes another template of the same place.
    pub fn take(&mut self, template: &NewTemplate) {
        (self.template, self.is_unsafe) = (template.id, template.is_unsafe);
        (self.transmitters, self.channels) = (template.transmitters.clone(), template.channels.clone());
        self.layout = template.layout.clone();
        // Release 0.2 did not date all candidates, but none precedes the enrolment.
        self.unconfirmed_since = template.unconfirmed_since.map(|since| since.max(self.time));
    }
}

impl Device {
    pub fn may_enrol_until(&self) -> Option<u64> {
        self.permit.map(|from| from + PERMIT_SECONDS).max(self.order.map(|order| order.until))
    }

    pub fn may_enrol(&self) -> Result<(), Refusal> {
        self.order.map_or_else(|| self.may_calibrate(), |_| Ok(()))
    }

    pub fn may_calibrate(&self) -> Result<(), Refusal> {
        let refusal = if self.place.is_some() { Refusal::AlreadyEnrolled } else { Refusal::EnrolmentClosed };
        self.permit.map(drop).ok_or(refusal)
    }

    /// Whether this attempt made its place, and so only lost its reply.
    pub fn has_enrolled_by(&self, attempt: AttemptId) -> bool {
        self.place.as_ref().is_some_and(|place| place.attempt == attempt)
    }

    /// There is none if it was made with another radio than the device has now.
    pub fn calibration(&self) -> Option<Calibrated> {
        self.calibrated.filter(|calibrated| calibrated.radio == self.radio_key())
    }

    /// What names its radio: its sensor's key. A built-in radio has none, and a new invite may go to another board.
    fn radio_key(&self) -> Option<PublicKey> {
        self.terms.sensor_key().or(self.key)
    }
}

impl Step<'_> {
    /// Lets it enrol again, and forgets its place and its failures unless that is to work until then. Recordings
    /// stay seen. Says whether it has ended a settling.
    pub fn reset(&mut self, keeps_place: bool) -> bool {
        let was_settling = self.end_settling("reset");
        self.end_order("reset");
        if !keeps_place {
            (self.device.place, self.device.attempts) = (None, Attempts::default());
            self.effects.push(Effect::Template(None));
            self.doubt_site();
        }
        // Any other gets it with its invite.
        let is_registered = self.device.key.is_some() && !self.device.revoked;
        self.device.permit = is_registered.then_some(self.now.unix);
        let until = self.device.may_enrol_until().map(date);
        self.audit("reset", json!({ "keeps_place": keeps_place, "may_enrol_until": until }));
        was_settling
    }

    /// Takes a calibration, whose recording began with the device as `before`. That uses no permission up.
    pub fn calibrate(
        &mut self,
        before: &Device,
        bytes: &[u8],
        channels: &[u8],
        has_surveyed: bool,
    ) -> Result<(), Refusal> {
        self.check_recording(before, "calibrate")?;
        self.device.may_calibrate()?;
        let (time, radio) = (self.now.unix, self.device.radio_key());
        self.device.calibrated = Some(Calibrated { time, radio, has_surveyed, may_have_moved: false });
        self.effects.push(Effect::Calibration(Some(bytes.to_vec())));
        self.audit("calibrate", json!({ "outcome": "calibrated", "channels": channels }));
        Ok(())
    }

    /// Takes a new place, whose recording began with the device as `before`.
    pub fn enrol(
        &mut self,
        before: &Device,
        attempt: AttemptId,
        template: &NewTemplate,
        site: Site,
    ) -> Result<(), Refusal> {
        if self.device.has_enrolled_by(attempt) {
            return Ok(());
        }
        self.check_recording(before, "enrol")?;
        self.check_site(&site)?;
        let Site { radio, round_trip, scan } = site;
        // Such a template may hold links that prove nothing until they have settled.
        if before.settling.awaits_enrolment() && !self.device.settling.awaits_enrolment() {
            return Err(Refusal::Unfit("the operator called off the settling meanwhile; enrol again".into()));
        }
        let (transmitters, calibrated) = (template.transmitters.len(), before.calibration().is_some());
        self.audit(
            "enrol",
            json!({ "outcome": "enrolled", "transmitters": transmitters, "channels": template.channels, "calibrated": calibrated, "round_trip_ms": round_trip.map(RoundTrip::millis) }),
        );
        let former = self.device.place.replace(Place {
            attempt,
            time: self.now.unix,
            radio: Some(radio),
            round_trip,
            too_far: None,
            template: template.id,
            transmitters: Transmitters::default(),
            channels: Vec::new(),
            unconfirmed_since: None,
            is_unsafe: false,
            layout: Vec::new(),
            rearranged: self.now.unix,
            margin: Margin::default(),
            diagnosis: Diagnosis::new(Surroundings::of_enrolment(&scan, &template.channels)),
            last_heartbeat: None,
            sightings: Sightings::at_enrolment(self.now),
        });
        self.revise(template);
        (self.device.permit, self.device.order, self.device.attempts) = (None, None, Attempts::default());
        self.device.has_replayed = false;
        // It was made before this place, so it is no word on replacing it.
        self.device.invite.take_if(|invite| invite.offer.is_some());
        match self.device.settling {
            Settling::FromEnrolment(seconds) => self.begin_settling(seconds),
            _ => self.stop_settling("enrol"),
        }
        if std::mem::replace(&mut self.device.has_enrolled, true) {
            self.announce_replacement(former);
        }
        Ok(())
    }

    /// A recording for this event, a calibration or an enrolment, has made nothing.
    pub fn give_up(&mut self, event: &'static str, reason: &str) {
        self.audit(event, json!({ "outcome": "failed", "reason": reason }));
    }

    fn announce_replacement(&mut self, former: Option<Place>) {
        let data = json!({
            "previous": self.device.presence.map(|presence| presence.name()),
            "last_match": former.map(|place| date(place.sightings.last_match)),
        });
        self.report("place-replaced", "device.place_replaced", data);
        // So that the next alert does not read as a return to the old place.
        if self.presence() != self.device.presence {
            self.device.presence = None;
        }
    }

    fn check_recording(&self, before: &Device, verb: &str) -> Result<(), Refusal> {
        self.device.authorise(&before.key.ok_or(Refusal::UnknownDevice)?)?;
        self.device.may_enrol()?;
        let changed = || Refusal::Unfit(format!("the operator changed the radio meanwhile; {verb} again"));
        self.device.terms.hears_like(&before.terms).then_some(()).ok_or_else(changed)
    }

    pub(crate) fn revise(&mut self, template: &NewTemplate) {
        if let Some(place) = &mut self.device.place {
            if place.layout != template.layout {
                place.rearranged = self.now.unix;
            }
            place.take(template);
        }
        self.effects.push(Effect::Template(Some(template.bytes.clone())));
    }

    pub(crate) fn doubt_site(&mut self) {
        self.device.calibrated.iter_mut().for_each(|calibrated| calibrated.may_have_moved = true);
    }

    pub(crate) fn lapse_permit(&mut self) {
        let (now, device) = (self.now.unix, &mut *self.device);
        if device.place.is_none()
            && device.calibrated.is_some_and(|walk| now.abs_diff(walk.time) > VISIT_SECONDS)
        {
            self.doubt_site();
        }
        if self.device.permit.take_if(|from| now.abs_diff(*from) >= PERMIT_SECONDS).is_some() {
            self.audit("permission", json!({ "ended_by": "time" }));
            if self.device.settling.awaits_enrolment() {
                self.stop_settling("time");
            }
        }
    }
}
