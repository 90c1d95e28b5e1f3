//! Why a call failed.

use cba_proto::{server::Refusal, tee::Code};

/// Why a call failed. The text gives the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The library was built without its `optee` feature.
    #[error(
        "this build lacks OP-TEE; use the build for your board, or pass `--tee soft:DIR` for the software TEE"
    )]
    NoOptee,
    /// The TEE or the trusted application failed or refused.
    #[error("{message}")]
    #[non_exhaustive]
    Tee {
        /// The result code: `EXTERNAL_CANCEL` for a refusal, `COMMUNICATION` for a queued proof.
        code: Code,
        /// The cause and the remedy.
        message: String,
        /// Why the device was refused, if it was.
        refusal: Option<Refusal>,
    },
    /// The proof is genuine, but not what the policy asks for.
    #[error(transparent)]
    Policy(cba_verifier::Error),
    /// [`Client::verified`](crate::Client::verified) refused the proof.
    #[error(transparent)]
    Unverified(cba_verifier::Error),
}

impl Error {
    /// The TEE's result code, if the error came from there.
    pub fn code(&self) -> Option<Code> {
        match self {
            Self::Tee { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// Why the device was refused, if it was. One that has no invite yet is `NotEnrolled` too.
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Tee { refusal, .. } => refusal.as_ref(),
            _ => None,
        }
    }

    /// A failure that is no refusal.
    pub(crate) fn tee(code: Code, message: impl Into<String>) -> Self {
        Self::Tee { code, message: message.into(), refusal: None }
    }

    /// A command that was cancelled while it waited for its turn.
    pub(crate) fn cancelled() -> Self {
        Self::tee(Code::CANCEL, "the command was cancelled before it began")
    }

    /// A failure of which only the code is known.
    pub(crate) fn unexplained(code: Code) -> Self {
        let advice = match code {
            Code::TARGET_DEAD => {
                "the trusted application crashed; try again, and report its secure console's log"
            }
            Code::OUT_OF_MEMORY => "the secure world is out of memory; try again when fewer programs use it",
            // OP-TEE reads secure storage to load a TA, so this can come before the TA can explain.
            Code::CORRUPT_OBJECT => {
                "OP-TEE's own files in secure storage are damaged or were rolled back, which stops every trusted \
                 application; put back the newest copy of tee-supplicant's folder, or see docs/board.md"
            }
            Code::BUSY => "another command has the secure world; try again when it has ended",
            Code::BAD_FORMAT => {
                "the trusted application's answer cannot be read; upgrade cba-ta and cba-client to the same \
                 release, and reboot"
            }
            _ => "the TEE failed; check that tee-supplicant is running, and see the secure console's log",
        };
        Self::tee(code, format!("{advice} ({code})"))
    }
}
