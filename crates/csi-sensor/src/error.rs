//! Why a command failed.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
};

use cba_proto::wire::Address;

use crate::{directory::DirectoryError, live::RadioError, tls::TlsError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Directory(#[from] DirectoryError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("no source is named; give --nexmon INTERFACE, --esp32 PORT or --replay FILE")]
    NoSource,
    #[error("no radio is named; give --nexmon INTERFACE or --esp32 PORT")]
    NoRadio,
    #[error(transparent)]
    Radio(#[from] RadioError),
    #[error("cannot replay {0}: {1}")]
    Capture(PathBuf, csi_capture::Error),
    #[error("{0} exists already; name another file, or remove it first")]
    CaptureExists(PathBuf),
    #[error("cannot write {0}: {1}; name a file in a folder that this user may write to, and that has room")]
    Save(PathBuf, io::Error),
    #[error("cannot listen on {address}: {cause}; {remedy}")]
    Listen { address: Address, cause: io::Error, remedy: &'static str },
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    #[error("cannot print the pairing: {0}; `cba-sensor pair` prints a new one")]
    Pairing(io::Error),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
}

impl Error {
    pub(crate) fn listen(address: &Address, cause: io::Error) -> Self {
        let remedy = match cause.kind() {
            ErrorKind::AddrInUse => "stop the sensor or other program that has the port",
            ErrorKind::PermissionDenied => "choose a port from 1024 up",
            _ => "give one of this machine's addresses with --listen",
        };
        Self::Listen { address: address.clone(), cause, remedy }
    }

    pub(crate) fn is_port_taken(&self) -> bool {
        matches!(self, Self::Listen { cause, .. } if cause.kind() == ErrorKind::AddrInUse)
    }

    pub(crate) fn exit_status(&self) -> u8 {
        match self {
            Self::Radio(RadioError::NoSuchChannel(_)) => cba_cli::EXIT_BAD_INPUT,
            Self::Radio(_) | Self::Thread(_) | Self::Directory(DirectoryError::Random) => {
                cba_cli::EXIT_TRY_LATER
            }
            Self::Listen { cause, .. } => cba_cli::exit_status_of_listening(cause),
            Self::Directory(DirectoryError::Read(error)) => error.exit_status(),
            Self::Directory(DirectoryError::Write(_, cause))
            | Self::Capture(_, csi_capture::Error::Io(cause))
            | Self::Save(_, cause)
            | Self::Pairing(cause)
            | Self::Output(cause) => cba_cli::exit_status_of(cause),
            _ => cba_cli::EXIT_BAD_INPUT,
        }
    }
}
