//! Between the TA and the server, in TLS 1.3 with the server's key pinned.
//!
//! An exchange starts with a [`Hello`]. While the server replies [`Reply::Record`] or [`Reply::Visit`], the TA
//! sends a round: any `RoundTrip`, any number of [`Upload::Frames`], then `RoundEnd`, or `End` if it has no
//! more. Any reply may come after one [`Reply::Update`]. An enrolment also meets `DescribeRadio`, a
//! calibration `Progress` too, and a registration may meet `Attest`. Every other reply ends the exchange, and
//! the TA may then start another on the same connection.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::{
    KeyId, Nonce, Proof, PublicKey, Release,
    attestation::{Evidence, Measurement},
    distance::RoundTrip,
    invite::{HandOvers, KeySet, Servers, Signed},
    pairing::Pairing,
    settings::{Channels, Radio, Settings, Visit},
    wire::{Batch, List, Secret, Transmitters},
};

/// The first byte of a [`Hello`]. A server answers any other with [`Refusal::Version`], whose bytes are the
/// same in every version.
pub const VERSION: u8 = 2;
/// The longest certificate or certificate request.
pub const MAX_DER_LEN: usize = 2048;

/// A certificate or a certificate request.
pub type Der = List<u8, MAX_DER_LEN>;

/// A random name that the TA gives one recording.
///
/// The server keeps each verdict under it. A TA that lost the reply asks again, and gets the same
/// verdict at once. The nonce cannot serve for this, since callers may use one twice.
pub type Attempt = [u8; 16];

/// Opens an exchange. At most [`MAX_CONTROL_LEN`](crate::wire::MAX_CONTROL_LEN) bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    /// [`VERSION`].
    pub version: u8,
    /// The TA's release, by its own word.
    pub release: Release,
    /// The serial of the TA's key set. If the server's is higher, it sends an update.
    pub keys_serial: u32,
    /// The revision of the TA's configuration, 0 for none. If the server's differs, it sends an update.
    pub config_revision: u64,
    /// Whether it runs on the software TEE, by its own word.
    pub is_software: bool,
    /// Whether it has a key for sealing. A restored server may not know.
    pub has_sealed: bool,
    /// The latest that an update has brought it, or 0.
    pub rolling_code: u64,
    /// What the TA wants.
    pub request: Request,
}

impl Hello {
    /// With this build's version and release, from a TEE in hardware.
    pub fn new(keys_serial: u32, config_revision: u64, request: Request) -> Self {
        let (version, release) = (VERSION, Release::CURRENT);
        Self {
            version,
            release,
            keys_serial,
            config_revision,
            is_software: false,
            has_sealed: false,
            rolling_code: 0,
            request,
        }
    }
}

/// What a TA asks for. All but `Keys`, `Register` and `HandOvers` need a device certificate.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// Gets the key set in an update, then `Done`. A TA that slept through a whole rotation asks
    /// this of a server whose key it does not know, and trusts only the operator's signature.
    Keys,
    /// Redeems an invite: gets the certificate and the configuration in an update, then `Done`.
    /// It may be repeated with the same key, and never with another. `Attest` comes first if the
    /// operator demands it for this device.
    Register {
        /// From the invite.
        token: Secret,
        /// PKCS#10, for a P-256 key. The server ignores its subject.
        csr: Der,
    },
    /// Gets any update, then `Done`.
    Sync,
    /// Records the place: gets `DescribeRadio`, then a `Visit` for each round, and ends in an update with
    /// the transmitters, then `Done`. Repeating the attempt that enrolled gets `Done` again, and any other
    /// gets `AlreadyEnrolled`. An attempt that was refused or cut off may be used again.
    Enrol {
        /// Names this enrolment.
        attempt: Attempt,
    },
    /// Ends in `Proof` or `Refused`. An attempt that was cut off is sent again from its start.
    Prove {
        /// Names this recording.
        attempt: Attempt,
        /// The peer's challenge.
        nonce: Nonce,
        /// The recording comes from the queue. The proof says so, even if the verdict is older.
        deferred: bool,
    },
    /// A live recording of every transmitter on the channel, for no peer. Ends in `Done` if it shows
    /// the place, or in `Refused`. It is never sent again: the TA may close the connection instead.
    Heartbeat,
    /// Gets `Assessment`.
    Assess,
    /// Gets `HandOvers`. A TA asks this when it meets a key set of an operator that it does not know.
    HandOvers,
    /// As `Heartbeat`, but one that shows the place ends in `Certificate`, and another may end in `Excused`.
    Certify {
        /// PKCS#10, for a P-256 key of the normal world. The server ignores its subject.
        csr: Der,
    },
    /// Records other places while the sensor is carried around, in the rounds of an `Enrol`. Ends in
    /// `Assessment`. It is allowed when an enrolment is, and else gets `AlreadyEnrolled` or `EnrolmentClosed`.
    Calibrate,
    /// Gets `Share`: the public key that this device seals its secrets to.
    Seal,
    /// As `Heartbeat`, but one that shows the place ends in `Share`. So does one for a device that the operator has
    /// released, at once.
    Unseal {
        /// Of the key that the secret was sealed to.
        key: KeyId,
        /// The point to multiply by that key's private half.
        blinded: PublicKey,
    },
}

/// Part of a round. At most [`MAX_MESSAGE_LEN`](crate::wire::MAX_MESSAGE_LEN) bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Upload {
    /// Frames, timed from the recording's start. Gets no reply.
    Frames(Batch),
    /// The round is complete, and the TA can record another.
    RoundEnd,
    /// The round is complete and was the last, so the server must decide.
    End,
    /// Answers `DescribeRadio`.
    Radio(Radio),
    /// Answers `Attest`. There is none if the TEE cannot attest.
    Evidence(Option<Evidence>),
    /// The shortest that the sensor has timed before this round. Gets no reply.
    RoundTrip(RoundTrip),
    /// Ends a heartbeat whose sensor is away or has failed.
    NoMeasurement,
    /// Answers `Activate` with what the credential held. There is nothing if no TPM could open it.
    Activated(Option<[u8; 32]>),
}

/// From the server. At most [`MAX_CONTROL_LEN`](crate::wire::MAX_CONTROL_LEN) bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    /// For the TA to store. Another reply follows.
    Update(alloc::boxed::Box<Update>),
    /// Send the next round.
    Record,
    /// The request succeeded, and that is durable.
    Done,
    /// The device is in its place.
    Proof(List<u8, { Proof::MAX_LEN }>),
    /// The request failed.
    Refused(Refusal),
    /// The server is overloaded or stopping. The TA tries another, waits or queues.
    Busy {
        /// When to try this server again.
        retry_seconds: u32,
    },
    /// The certificate was good for nothing but its renewal, which came in an update: connect again.
    Reconnect,
    /// Lines for the user: how good each link of the template or the calibration is, and the next step.
    Assessment(String),
    /// The chain from the fleet's first operator key to its present one.
    HandOvers(HandOvers),
    /// Send `Radio`.
    DescribeRadio {
        /// Whether to ask the sensor where it can be tuned to.
        with_channels: bool,
    },
    /// As `Record`, for this round.
    Visit(Visit),
    /// The device is in its place, and this place certificate says so for a short time.
    Certificate(Der),
    /// Send `Evidence`, within a minute.
    Attest,
    /// How much of what a calibration needs has been heard, from 0 to 100. A `Visit` follows.
    Progress(u8),
    /// The server has a fault, such as a full disk or a database that is away. The TA does not wait for it,
    /// but tries another or queues.
    Fault,
    /// The device has not matched, and gets this place certificate by the operator's allowance or by grace.
    Excused(Der),
    /// A point of P-256, uncompressed: the server's part in sealing or unsealing.
    Share(Der),
    /// Have the TPM open this credential for the new key, and send `Activated` within a minute.
    Activate(Der),
}

/// What has changed since the TA's last contact.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Update {
    /// A new certificate for the same key.
    pub certificate: Option<Der>,
    /// A newer key set.
    pub keys: Option<Signed<KeySet>>,
    /// A new configuration.
    pub config: Option<Config>,
    /// For a software TEE to show next. Copies of one cannot all have the latest.
    pub rolling_code: Option<u64>,
}

/// All that a device needs in order to record, also while no server answers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Config {
    /// Never 0, and different whenever anything else here is.
    pub revision: u64,
    /// The fleet's addresses; at least one.
    pub servers: Servers,
    /// The radio settings.
    pub settings: Settings,
    /// The sensor. CROSSCON's pseudo TA needs none.
    pub pairing: Option<Pairing>,
    /// The transmitters of the template. Empty while the device is not enrolled.
    pub transmitters: Transmitters,
    /// The channels that proofs visit in turn. With none, they stay on that of the settings.
    pub tour: Channels,
    /// The device records no proof or heartbeat while its sensor is further away.
    pub round_trip_limit: RoundTrip,
}

/// Why the server said no. It never holds a score.
///
/// A TA stores these and tells its callers their numbers, so new ones go at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The TA speaks another version; this is the server's.
    #[error(
        "the server speaks protocol version {0}, and this device version {VERSION}; {remedy}",
        remedy = if *.0 < VERSION {
            "ask the operator to upgrade cba-server"
        } else {
            "upgrade cba-ta and cba-client on this device, and reboot it"
        }
    )]
    Version(u8),
    /// A message was malformed, over a limit or out of turn.
    #[error("the server could not understand the request; check that both sides run a released version")]
    BadRequest,
    /// No invite has this token.
    #[error("the server does not know this invite, or has replaced it; ask the operator for a new one")]
    InviteUnknown,
    /// Another key redeemed the invite.
    #[error("the invite has already been used; ask the operator for a new one")]
    InviteUsed,
    /// The invite is too old.
    #[error("the invite has expired; ask the operator for a new one")]
    InviteExpired,
    /// There is no certificate, or it is not that of a device's current key.
    #[error("the server does not know this device's key; ask the operator for a new invite")]
    UnknownDevice,
    /// The operator revoked the device.
    #[error("this device has been revoked; ask the operator for a new invite")]
    Revoked,
    /// The device has a template.
    #[error(
        "this device is already enrolled; to calibrate or enrol it again, ask the operator to run `cba-server reset`, with `--keep-place` if it has not moved"
    )]
    AlreadyEnrolled,
    /// The device has no template.
    #[error("this device is not enrolled; run `cba enroll`")]
    NotEnrolled,
    /// The recording makes no template; with the cause and advice.
    #[error("the recording cannot be used: {0}")]
    Unfit(String),
    /// The channel is not the enrolled one.
    #[error(
        "the WiFi channel does not match the enrolled place; if the device has stayed put, ask the operator \
         to follow `cba-server show`, and in a busy room to run `cba-server settle`; if it was moved on \
         purpose, ask for `cba-server reset`"
    )]
    Mismatch,
    /// The recording ended before the evidence was enough either way.
    #[error(
        "too little was heard of the enrolled transmitters to decide; check that they are sending \
         and that the sensor hears them, then try again; if they are gone for good, ask the operator \
         to run `cba-server reset`"
    )]
    TooLittleEvidence,
    /// The server has seen these frames before.
    #[error(
        "the server has seen this recording before; a proof needs a new measurement, so check that the \
         sensor records from its radio, or from a capture that was not used yet"
    )]
    Replayed,
    /// Too many of the device's recent proofs failed. A queued recording stays queued.
    #[error(
        "too many proofs of this device have failed; try again in {retry_seconds} s, or ask the operator for `cba-server unlock`"
    )]
    RateLimited {
        /// When the next attempt is allowed.
        retry_seconds: u32,
    },
    /// The device has had its hour's heartbeats. Its proofs are not affected.
    #[error(
        "this device sends more heartbeats than the server allows; give `cba watch` a longer `--every`, \
         and try again in {retry_seconds} s"
    )]
    TooManyHeartbeats {
        /// When the next heartbeat is allowed.
        retry_seconds: u32,
    },
    /// A heartbeat's mismatch while the device settles.
    #[error(
        "the WiFi channel does not match the enrolled place yet; the device is settling, so leave it \
         where it is and keep `cba watch` running; what it learns counts once the operator has run \
         `cba-server settle NAME --confirm`"
    )]
    StillSettling,
    /// A recording that had to be live, and arrived too slowly for that.
    #[error(
        "the recording took too long to reach the server to count as live; check the network, and that \
         the device is not suspended meanwhile"
    )]
    Late,
    /// The device must be attested, and sent no evidence.
    #[error(
        "this device must be attested, and its TEE gave no evidence; use OP-TEE, built with \
         CFG_SYSTEM_PTA=y as it usually is, or ask the operator for an invite with `--no-attestation`"
    )]
    AttestationMissing,
    /// The evidence is not that of the named key for this connection, this new key and this operator.
    #[error(
        "the attestation is not signed by this device's key for this connection and this operator; check \
         that the invite is this device's, or give the operator the output of `cba attestation-key` for \
         a new one"
    )]
    AttestationInvalid,
    /// The evidence is genuine, and of a TA that the operator has not allowed.
    #[error(
        "the trusted application's measurement {0} is not allowed; install the release that the operator \
         expects, or ask for `cba-server measurement allow` if this one is genuine"
    )]
    MeasurementNotAllowed(Measurement),
    /// An earlier release made the template, and it cannot be shown to refuse other places.
    #[error(
        "this device's template is of an earlier release, and other places might pass for its own; ask the \
         operator to run `cba-server reset NAME --keep-place`, then run `cba calibrate`, mount the sensor and \
         run `cba enroll`"
    )]
    UnsafeTemplate,
    /// The device has no template, and its permission to make one has ended.
    #[error(
        "this device may not enrol now; ask the operator to run `cba-server reset`, which allows it for 24 hours"
    )]
    EnrolmentClosed,
    /// The sensor's challenges took longer than the enrolment allows.
    #[error(
        "this device is further from its sensor than at its enrolment; connect the two directly, with no VPN \
         between them, or if the link has changed on purpose, ask the operator for `cba-server reset --keep-place`"
    )]
    TooFar,
    /// Another device has had a place certificate for the same key.
    #[error(
        "another device has had a certificate for this key, as after cloning an image; delete the file of \
         `--key` on both, and each makes a new one"
    )]
    KeyInUse,
    /// The operator has vouched for a TEE that the device does not have.
    #[error(
        "this is the software TEE, and the operator has vouched for a real one; leave out `--tee`, or \
         ask for `cba-server configure NAME --assurance software`"
    )]
    SoftwareTee,
    /// Answers [`Upload::NoMeasurement`]. The TA tells its caller the sensor's failure instead.
    #[error("the sensor gave no measurement; check that it is running and can be reached")]
    NoMeasurement,
    /// Answers a heartbeat, at most once in ten minutes.
    #[error(
        "the operator has ordered this device to enrol again; run `cba enroll`, as `cba watch` does by itself"
    )]
    EnrolAgain,
    /// The server's key for this device's secrets is another.
    #[error(
        "this was sealed in another fleet, or before the device was deleted; only a backup from then can open it"
    )]
    OtherSeal,
    /// The invite names an endorsement key, and the device's key is not in that TPM.
    #[error(
        "the invite is for a certain TPM, and this is another or none; check the invite and `--tee tpm:DIR`"
    )]
    WrongTpm,
}

impl Refusal {
    /// How long to wait, if it is a limit that lifts by itself.
    pub fn retry_seconds(&self) -> Option<u32> {
        match *self {
            Self::RateLimited { retry_seconds } | Self::TooManyHeartbeats { retry_seconds } => {
                Some(retry_seconds)
            }
            _ => None,
        }
    }
}
