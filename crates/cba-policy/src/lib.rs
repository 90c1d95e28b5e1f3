//! Every rule of a device's life: [`step`] takes a device, an event and the time, and gives the effects.
//!
//! Nothing here does I/O or reads a clock. The events are the methods of [`Step`], and only those change a
//! [`Device`]. Its types are stored as postcard, so a change to their fields needs a migration in `cba-store`.
#![allow(missing_docs, reason = "this is a part of the server, and no interface")]

mod attempts;
mod attestation;
mod cause;
mod certificate;
mod copies;
mod device;
mod enrolment;
mod identity;
mod ids;
mod labels;
mod liveness;
mod margin;
mod order;
mod presence;
mod sealing;
mod settling;
mod step;
mod terms;
mod time;
mod token;
mod trial;
mod verdict;

pub use attempts::{Attempts, Entry, FREE_ATTEMPTS, Kind, Limit};
pub use attestation::{Attested, Demand, MAX_MEASUREMENTS};
pub use cause::{Cause, Diagnosis, LinkNote, Lookout, Signs};
pub use certificate::{Allowance, Basis, MAX_ALLOWANCE, PlaceCertificate, PlaceGrant};
pub use copies::RollingCode;
pub use device::{Device, Place};
pub use enrolment::{Calibrated, NewTemplate, Site};
pub use identity::{Applicant, Invitation, Offer};
pub use ids::{AttemptId, ExchangeId, HistoryId, TemplateId};
pub use labels::{BadLabel, Label, Labels, MAX_LABELS};
pub use liveness::Undecided;
pub use margin::Margin;
pub use order::{MAX_ORDER, Order};
pub use presence::{Presence, Sightings};
pub use sealing::{MAX_RELEASE, Sealing, ShareGrant, Unsealing};
pub use settling::{MAX_SETTLING, Settling};
pub use step::{Denied, Effect, Rules, Step, step};
pub use terms::{ChannelChoice, MAX_CHANNELS, Sealed, SealedPairing, Terms};
pub use time::{Listening, Now, date};
pub use token::{HELP_DESK_ALLOWANCE, Role, Token};
pub use trial::{Judgement, ProofGrant, Purpose, Ruling, Trial, Want};
pub use verdict::{Decision, Outcome, RefusalDetails, Score};
