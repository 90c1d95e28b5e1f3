//! What PostgreSQL's errors mean to an operator.

use std::{error::Error, io, time::Duration};

use rustls::CertificateError;
use tokio_postgres::error::SqlState;

use crate::StoreError;

pub(super) fn silence(limit: Duration) -> StoreError {
    StoreError::Unavailable(format!("no answer within {} s", limit.as_secs()))
}

fn io_cause(error: &tokio_postgres::Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

pub(super) fn tls_cause(error: &tokio_postgres::Error) -> Option<&rustls::Error> {
    io_cause(error)?.get_ref()?.downcast_ref()
}

/// The error with its cause, which the library's own text leaves out.
pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), tls_cause(error), error.source()) {
        (Some(error), ..) => error.message().into(),
        (
            _,
            Some(rustls::Error::InvalidCertificate(
                why @ (CertificateError::UnknownIssuer
                | CertificateError::BadSignature
                | CertificateError::Other(_)),
            )),
            _,
        ) => {
            format!(
                "its certificate is not trusted, {why}; name it, or the authority that signed it, as sslrootcert"
            )
        }
        (
            _,
            Some(rustls::Error::InvalidCertificate(
                why @ (CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }),
            )),
            _,
        ) => format!(
            "its certificate is for another name, {why}; give that as host, and if need be the address as hostaddr"
        ),
        (.., Some(cause)) => format!("{error}: {cause}"),
        (.., None) => error.to_string(),
    }
}

impl From<&tokio_postgres::Error> for StoreError {
    fn from(error: &tokio_postgres::Error) -> Self {
        use CertificateError::{NotValidYet, NotValidYetContext};
        let text = describe(error);
        let Some(state) = error.code() else {
            return match tls_cause(error) {
                // At boot the clock may not be set yet.
                Some(rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. })) => {
                    Self::Unavailable(text)
                }
                None if io_cause(error).is_some() || error.is_closed() => Self::Unavailable(text),
                _ => Self::Denied(text),
            };
        };
        match (state, state.code().get(..2)) {
            (&SqlState::DISK_FULL, _) => Self::Full,
            (&SqlState::READ_ONLY_SQL_TRANSACTION, _) => Self::Standby(text),
            (&SqlState::INSUFFICIENT_PRIVILEGE, _) => Self::Forbidden(text),
            (&SqlState::DATA_CORRUPTED | &SqlState::INDEX_CORRUPTED | &SqlState::UNDEFINED_FUNCTION, _) => {
                Self::Damaged(text)
            }
            (_, Some("28" | "3D")) => Self::Denied(text),
            (_, Some("58")) => Self::Disk(text),
            // Connections, time-outs, deadlocks, resources, locks and shutdowns.
            (_, Some("08" | "25" | "40" | "53" | "55" | "57")) => Self::Unavailable(text),
            _ => Self::Other(text),
        }
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::from(&error)
    }
}
