//! Every way that a command fails: its text for the user, and its TEE code.

use alloc::{
    boxed::Box,
    string::{String, ToString},
    vec::Vec,
};
use core::fmt;

use cba_platform::{NetError, StorageError};
use cba_proto::{
    DeviceName,
    server::Refusal,
    tee::Code,
    text::TextError,
    wire::{Address, WireError},
};
use cba_tls::TlsError;
use serde::{Deserialize, Serialize};

use crate::queue;

// The wide tag aligns what follows it. Moving an unaligned value takes a load and a store for each byte.
#[derive(Debug, thiserror::Error)]
#[repr(u64)]
pub(crate) enum Failure {
    #[error("the command's parameters have the wrong types or sizes; see the table of TEE commands")]
    BadParameters,
    #[error("an output buffer is too small; call again with the size that was returned")]
    ShortBuffer,
    #[error("the trusted application has no command {0:#x}; upgrade it")]
    UnknownCommand(u32),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("{0}; report this as a bug")]
    Unencodable(#[from] WireError),
    #[error("another command is under way on this device; try again when it has ended")]
    NoTurn,
    #[error("the command was cancelled; it is safe to repeat")]
    Cancelled,

    #[error("this device is not provisioned; run `cba provision` with an invite or the server's keys")]
    Unprovisioned,
    #[error("this device has only the server's keys; run `cba provision` with an invite")]
    NoInvite,
    #[error(
        "this is neither an invite nor a key set; give the output of `cba-server invite` or `cba-server keys`"
    )]
    NothingToProvision,
    #[error(transparent)]
    Text(#[from] TextError),
    #[error(
        "the operator's signature does not match: this was changed or forged; ask the operator for a new one"
    )]
    Forged,
    #[error(
        "this device belongs to another operator; give it a new invite or key set of its own fleet, with \
         the hand-over that follows if there is one"
    )]
    OtherOperator,
    #[error("this was signed before the hand-over to a new operator key; ask the operator for a new one")]
    FormerOperator,
    #[error(
        "this device is {own}, and the invite is for {invited}; it stays {own}. To make it {invited}, run \
         `cba forget --yes` and then `cba provision` with the invite"
    )]
    OtherDevice { own: DeviceName, invited: DeviceName },
    #[error("these keys are older than those that the device holds; run `cba-server keys` again")]
    StaleKeys,
    #[error("this is no sealed secret, or is damaged or of a later release; check that it is whole")]
    NotSealed,
    #[error("another device sealed this, or this one has destroyed or lost its key for sealing since")]
    OthersSecret,
    #[error("the operator key changed while the device registered; run the command again")]
    HandedOver,

    #[error("this TEE cannot attest; that takes OP-TEE, built with CFG_SYSTEM_PTA=y as it usually is")]
    NoAttester,
    #[error(
        "OP-TEE derives no attestation key ({0}); check its hardware unique key, and the secure console's log"
    )]
    Attester(Code),

    #[error(
        "the secure world has no way to the radio ({0}); check that both trusted applications of the package \
         cba-ta are installed"
    )]
    CsiSource(Code),
    #[error("the secure world has no memory left for the CSI source; try again when fewer programs use it")]
    NoMemoryForCsi,
    #[error("sensor at {0} {1}")]
    SensorAway(Address, NetError),
    #[error("the capture failed with reason {0}; check the sensor's log")]
    Capture(u32),
    #[error("the sensor did not finish a capture in time; check that it is running")]
    CaptureOverdue,
    #[error("this board's built-in radio driver records only 20 MHz; ask the operator to set that bandwidth")]
    NarrowOnly,

    #[error(transparent)]
    Unreachable(Outages),
    #[error(transparent)]
    Refused(Refusal),
    #[error("{0} (the sensor's replayed capture has run out)")]
    RefusedAtEndOfReplay(Refusal),
    #[error(
        "the time-out ended the recording before it showed the place; give a longer --timeout, of 6 s at the \
         least, and more on several channels or in a busy room"
    )]
    RefusedAtDeadline(Refusal),
    #[error("{0}. The measurement is queued: prove the same nonce again later to get the result")]
    Queued(Box<Failure>),
    #[error(
        "{0}. The queue already holds {most} measurements that wait for it; run `cba queue flush` when \
         the server is back, or `cba queue clear` to drop them",
        most = queue::MAX_WAITING
    )]
    QueueFull(Outages),
    #[error(
        "{0}. Nothing is queued, since no enrolled transmitter was heard; check that they are sending and \
         that the sensor hears them"
    )]
    NothingToQueue(Outages),
    #[error("the queued measurement was damaged or dropped; prove again")]
    MeasurementLost,
    #[error("the measurement was queued before the device took a new invite; prove again")]
    FormerIdentity,
    #[error("the measurement was made before the operator gave the device another sensor; prove again")]
    FormerSensor,
    #[error(transparent)]
    Unverified(cba_verifier::Error),

    /// From the bridge, or from the queue.
    #[error("{}", .0.message)]
    Reported(Report),
}

impl Failure {
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::BadParameters => Code::BAD_PARAMETERS,
            Self::ShortBuffer => Code::SHORT_BUFFER,
            Self::UnknownCommand(_) | Self::NarrowOnly | Self::NoAttester => Code::NOT_SUPPORTED,
            Self::Unencodable(_) => Code::GENERIC,
            Self::NoTurn => Code::BUSY,
            Self::NoMemoryForCsi => Code::OUT_OF_MEMORY,
            Self::Storage(StorageError::Corrupt) | Self::MeasurementLost => Code::CORRUPT_OBJECT,
            Self::Storage(StorageError::Full) | Self::QueueFull(_) => Code::STORAGE_NO_SPACE,
            Self::Storage(_) => Code::STORAGE_NOT_AVAILABLE,
            Self::Unprovisioned | Self::NoInvite | Self::CsiSource(_) | Self::Attester(_) => Code::BAD_STATE,
            Self::NothingToProvision | Self::Text(_) | Self::NotSealed => Code::BAD_FORMAT,
            Self::Forged => Code::SECURITY,
            Self::Unreachable(outages) if outages.are_all_impostors() => Code::SECURITY,
            Self::OtherOperator
            | Self::FormerOperator
            | Self::OtherDevice { .. }
            | Self::StaleKeys
            | Self::OthersSecret => Code::ACCESS_DENIED,
            Self::Cancelled
            | Self::HandedOver
            | Self::SensorAway(..)
            | Self::Capture(_)
            | Self::CaptureOverdue
            | Self::NothingToQueue(_) => Code::CANCEL,
            Self::Unreachable(_) | Self::Queued(_) => Code::COMMUNICATION,
            Self::Refused(_)
            | Self::RefusedAtEndOfReplay(_)
            | Self::RefusedAtDeadline(_)
            | Self::FormerIdentity
            | Self::FormerSensor
            | Self::Unverified(_) => Code::EXTERNAL_CANCEL,
            Self::Reported(report) => report.code,
        }
    }

    /// Whether it kept a measurement from being made.
    pub(crate) fn is_sensors(&self) -> bool {
        use Failure::*;
        matches!(self, CsiSource(_) | SensorAway(..) | Capture(_) | CaptureOverdue | NarrowOnly | Reported(_))
    }

    /// Its type for the caller, if it is a refusal.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Refused(refusal)
            | Self::RefusedAtEndOfReplay(refusal)
            | Self::RefusedAtDeadline(refusal) => Some(refusal.clone()),
            Self::Unprovisioned | Self::NoInvite => Some(Refusal::NotEnrolled),
            Self::Queued(cause) => cause.refusal(),
            _ => None,
        }
    }

    pub(crate) fn report(&self) -> Report {
        let mut message = self.to_string();
        message.truncate(message.floor_char_boundary(Report::MAX_MESSAGE_LEN));
        Report { code: self.code(), message }
    }
}

/// A failure as it is stored or passed between TAs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) code: Code,
    pub(crate) message: String,
}

impl Report {
    pub(crate) const MAX_MESSAGE_LEN: usize = 1024;
}

/// Why one server was of no use, although another may be.
#[derive(Debug, thiserror::Error)]
#[repr(u64)]
pub(crate) enum Outage {
    #[error(transparent)]
    Link(TlsError),
    #[error("is too busy; try again in {0} s")]
    Busy(u32),
    #[error("has a fault, such as a full disk; ask the operator to read its log")]
    Faulty,
    #[error("answered out of turn; check that both sides run a released version")]
    OutOfTurn,
}

impl Outage {
    /// When the same server is worth another try.
    pub(crate) fn retry_seconds(&self) -> Option<u32> {
        if let Self::Busy(seconds) = self { Some(*seconds) } else { None }
    }
}

/// The outage of each server that was tried.
#[derive(Debug, Default)]
pub(crate) struct Outages(pub(crate) Vec<(Address, Outage)>);

impl Outages {
    pub(crate) fn are_all_impostors(&self) -> bool {
        self.0.iter().all(|(_, outage)| matches!(outage, Outage::Link(TlsError::WrongKey)))
    }
}

impl fmt::Display for Outages {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, (address, outage))| {
            write!(out, "{} at {address} {outage}", if index == 0 { "server" } else { ". Server" })
        })
    }
}

impl core::error::Error for Outages {}
