//! What the server knows of a device, and the rules for changing it. Nothing here does I/O.
//!
//! These types are stored as postcard, so a change to their fields needs a schema migration.

mod heartbeats;
mod margin;
mod settling;
mod strikes;
mod terms;
mod verdict;

use cba_proto::{
    DeviceName, PublicKey,
    server::{Attempt, Refusal},
    wire::Transmitters,
};
pub(crate) use heartbeats::Heartbeats;
pub(crate) use margin::Margin;
use serde::{Deserialize, Serialize};
pub(crate) use settling::{MAX_SETTLING, Settling};
pub(crate) use strikes::{Holder, Limit, Strikes};
pub(crate) use terms::{SealedPairing, Terms};
pub(crate) use verdict::{Decision, Grounds, Outcome};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Device {
    pub(crate) name: DeviceName,
    /// None until the first invite is redeemed.
    pub(crate) key: Option<PublicKey>,
    pub(crate) revoked: bool,
    pub(crate) terms: Terms,
    /// The latest invite, unless the device was revoked since.
    pub(crate) invite: Option<Invitation>,
    pub(crate) enrolled: Option<Enrolled>,
    pub(crate) certificate_expires: Option<u64>,
    pub(crate) last_proof: Option<u64>,
    pub(crate) strikes: Strikes,
    pub(crate) margin: Margin,
    /// Stored in a column of its own.
    #[serde(skip)]
    pub(crate) watch: Watch,
}

/// How a device's place is kept under watch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    /// The attempts that brought frames of enrolled transmitters since a live one was last accepted,
    /// those under way included. Their number raises the threshold, and time forgives none.
    pub(crate) guesses: u32,
    pub(crate) heartbeats: Heartbeats,
    pub(crate) settling: Settling,
    /// What redeeming the invite makes of `settling`.
    pub(crate) offered_settling: Settling,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Invitation {
    /// The hash of its token.
    pub(crate) digest: [u8; 32],
    pub(crate) expires: u64,
    /// The terms that redeeming it brings; none once it is redeemed.
    pub(crate) offer: Option<Terms>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Enrolled {
    pub(crate) attempt: Attempt,
    pub(crate) time: u64,
    pub(crate) transmitters: Transmitters,
    /// Random, and new with every change of the template, so that caches need no telling.
    pub(crate) template: TemplateId,
}

pub(crate) type TemplateId = [u8; 16];

/// A successful redemption.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Redeemed {
    Now,
    /// By the same key, whose holder lost the reply.
    Before,
}

impl Device {
    pub(crate) fn new(name: DeviceName) -> Self {
        Self {
            name,
            key: None,
            revoked: false,
            terms: Terms::default(),
            invite: None,
            enrolled: None,
            certificate_expires: None,
            last_proof: None,
            strikes: Strikes::default(),
            margin: Margin::default(),
            watch: Watch::default(),
        }
    }

    pub(crate) fn state(&self) -> &'static str {
        match self {
            Self { revoked: true, .. } => "revoked",
            Self { key: None, .. } => "invited",
            Self { enrolled: None, .. } => "registered",
            _ => "enrolled",
        }
    }

    /// The terms of an invite that is not yet redeemed.
    pub(crate) fn offer(&self) -> Option<&Terms> {
        self.invite.as_ref()?.offer.as_ref()
    }

    /// Whether the holder of `key` may act as this device.
    pub(crate) fn authorise(&self, key: &PublicKey) -> Result<(), Refusal> {
        match self.key {
            Some(own) if own == *key && self.revoked => Err(Refusal::Revoked),
            Some(own) if own == *key => Ok(()),
            _ => Err(Refusal::UnknownDevice),
        }
    }

    /// Gives the name to the holder of `key`, who starts afresh: the place may have changed with the key.
    pub(crate) fn redeem(
        &mut self,
        digest: &[u8; 32],
        key: PublicKey,
        now: u64,
    ) -> Result<Redeemed, Refusal> {
        let invite = self.invite.as_mut().filter(|invite| invite.digest == *digest);
        let invite = invite.ok_or(Refusal::InviteUnknown)?;
        if invite.offer.is_some() && now > invite.expires {
            return Err(Refusal::InviteExpired);
        }
        let Some(terms) = invite.offer.take() else {
            return if self.key == Some(key) { Ok(Redeemed::Before) } else { Err(Refusal::InviteUsed) };
        };
        (self.key, self.revoked, self.terms) = (Some(key), false, terms);
        let settling = self.watch.offered_settling;
        self.reset();
        self.watch.settling = settling;
        Ok(Redeemed::Now)
    }

    /// Forgets the place and the failures. Recordings stay seen.
    pub(crate) fn reset(&mut self) {
        (self.enrolled, self.strikes, self.margin) = Default::default();
        self.watch = Watch::default();
    }

    /// Takes a live recording's word that the device is in its place.
    pub(crate) fn confirm(&mut self) {
        self.watch.guesses = 0;
        self.strikes.forgive();
    }

    /// Has the device settle from now on or, if it has no place yet, from its enrolment. Says whether it can.
    pub(crate) fn settle(&mut self, seconds: u64, now: u64) -> bool {
        let wanted = Settling::FromEnrolment(seconds);
        match (self.key.is_some() && !self.revoked, &self.enrolled) {
            (true, Some(_)) => self.watch.settling = wanted.begun(now),
            (true, None) => self.watch.settling = wanted,
            (false, _) if self.offer().is_some() => self.watch.offered_settling = wanted,
            (false, _) => return false,
        }
        true
    }

    /// The settling that is under way or to come, in words.
    pub(crate) fn settling(&self, now: u64) -> Option<String> {
        self.watch.settling.describe(now).or_else(|| self.watch.offered_settling.describe(now))
    }

    /// Says whether there was any to end.
    pub(crate) fn end_settling(&mut self, now: u64) -> bool {
        let was_on = self.settling(now).is_some();
        (self.watch.settling, self.watch.offered_settling) = Default::default();
        was_on
    }

    /// Shuts the device out, and with it whoever holds an invite for its name.
    pub(crate) fn revoke(&mut self) {
        (self.revoked, self.invite) = (true, None);
    }
}
