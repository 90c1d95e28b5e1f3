//! Decides whether WiFi channel measurements come from an enrolled place. It is pure computation.
//!
//! A frame is the room's response times the radios' filters, with a gain, a phase and a timing error of its
//! own. It is scored by how much likelier a mixture of the place's known patterns makes it than a background
//! model of other places does. A [`Walk`] around the site measures that background through the same radios.
//! Without one, only what no radios could have caused is credited. docs/matching.md has the method.
//!
//! ```
//! use csi_capture::sim::Simulation;
//! use csi_match::{Enrolment, Session, Strictness, Walk};
//!
//! let here = Simulation::default().rate(4.0);
//! let mut walk = Walk::new();
//! walk.add(&here.walking().seconds(60).frames().collect::<Vec<_>>());
//!
//! let mut enrolment = Enrolment::new().calibrated(walk.finish()?.into());
//! enrolment.add(&here.seconds(60).frames().collect::<Vec<_>>());
//! let template = enrolment.finish()?;
//!
//! let unix_seconds = 1_800_000_000;
//! let mut proof = Session::new(template.into(), Strictness::default(), unix_seconds);
//! proof.add(&here.seed(1).seconds(4).frames().collect::<Vec<_>>());
//! assert!(proof.finish().is_accepted());
//! # Ok::<(), csi_match::Unfit>(())
//! ```

mod assessment;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod calibration;
mod cluster;
mod component;
mod enrolment;
mod evidence;
mod explanation;
mod fit;
mod grid;
mod hearing;
mod kernel;
mod learning;
mod model;
mod movement;
mod pattern;
mod reading;
pub mod replay;
mod scorer;
mod selection;
mod session;
mod space;
mod statistics;
mod strictness;
mod summary;
mod surroundings;
mod survey;
mod template;
mod tour;
mod track;
mod transmitter;
mod tuning;
mod unfit;
mod verdict;
mod walk;

pub use calibration::{Calibration, CalibrationError};
pub use enrolment::Enrolment;
pub use explanation::{Explanation, Profile, RoundScore};
pub use session::Session;
pub use strictness::{Strictness, UnknownStrictness};
pub use surroundings::{LEAST_SURROUNDINGS, Look, Scan, Surroundings};
pub use survey::Survey;
pub use template::{MAX_TRANSMITTERS, Template, TemplateError};
pub use unfit::Unfit;
pub use verdict::{Outcome, Verdict};
pub use walk::Walk;
