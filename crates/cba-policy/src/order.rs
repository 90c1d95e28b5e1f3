//! An order to enrol again, which `cba watch` carries out with nobody at the device.
//!
//! So it holds only at the device's own site and beside its sensor, and unlike a permit it allows no calibration.

use std::time::Duration;

use cba_proto::server::Refusal;
use csi_match::Look;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Denied, Device, Site, Step, date};

pub const MAX_ORDER: Duration = Duration::from_hours(24);
/// The heartbeats in between are judged as usual, so an enrolment that keeps failing costs no certificate.
const ASKING_PAUSE_SECONDS: u64 = 600;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub from: u64,
    pub until: u64,
    /// When a heartbeat was last told of it.
    asked: Option<u64>,
}

impl Device {
    /// Whether anything since its last match says that it has been carried off.
    pub fn seems_stolen(&self) -> bool {
        self.valid_place()
            .is_some_and(|place| place.diagnosis.was_gone || place.too_far.is_some() || self.has_replayed)
    }
}

impl Step<'_> {
    /// Gives the order's end.
    pub fn order_enrolment(&mut self, time: Duration) -> Result<u64, Denied> {
        let name = self.device.name;
        match &self.device.place {
            _ if self.device.revoked => return Err(Denied::Revoked(name)),
            _ if self.device.seems_stolen() => return Err(Denied::SeemsStolen(name)),
            Some(place) if place.diagnosis.surroundings.count() > 0 => {}
            Some(_) => return Err(Denied::NoSurroundings(name)),
            None => return Err(Denied::NoPlace(name)),
        }
        let (from, until) = (self.now.unix, self.now.unix + time.min(MAX_ORDER).as_secs());
        self.device.order = Some(Order { from, until, asked: None });
        self.audit("re-enrol", json!({ "until": date(until) }));
        Ok(until)
    }

    /// Says whether there was one.
    pub fn end_order(&mut self, by: &'static str) -> bool {
        self.device.order.take().inspect(|_| self.audit("re-enrol", json!({ "ended_by": by }))).is_some()
    }

    pub(crate) fn lapse_order(&mut self) {
        let (order, now) = (self.device.order, self.now.unix);
        if self.device.seems_stolen() {
            self.end_order("doubt");
        } else if order.is_some_and(|order| now.abs_diff(order.from) >= order.until - order.from) {
            self.end_order("time");
        }
    }

    /// Whether this heartbeat is to be told of the order, in place of a recording.
    pub(crate) fn passes_order_on(&mut self) -> bool {
        let now = self.now.unix;
        let is_due =
            |order: &&mut Order| order.asked.is_none_or(|asked| now.abs_diff(asked) >= ASKING_PAUSE_SECONDS);
        self.device.order.as_mut().filter(is_due).map(|order| order.asked = Some(now)).is_some()
    }

    /// An enrolment that rests on the order alone must show the site of the place that it replaces.
    pub(crate) fn check_site(&mut self, site: &Site) -> Result<(), Refusal> {
        let far = site.round_trip.filter(|&timed| timed > self.device.round_trip_limit());
        let (Some(place), None) = (&mut self.device.place, self.device.permit) else { return Ok(()) };
        let is_away = place.diagnosis.surroundings.look(&site.scan) != Look::Usual;
        let reason = match (far, is_away) {
            (Some(_), _) => "it is further from its sensor than before",
            (_, true) => "it does not hear the access points of its site",
            _ => return Ok(()),
        };
        (place.too_far, place.diagnosis.was_gone) = (far, is_away);
        self.doubt();
        self.device.order = None;
        self.report("re-enrol", "device.re_enrolment_refused", json!({ "ended_by": "doubt", "why": reason }));
        Err(Refusal::Unfit(format!(
            "{reason}; if it is where it should be, ask the operator for `cba-server reset`"
        )))
    }
}
