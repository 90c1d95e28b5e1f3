//! Why the command failed, and its exit status.

use std::{io, path::PathBuf};

use crate::Code;
use cba_cli::{EXIT_BAD_INPUT, EXIT_REFUSED, EXIT_TRY_LATER};
use cba_proto::text::TextError;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Client(#[from] crate::Error),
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
    /// What a signal made of a command.
    #[error("{1}")]
    Interrupted(i32, Box<Self>),
    #[error("cannot listen for signals: {0}; check the limits on this process's files and threads")]
    Signals(io::Error),
}

impl Error {
    pub(super) fn exit_status(&self) -> u8 {
        match self {
            Self::QueueFull(_) | Self::Unverified(_) | Self::Client(crate::Error::Policy(_)) => EXIT_REFUSED,
            Self::Client(error) => match error.code() {
                Some(Code::EXTERNAL_CANCEL | Code::SECURITY | Code::ACCESS_DENIED) => EXIT_REFUSED,
                Some(Code::COMMUNICATION | Code::CANCEL | Code::BUSY | Code::OUT_OF_MEMORY) => EXIT_TRY_LATER,
                _ => EXIT_BAD_INPUT,
            },
            _ => EXIT_BAD_INPUT,
        }
    }
}
