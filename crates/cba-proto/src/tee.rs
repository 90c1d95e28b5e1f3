//! The commands of the trusted application.

use alloc::{string::String, vec::Vec};
use core::fmt;

use serde::{Deserialize, Serialize};

use crate::{DeviceName, KeyId, Nonce, PublicKey, settings::Settings, wire::Address};

/// The trusted application's UUID.
pub const UUID: &str = "cf06c1aa-d7e5-48c5-8781-b4718faff7a3";

/// p0: output memref of 16 bytes.
pub const GET_NONCE: u32 = 0;
/// No parameters.
pub const ENROLL: u32 = 1;
/// p0: input memref, the nonce. p1: output memref for the proof, then zeros. Optional p2: output
/// value, the proof's length.
pub const PROVE: u32 = 2;
/// p0: input memref, the nonce. p1: input memref, the proof. Optional p2: output memref for the
/// postcard [`Claims`](crate::Claims).
pub const VERIFY: u32 = 3;
/// p0: input memref, the text of an invite or a key set. Optional p1: output memref for one byte, 1 if that has
/// changed anything.
pub const PROVISION: u32 = 0x100;
/// p0: output memref for the postcard [`Status`].
pub const STATUS: u32 = 0x101;
/// No parameters. Contacts the server, takes any update and sends the queue.
pub const FLUSH: u32 = 0x102;
/// p0: output memref for the UTF-8 cause and remedy of the session's last failure. In a session
/// that has had none, it is the last failure to calibrate, enrol, prove or flush, until a success ends
/// that. Empty if there is none.
pub const LAST_FAILURE: u32 = 0x103;
/// p0: output memref for the postcard [`Beat`], one byte. Starts the session's heartbeat, or takes it
/// one round further. Pause between the calls, so that other callers get their turn.
pub const HEARTBEAT: u32 = 0x104;
/// p0: output memref for the server's UTF-8 lines on how good each link is, and whether to settle.
pub const ASSESS: u32 = 0x105;
/// No parameters. Drops every measurement and result of the queue.
pub const CLEAR_QUEUE: u32 = 0x106;
/// No parameters. Drops the identity, its keys, any invite and the queue. The operator stays.
pub const FORGET: u32 = 0x107;
/// p0: input memref of one byte, a sum of [`option`]s, which replace the session's.
pub const SET_OPTIONS: u32 = 0x108;
/// As [`HEARTBEAT`], for a place certificate. p0: input memref, a PKCS#10 request in DER. p1: output
/// memref for the [`Beat`] and, if that is `Accepted` or `Excused`, the certificate in DER after it.
pub const CERTIFY: u32 = 0x109;
/// As [`PROVE`], but it leaves the queue alone and gives no deferred proof. p0: input memref, the nonce.
/// p1: input memref of 4 bytes, little-endian: the milliseconds within which the recording should
/// end, or 0. p2: output memref for the proof.
pub const PROVE_LIVE: u32 = 0x10a;
/// p0: output memref for the postcard [`Refusal`](crate::server::Refusal) that was the session's last
/// failure. Empty if that was none. Optional p1: output value, the seconds to wait, or 0.
pub const LAST_REFUSAL: u32 = 0x10b;
/// p0: output memref for the postcard [`Key`](crate::attestation::Key). It needs no provisioning.
pub const ATTESTATION_KEY: u32 = 0x10c;
/// p0: output memref of [`MAX_OUTPUT_LEN`] for the postcard [`Calibrating`]. Redeems any invite and starts the
/// session's calibration, or takes it one round further. Other callers wait until that has ended.
pub const CALIBRATE: u32 = 0x10d;
/// p0: input memref, a secret of 1 to [`MAX_SECRET_LEN`] bytes. p1: output memref for it sealed, which is
/// [`SEAL_OVERHEAD`] longer. It needs a server, and no measurement.
pub const SEAL: u32 = 0x10e;
/// p0: input memref, what [`SEAL`] gave. p1: output memref for the secret, after a live measurement that is accepted.
pub const UNSEAL: u32 = 0x10f;
/// No parameters. Destroys the device's key for sealing, and so all that it has sealed.
pub const DESTROY_SECRETS: u32 = 0x110;

/// The longest secret.
pub const MAX_SECRET_LEN: usize = 64 * 1024;
/// What sealing adds to a secret.
pub const SEAL_OVERHEAD: usize = 167;

/// What a caller may ask for its session. A new session has none of these.
pub mod option {
    /// A command that must wait for another caller's gives BUSY instead.
    pub const NO_WAIT: u8 = 1;
    /// A result that PROVE takes from the queue stays there too, until this option is taken back.
    pub const KEEP_RESULT: u8 = 2;
}

/// 2026-01-01 in Unix seconds. A board without a clock battery reports less until it has been told the time.
pub const CLOCK_IS_SET: u64 = 1_767_225_600;

/// Holds the output of any command.
pub const MAX_OUTPUT_LEN: usize = 8 * 1024;

/// A GlobalPlatform result code other than success.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Code(pub u32);

macro_rules! codes {
    ($($name:ident = $value:literal,)*) => {
        impl Code {
            $(
                #[doc = concat!("`TEE_ERROR_", stringify!($name), "`.")]
                pub const $name: Self = Self($value);
            )*
        }

        impl fmt::Display for Code {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                match *self {
                    $(Self::$name => out.write_str(stringify!($name)),)*
                    Self(other) => write!(out, "{other:#010x}"),
                }
            }
        }
    };
}

codes! {
    CORRUPT_OBJECT = 0xf010_0001,
    STORAGE_NOT_AVAILABLE = 0xf010_0003,
    GENERIC = 0xffff_0000,
    ACCESS_DENIED = 0xffff_0001,
    CANCEL = 0xffff_0002,
    ACCESS_CONFLICT = 0xffff_0003,
    BAD_FORMAT = 0xffff_0005,
    BAD_PARAMETERS = 0xffff_0006,
    BAD_STATE = 0xffff_0007,
    ITEM_NOT_FOUND = 0xffff_0008,
    NOT_SUPPORTED = 0xffff_000a,
    OUT_OF_MEMORY = 0xffff_000c,
    BUSY = 0xffff_000d,
    COMMUNICATION = 0xffff_000e,
    SECURITY = 0xffff_000f,
    SHORT_BUFFER = 0xffff_0010,
    EXTERNAL_CANCEL = 0xffff_0011,
    TARGET_DEAD = 0xffff_3024,
    STORAGE_NO_SPACE = 0xffff_3041,
}

impl fmt::Debug for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// Where a heartbeat stands after a call that did not fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Beat {
    /// The server has found the device in its place.
    Accepted,
    /// There is no verdict yet: call again in the same session.
    Unfinished,
    /// Another caller needed the radio or the server, and the heartbeat ended without a verdict.
    GaveWay,
    /// Only of [`CERTIFY`]: it has not matched, and the operator lets it have a certificate all the same.
    Excused,
}

/// Where a calibration stands after a call that did not fail.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Calibrating {
    /// The server has stored it. These are its lines for the user.
    Done(String),
    /// The server looks for the channels to walk on: call again in the same session.
    Surveying,
    /// So much of what is needed has been heard, from 0 to 100: call again in the same session.
    Walking(u8),
}

/// What the TA holds. A later release may append fields, so ignore trailing bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// How far the device has come.
    pub stage: Stage,
    /// The name in its proofs or, until it has an identity, in its invite.
    pub device: Option<DeviceName>,
    /// The operator that it belongs to.
    pub operator: Option<KeyId>,
    /// The keys whose proofs VERIFY accepts.
    pub signing_keys: Vec<KeyId>,
    /// The servers that it tries.
    pub servers: Vec<Address>,
    /// Its sensor.
    pub sensor: Option<Address>,
    /// Its radio settings, once the server has sent them.
    pub settings: Option<Settings>,
    /// When its certificate expires, in Unix seconds.
    pub certificate_expires: Option<u64>,
    /// The offline queue, oldest first.
    pub queue: Vec<Queued>,
    /// How many entries of the queue have expired, or made room for newer ones, since it was last cleared.
    pub expired: u32,
    /// The heap in use, where the TEE tells.
    pub heap_used: Option<u32>,
    /// The most heap that was ever in use, where the TEE tells.
    pub heap_peak: Option<u32>,
    /// When the stored last failure was, in Unix seconds by the normal world's clock.
    pub last_failure_time: Option<u64>,
    /// The channels that its proofs visit in turn, in place of the one in its settings.
    pub tour: Vec<u8>,
    /// The keys that `signing_keys` names.
    pub verifying_keys: Vec<PublicKey>,
    /// Whether it has a key for sealing, and so may have sealed secrets.
    pub has_sealed: bool,
}

/// How far a device has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Stage {
    /// It trusts nobody yet.
    #[default]
    Unprovisioned,
    /// It has the server's keys and no identity.
    VerifyOnly,
    /// It has an invite that ENROLL will redeem.
    Invited,
    /// It has a certificate and no template.
    Registered,
    /// It can prove.
    Enrolled,
}

/// A measurement in the offline queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queued {
    /// The challenge that it answers.
    pub nonce: Nonce,
    /// When it was made, in Unix seconds by the normal world's clock.
    pub time: u64,
    /// What the server made of it.
    pub state: QueuedState,
}

/// What became of a queued measurement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum QueuedState {
    /// The server has not judged it.
    Waiting,
    /// PROVE with its nonce returns the proof.
    Proved,
    /// PROVE with its nonce returns the refusal.
    Refused,
}
