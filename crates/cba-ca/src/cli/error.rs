//! Why the command failed: its type for programs, and its exit status.

use std::{io, path::PathBuf, time::Duration};

use super::{certificate::CertificateError, hook::HookError, luks::DiskError, validity::WrongClock};
use crate::{Code, Refusal};
use cba_cli::{EXIT_BAD_INPUT, EXIT_REFUSED, EXIT_TRY_LATER};
use cba_proto::{ProofError, text::TextError, wire::WireError};

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Client(#[from] crate::Error),
    /// A session that no later try would open either.
    #[error(transparent)]
    Unopened(crate::Error),
    /// The TEE gives it the code of any server that is away.
    #[error(transparent)]
    Queued(crate::Error),
    /// The TEE gives it the code of a full disk.
    #[error(transparent)]
    QueueFull(crate::Error),
    #[error(transparent)]
    Unverified(#[from] cba_verifier::Error),
    #[error(transparent)]
    File(#[from] cba_cli::TextError),
    #[error("{0}: {1}")]
    Keys(PathBuf, TextError),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
    #[error("cannot write the proof: {0}; prove the same nonce again, and one from the queue is still there")]
    Undelivered(io::Error),
    #[error(
        "no proof came within {}; check the server and the sensor, or give a longer --timeout",
        humantime::format_duration(*.0)
    )]
    TimedOut(Duration),
    #[error("cannot start the process that proves: {0}; check the limits on processes and files")]
    Supervising(io::Error),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error(transparent)]
    Hook(#[from] HookError),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Tpm(#[from] cba_tpm::TpmError),
    #[error(
        "nothing is forgotten, because that would destroy all that this device has sealed, its disks' keys too; to keep them, give it a new invite for its name without forgetting; to destroy them, add --destroy-secrets"
    )]
    HasSecrets,
    #[error(transparent)]
    Clock(#[from] WrongClock),
    #[error("the system gives no random numbers: {0}")]
    NoRandom(getrandom::Error),
    #[error("{0}; report this as a bug")]
    Unencodable(#[from] WireError),
    /// What a signal made of a command.
    #[error("{1}")]
    Interrupted(i32, Box<Self>),
    #[error("cannot listen for signals: {0}; check the limits on this process's files and threads")]
    Signals(io::Error),
}

impl Error {
    pub(super) fn exit_status(&self) -> u8 {
        match self {
            Self::QueueFull(_) | Self::Unverified(_) => EXIT_REFUSED,
            Self::Queued(_) | Self::TimedOut(_) | Self::Supervising(_) | Self::Hook(_) | Self::Clock(_) => {
                EXIT_TRY_LATER
            }
            Self::Certificate(error) => error.exit_status(),
            Self::Client(error) => match error.code() {
                Some(Code::EXTERNAL_CANCEL | Code::SECURITY | Code::ACCESS_DENIED) => EXIT_REFUSED,
                Some(Code::COMMUNICATION | Code::CANCEL | Code::BUSY | Code::OUT_OF_MEMORY) => EXIT_TRY_LATER,
                _ => EXIT_BAD_INPUT,
            },
            _ => EXIT_BAD_INPUT,
        }
    }

    pub(super) fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Client(error) | Self::Queued(error) => error.refusal(),
            _ => None,
        }
    }

    /// The word that `--json` gives for it. These never change.
    pub(super) fn kind(&self) -> &'static str {
        match self {
            _ if let Some(refusal) = self.refusal() => kind_of_refusal(refusal),
            Self::Client(error) | Self::Unopened(error) => error.code().map_or("no_tee", kind_of_code),
            Self::Queued(_) => "queued",
            Self::QueueFull(_) => "queue_full",
            Self::Unverified(error) => kind_of_unverified(error),
            Self::File(_) | Self::Keys(..) => "bad_input",
            Self::Output(_) | Self::Undelivered(_) => "output",
            Self::TimedOut(_) => "timed_out",
            Self::Certificate(_) => "certificate_file",
            Self::Hook(_) => "exec_failed",
            Self::Disk(_) => "disk",
            Self::Tpm(_) => "storage",
            Self::HasSecrets => "has_secrets",
            Self::Clock(_) => "wrong_clock",
            Self::Interrupted(..) => "interrupted",
            Self::Signals(_) | Self::Supervising(_) | Self::NoRandom(_) | Self::Unencodable(_) => "system",
        }
    }
}

fn kind_of_refusal(refusal: &Refusal) -> &'static str {
    match refusal {
        Refusal::Version(_) | Refusal::BadRequest => "unsupported",
        Refusal::InviteUnknown => "invite_unknown",
        Refusal::InviteUsed => "invite_used",
        Refusal::InviteExpired => "invite_expired",
        Refusal::UnknownDevice => "unknown_device",
        Refusal::Revoked => "revoked",
        Refusal::AlreadyEnrolled => "already_enrolled",
        Refusal::EnrolmentClosed => "enrolment_closed",
        Refusal::NotEnrolled => "not_enrolled",
        Refusal::Unfit(_) => "unfit",
        Refusal::Mismatch => "mismatch",
        Refusal::TooLittleEvidence => "too_little_evidence",
        Refusal::Replayed => "replayed",
        Refusal::RateLimited { .. } => "rate_limited",
        Refusal::TooManyHeartbeats { .. } => "too_many_heartbeats",
        Refusal::StillSettling => "still_settling",
        Refusal::Late => "late",
        Refusal::AttestationMissing => "attestation_missing",
        Refusal::AttestationInvalid => "attestation_invalid",
        Refusal::MeasurementNotAllowed(_) => "measurement_not_allowed",
        Refusal::UnsafeTemplate => "unsafe_template",
        Refusal::EnrolAgain => "enrol_again",
        Refusal::OtherSeal => "other_seal",
        Refusal::WrongTpm => "wrong_tpm",
        Refusal::TooFar => "too_far",
        Refusal::KeyInUse => "key_in_use",
        Refusal::SoftwareTee => "software_tee",
        _ => "refused",
    }
}

fn kind_of_code(code: Code) -> &'static str {
    match code {
        Code::EXTERNAL_CANCEL => "refused",
        Code::SECURITY | Code::ACCESS_DENIED => "untrusted",
        Code::COMMUNICATION => "unreachable",
        Code::CANCEL => "not_recorded",
        Code::BUSY | Code::OUT_OF_MEMORY => "busy",
        Code::BAD_FORMAT | Code::BAD_PARAMETERS => "bad_input",
        Code::BAD_STATE => "not_set_up",
        Code::NOT_SUPPORTED => "unsupported",
        Code::CORRUPT_OBJECT | Code::STORAGE_NOT_AVAILABLE | Code::STORAGE_NO_SPACE => "storage",
        _ => "tee_failed",
    }
}

fn kind_of_unverified(error: &cba_verifier::Error) -> &'static str {
    use cba_verifier::Error::*;
    match error {
        Format(ProofError::Version(_)) => "newer_version",
        Format(_) => "malformed",
        UnknownKey(_) => "unknown_key",
        DamagedKey(_) => "damaged_key",
        Signature => "bad_signature",
        WrongDevice { .. } => "wrong_device",
        LowAssurance { .. } => "low_assurance",
        Deferred => "deferred",
        TooOld { .. } => "too_old",
        FromTheFuture { .. } => "from_the_future",
        _ => "refused",
    }
}
