//! Which channels a device listens on.

use serde::{Deserialize, Serialize};

/// The most that an enrolment records on.
pub(crate) const MAX_CHANNELS: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum ChannelChoice {
    /// That of the settings, or the sensor's own.
    #[default]
    One,
    /// The settings have the first, for a device that has no tour.
    Several(Vec<u8>),
    /// Those that a survey finds best.
    Auto,
}
