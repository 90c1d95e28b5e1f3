//! Random names, each of a type of its own so that none passes for another. They are stored as bare bytes.

use serde::{Deserialize, Serialize};

/// What a TA calls one recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AttemptId(pub cba_proto::server::Attempt);

/// New with every change of a template, so that caches need no telling.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TemplateId(pub [u8; 16]);

/// The same for a device's replay history.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct HistoryId(pub [u8; 16]);

/// One request on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ExchangeId {
    /// From the replica's host name and address: the same after a restart, and on a clone.
    pub host: [u8; 4],
    pub process: [u8; 4],
    pub serial: [u8; 8],
}
