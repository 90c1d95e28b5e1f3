//! Decides whether WiFi channel measurements come from an enrolled place. It is pure computation.
//!
//! The channel is taken to be a sum of echoes, whose phases belong to the place. Each frame also has a gain,
//! a phase and a timing error of its own, and a filter shape that belongs to the radios. Those are taken
//! out. What remains is scored by how much likelier the link's known states make it than any other
//! place does. docs/matching.md has the method.
//!
//! ```
//! use csi_capture::sim::Simulation;
//! use csi_match::{Enrolment, Session, Strictness};
//!
//! let here = Simulation::default().rate(4.0);
//! let mut enrolment = Enrolment::new();
//! enrolment.add(&here.seconds(60).frames().collect::<Vec<_>>());
//! let template = enrolment.finish()?;
//!
//! let mut proof = Session::new(template.into(), Strictness::default());
//! proof.add(&here.seed(1).seconds(4).frames().collect::<Vec<_>>());
//! assert!(proof.finish().is_accepted());
//! # Ok::<(), csi_match::Unfit>(())
//! ```

mod assessment;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod enrolment;
mod evidence;
mod explanation;
mod fit;
mod grid;
mod hearing;
mod kernel;
mod learning;
mod model;
mod pattern;
pub mod replay;
mod session;
mod space;
mod state;
mod strictness;
mod summary;
mod survey;
mod template;
mod tour;
mod track;
mod transmitter;
mod tuning;
mod unfit;
mod verdict;

pub use enrolment::Enrolment;
pub use explanation::{Explanation, Profile, RoundScore};
pub use session::Session;
pub use strictness::{Strictness, UnknownStrictness};
pub use survey::Survey;
pub use template::{MAX_TRANSMITTERS, Template, TemplateError};
pub use unfit::Unfit;
pub use verdict::{Outcome, Verdict};
