//! Devices as schemas 1 to 5 stored them, and their conversion.

use cba_policy::{
    AttemptId, Attempts, Attested, Calibrated, ChannelChoice, Demand, Device, Entry, ExchangeId, HistoryId,
    Invitation, Kind, Listening, Margin, NewTemplate, Offer, Outcome, Place, PlaceCertificate, Presence,
    SealedPairing, Settling, Sightings, TemplateId, Terms, Undecided,
};
use cba_proto::{
    Assurance, DeviceName, PublicKey,
    attestation::{FormerKey, Measurement},
    settings::{Radio, Settings},
    wire::Transmitters,
};
use csi_match::{Strictness, Template};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{Result, StoreError, Transaction, clock, devices, schema};

/// The first schema with today's records.
pub(crate) const CONVERTED_IN: usize = 6;

type EarlierTerms = (Assurance, Strictness, Settings, Option<SealedPairing>);

#[derive(Deserialize)]
struct Record {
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
struct Watch {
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
    place_certificate: Option<PlaceCertificate>,
    choice: ChannelChoice,
    offered_choice: ChannelChoice,
    presence: Option<Presence>,
    history: Option<HistoryId>,
}

/// The demand, and the time, key, fingerprint and measurement of the latest evidence.
type Attestation = (Option<(FormerKey, Vec<Measurement>)>, Option<(u64, PublicKey, [u8; 16], Measurement)>);

fn terms((assurance, strictness, settings, pairing): EarlierTerms, channels: ChannelChoice) -> Terms {
    Terms { assurance, strictness, settings, pairing, channels }
}

fn convert(record: Record, watch: Watch, (demand, shown): Attestation) -> Device {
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
            margin,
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
        place_certificate,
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

impl Transaction<'_> {
    /// Rewrites each device and its template, in the tables of schema 5. A damaged one stays as it is.
    pub(crate) fn convert_devices(&mut self) -> Result<()> {
        self.script(
            "CREATE TABLE listening (id BIGINT PRIMARY KEY, listened BIGINT NOT NULL, noted BIGINT NOT NULL,
                 steady BIGINT NOT NULL)",
        )?;
        self.script(
            "CREATE TABLE place_keys (point BLOB PRIMARY KEY, device TEXT NOT NULL, time BIGINT NOT NULL)",
        )?;
        let mut last_heard = None;
        for name in self.device_names()? {
            match self.convert_device(&name) {
                Ok(heard) => last_heard = last_heard.max(heard),
                Err(StoreError::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        // So their Unix times are listening times, and the time without a server is left out.
        last_heard.map_or(Ok(()), |time| self.save_listening(Listening::beginning(time)))
    }

    /// Gives its last contact.
    fn convert_device(&mut self, name: &DeviceName) -> Result<Option<u64>> {
        let record =
            self.earlier("record FROM devices WHERE name", name)?.ok_or_else(StoreError::lost_fleet)?;
        let watch = self.earlier("watch FROM devices WHERE watch IS NOT NULL AND name", name)?;
        let attestation = self.earlier("record FROM attestations WHERE device", name)?;
        let mut device = convert(record, watch.unwrap_or_default(), attestation.unwrap_or_default());
        let calibrated = self.earlier("record FROM calibrations WHERE device", name)?;
        device.calibrated = calibrated.map(|(time, radio, has_surveyed)| Calibrated {
            time,
            radio,
            has_surveyed,
            may_have_moved: true,
        });
        let sql = "SELECT serial FROM history WHERE device = $1 AND shelf = 0";
        device.has_enrolled |= self.one(sql, &[name.into()], |_| Ok(()))?.is_some();
        // Such an invite needed no word that the device is to be replaced.
        let would_replace = device.has_enrolled || device.revoked;
        device.invite.iter_mut().filter(|_| would_replace).for_each(|invite| invite.close(clock::now()));
        if let Some(place) = &mut device.place
            && let Ok(template) = Template::from_bytes(&self.template(name)?)
        {
            let template = NewTemplate::of(&template, place.template);
            place.take(&template);
            self.replace("template", name, Some(&template.bytes))?;
        }
        device.place_certificate.map(|issued| self.claim_place_key(name, &issued.key)).transpose()?;
        self.save(&device)?;
        Ok(device.place.map(|place| place.sightings.last_contact.min(clock::now())))
    }

    fn earlier<T: DeserializeOwned>(&mut self, selection: &str, name: &DeviceName) -> Result<Option<T>> {
        self.one(&format!("SELECT {selection} = $1"), &[name.into()], |row| row.record(0))
    }

    /// In order, and in any schema.
    pub fn device_names(&mut self) -> Result<Vec<DeviceName>> {
        let names = self.all("SELECT name FROM devices", &[], |row| {
            Ok(row.text(0).ok().and_then(|name| name.parse().ok()))
        })?;
        let mut names = Vec::from_iter(names.into_iter().flatten());
        names.sort();
        Ok(names)
    }

    /// In any schema, the template of a device that is enrolled and not revoked, and the strictness that it must meet.
    pub fn template_in_use(&mut self, name: &DeviceName) -> Result<Option<(Vec<u8>, Strictness)>> {
        let is_earlier = schema::version(self)? < CONVERTED_IN;
        let found = self.one("SELECT name, record FROM devices WHERE name = $1", &[name.into()], |row| {
            let earlier = || row.record(1).map(|record| convert(record, Watch::default(), (None, None))).ok();
            let device = if is_earlier { earlier() } else { devices::device(row).ok() };
            device.ok_or_else(|| StoreError::DamagedDevice(name.to_string()))
        });
        let in_use = found?.filter(|device| device.valid_place().is_some());
        in_use.map(|device| Ok((self.template(name)?, device.terms.strictness))).transpose()
    }
}
