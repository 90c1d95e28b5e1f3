//! Why an exchange stopped short.

use cba_proto::server::Refusal;
use cba_store::StoreError;

use crate::keys::KeyError;

#[derive(Debug)]
pub(super) enum End {
    Refused(Refusal),
    /// The certificate was good only for the renewal that is waiting to go out.
    Reconnect,
    Busy,
    /// The server's own fault.
    Failed(String),
    /// The client left, fell silent or was evicted.
    Gone,
}

impl From<Refusal> for End {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<StoreError> for End {
    fn from(error: StoreError) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<KeyError> for End {
    fn from(error: KeyError) -> Self {
        Self::Failed(error.to_string())
    }
}
