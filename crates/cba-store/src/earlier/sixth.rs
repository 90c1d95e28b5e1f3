//! Devices as schema 6 stored them. Postcard writes a tuple as it does a struct, so the fields that came later
//! are put in between.

use cba_policy::{
    AttemptId, Attempts, Attested, Basis, Calibrated, ChannelChoice, Demand, Device, Diagnosis, HistoryId,
    Margin, Outcome, Presence, RollingCode, SealedPairing, Settling, Sightings, TemplateId, Undecided,
};
use cba_proto::{
    Assurance, DeviceName, PublicKey, Release,
    distance::RoundTrip,
    settings::{Radio, Settings},
    wire::{self, Transmitters},
};
use csi_match::Strictness;

use super::appended::{self, NOTHING};
use crate::clock;

type Terms = (Assurance, Strictness, Settings, Option<SealedPairing>, ChannelChoice);
type Place = (
    (AttemptId, u64, Option<Radio>, Option<RoundTrip>, Option<RoundTrip>, TemplateId),
    (Transmitters, Vec<u8>, Option<u64>, bool),
    Margin,
    (Option<(u64, Outcome)>, Sightings),
);
type Record = (
    (DeviceName, Option<PublicKey>, bool),
    Terms,
    Option<(([u8; 32], u64, bool), Option<(Terms, Settling)>)>,
    (Option<Demand>, Option<Attested>, Option<Release>, bool, RollingCode, Option<u64>),
    Option<(PublicKey, u64)>,
    Option<DeviceName>,
    (Option<u64>, Option<Calibrated>),
    Option<Place>,
    (bool, Settling, u32, Attempts, Undecided, Option<u64>, Option<Presence>, Option<HistoryId>),
);

pub(super) fn convert(record: &[u8]) -> Option<Device> {
    let (identity, terms, invite, standing, certificate, rival, permit, place, rest) =
        wire::decode::<Record>(record).ok()?;
    let widen = |terms| (terms, NOTHING, NOTHING);
    let invite =
        invite.map(|(token, offer)| (token, offer.map(|(terms, settling)| (widen(terms), settling))));
    let certificate = certificate.map(|issued| (issued, Basis::Match, Some(u64::MAX)));
    let place = place.map(|(enrolment, template, margin, seen)| {
        (enrolment, NOTHING, template, clock::now(), margin, Diagnosis::default(), seen)
    });
    let record = (identity, widen(terms), invite, standing, certificate, rival, NOTHING, permit, place, rest);
    appended::convert(&wire::encode(&record).ok()?, 7)
}
