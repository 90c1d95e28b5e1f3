//! Devices as schemas 1 to 5 stored them.

use cba_policy::{
    AttemptId, Attempts, Attested, Basis, ChannelChoice, Demand, Device, Entry, ExchangeId, HistoryId,
    Invitation, Kind, Margin, Offer, Outcome, Place, PlaceCertificate, Presence, SealedPairing, Settling,
    Sightings, TemplateId, Terms, Undecided,
};
use cba_proto::{
    Assurance, DeviceName, PublicKey,
    attestation::{FormerKey, Measurement},
    settings::{Radio, Settings},
    wire::Transmitters,
};
use csi_match::Strictness;
use serde::Deserialize;

use crate::clock;

type EarlierTerms = (Assurance, Strictness, Settings, Option<SealedPairing>);

#[derive(Deserialize)]
pub(super) struct Record {
    name: DeviceName,
    key: Option<PublicKey>,
    revoked: bool,
    terms: EarlierTerms,
    invite: Option<([u8; 32], u64, Option<EarlierTerms>)>,
    enrolled: Option<(AttemptId, u64, Transmitters, TemplateId)>,
    certificate_expires: Option<u64>,
    last_proof: Option<u64>,
    failures: Vec<(AttemptId, u64, u8, Option<ExchangeId>)>,
    margin: Margin,
}

/// The column that schema 2 added.
#[derive(Default, Deserialize)]
pub(super) struct Watch {
    unaccepted: u32,
    last_heartbeat: Option<(u64, Outcome)>,
    _heartbeats: (u64, u32),
    settling: Settling,
    offered_settling: Settling,
    _unconfirmed_since: Option<u64>,
    permit: Option<u64>,
    undecided: Undecided,
    _silences_and_flag: (u64, u32, bool),
    radio: Option<Radio>,
    channels: Vec<u8>,
    contact: Option<u64>,
    heard: Option<u64>,
    begun: Option<u64>,
    matched: Option<u64>,
    has_missed: bool,
    place_certificate: Option<(PublicKey, u64)>,
    choice: ChannelChoice,
    offered_choice: ChannelChoice,
    presence: Option<Presence>,
    history: Option<HistoryId>,
}

/// The demand, and the time, key, fingerprint and measurement of the latest evidence.
type Attestation = (Option<(FormerKey, Vec<Measurement>)>, Option<(u64, PublicKey, [u8; 16], Measurement)>);

fn terms((assurance, strictness, settings, pairing): EarlierTerms, channels: ChannelChoice) -> Terms {
    Terms { assurance, strictness, settings, pairing, channels, ..Terms::default() }
}

pub(super) fn convert(record: Record, watch: Watch, (demand, shown): Attestation) -> Device {
    let Record { name, key, revoked, certificate_expires, last_proof, margin, .. } = record;
    let Watch { settling, undecided, place_certificate, presence, history, last_heartbeat, begun, .. } =
        watch;
    let place = record.enrolled.map(|(attempt, time, transmitters, template)| {
        let matched = watch.matched.or(last_proof).unwrap_or(time).max(time);
        let sightings = Sightings {
            last_contact: watch.contact.unwrap_or(matched),
            last_match: matched,
            matched,
            heard: Some(watch.heard.unwrap_or(time)).filter(|_| presence != Some(Presence::Silent)),
            begun,
            is_doubted: watch.has_missed || revoked || presence == Some(Presence::Locked),
        };
        let (radio, channels, unconfirmed_since, is_unsafe) = (watch.radio, watch.channels, None, false);
        Place {
            attempt,
            time,
            radio,
            round_trip: None,
            too_far: None,
            template,
            transmitters,
            channels,
            unconfirmed_since,
            is_unsafe,
            layout: Vec::new(),
            rearranged: clock::now(),
            margin,
            diagnosis: Default::default(),
            last_heartbeat,
            sightings,
        }
    });
    let invite = record.invite.map(|(digest, expires, offered)| {
        let offer = offered.map(|offered| Offer {
            terms: terms(offered, watch.offered_choice),
            settling: watch.offered_settling,
        });
        Invitation { digest, expires, is_closed: false, offer }
    });
    let failure =
        |(attempt, time, tries, exchange)| Entry { time, kind: Kind::Proof { attempt, tries, exchange } };
    // A device without a place could enrol for ever. It gets a day from now.
    let permit = if place.is_some() { watch.permit } else { key.map(|_| clock::now()) }.filter(|_| !revoked);
    let attested = shown.filter(|shown| Some(shown.1) == key);
    Device {
        key,
        revoked,
        terms: terms(record.terms, watch.choice),
        invite,
        demand: demand.map(|(key, measurements)| Demand {
            key: None,
            fingerprint: key.fingerprint().unwrap_or_default(),
            measurements,
        }),
        attested: attested.map(|(time, _, fingerprint, measurement)| Attested {
            time,
            fingerprint,
            measurement,
            is_conclusive: false,
        }),
        certificate_expires,
        place_certificate: place_certificate.map(|(key, expires)| PlaceCertificate {
            key,
            expires,
            basis: Basis::Match,
            warn_at: Some(u64::MAX),
        }),
        permit,
        has_enrolled: place.is_some(),
        // Such a one was over with the permission.
        settling: if settling.awaits_enrolment() && permit.is_none() { Settling::Off } else { settling },
        place,
        attempts: Attempts {
            unaccepted: watch.unaccepted,
            log: record.failures.into_iter().map(failure).collect(),
        },
        undecided,
        last_proof,
        presence,
        history,
        ..Device::new(name)
    }
}
