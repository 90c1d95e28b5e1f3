//! Why the last calibration, enrolment, proof or flush failed, for callers that open a session for each command.

use cba_platform::{Platform, StorageError};
use cba_proto::tee::{self, Code};
use serde::{Deserialize, Serialize};

use crate::{
    failure::{Failure, Report},
    store::{self, Stored},
    turn::Turn,
};

const OBJECT: &str = "last-failure";

#[derive(Serialize, Deserialize)]
pub(crate) struct LastFailure {
    pub(crate) report: Report,
    pub(crate) time: Option<u64>,
    command: u32,
}

impl Stored for LastFailure {
    /// No time, and no command of those that are noted.
    const ADDED: [&[u8]; 2] = [&[0, 0], &[]];
}

impl LastFailure {
    pub(crate) fn read(platform: &impl Platform) -> Option<Self> {
        store::load(platform, OBJECT).ok()?
    }

    pub(crate) fn clear(turn: &Turn<'_, impl Platform>) -> Result<(), StorageError> {
        turn.platform.delete(OBJECT)
    }

    /// Stores a command's failure, or drops the one that its success has ended.
    pub(crate) fn note(turn: &Turn<'_, impl Platform>, command: u32, failure: Option<&Failure>) {
        let platform = turn.platform;
        let ends = |last: Self| match command {
            // These reach the server, and say nothing of the place.
            tee::FLUSH | tee::CALIBRATE => last.command == command || last.report.code == Code::COMMUNICATION,
            tee::CLEAR_QUEUE => last.report.code == Code::STORAGE_NO_SPACE,
            _ => matches!(command, tee::ENROLL | tee::PROVE | tee::HEARTBEAT),
        };
        // The command's own result matters more than a failure here.
        let _ = match failure {
            None if Self::read(platform).is_some_and(ends) => Self::clear(turn),
            Some(
                Failure::BadParameters | Failure::ShortBuffer | Failure::Unprovisioned | Failure::Storage(_),
            ) => Ok(()),
            Some(failure) if matches!(command, tee::CALIBRATE | tee::ENROLL | tee::PROVE | tee::FLUSH) => {
                let time = Some(platform.untrusted_time());
                store::save(platform, OBJECT, &Self { report: failure.report(), time, command })
            }
            _ => Ok(()),
        };
    }
}
