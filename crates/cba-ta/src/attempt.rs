//! The name of one recording.

use cba_platform::Platform;
use serde::{Deserialize, Serialize};

/// A [`cba_proto::server::Attempt`] that cannot be taken for a nonce, which has the same size.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AttemptId(pub(crate) cba_proto::server::Attempt);

impl AttemptId {
    pub(crate) fn random<P: Platform>() -> Self {
        let mut id = Self(Default::default());
        P::random(&mut id.0);
        id
    }
}
