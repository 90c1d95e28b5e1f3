//! What the TA stores. All that must change together is in one object, which is replaced whole.

use alloc::vec::Vec;

use cba_platform::{Platform, StorageError};
use cba_proto::{
    DeviceName, KeyId, PublicKey,
    distance::RoundTrip,
    invite::{HandOver, HandOvers, Invite, KeySet, Servers},
    pairing::Pairing,
    server::{Config, Der},
    settings::{Channels, Settings},
    wire::{Address, Transmitters},
};
use serde::{Deserialize, Serialize};

use crate::{
    attempt::AttemptId,
    queue::Queue,
    store::{self, Stored},
    turn::Turn,
};

const STATE: &str = "state";
/// Stands in for a state that a power cut or damage has taken. It is always written first, so it is
/// never the older, and destroying the state takes the device back to no earlier one.
const COPY: &str = "state-copy";
const MAX_FALLBACKS: usize = 4;

#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    pub(crate) operator: PublicKey,
    pub(crate) keys: KeySet,
    pub(crate) identity: Option<Identity>,
    /// Stays beside the identity until the server has honoured it, so that a bad invite costs nothing.
    pub(crate) invitation: Option<Invitation>,
    pub(crate) queue: Queue,
    /// Addresses that have worked, the latest first. They are tried last, since the server's list may be wrong.
    fallbacks: Vec<Address>,
    /// Those that have handed the device over, and can never have it back.
    pub(crate) former_operators: Vec<KeyId>,
    /// The channels that proofs visit in turn. This and the rest belong to the identity.
    pub(crate) tour: Channels,
    pub(crate) round_trip_limit: RoundTrip,
    pub(crate) rolling_code: u64,
}

impl Stored for State {
    /// Three empty lists. Then no limit and no code, which the first contact brings with the credential.
    const ADDED: [&[u8]; 2] = [&[0, 0, 0], &[0, 0]];
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) device: DeviceName,
    /// The hash of the token that bought it.
    pub(crate) invite: [u8; 32],
    pub(crate) slot: KeySlot,
    pub(crate) key: PublicKey,
    pub(crate) certificate: Der,
    pub(crate) setup: Setup,
    /// An enrolment whose success the caller has not been told of.
    pub(crate) enrolling: Option<AttemptId>,
}

/// The server's [`Config`] as it is stored. The format has its later fields at the state's end.
#[derive(Serialize, Deserialize)]
pub(crate) struct Setup {
    pub(crate) revision: u64,
    pub(crate) servers: Servers,
    pub(crate) settings: Settings,
    pub(crate) pairing: Option<Pairing>,
    pub(crate) transmitters: Transmitters,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Invitation {
    pub(crate) invite: Invite,
    /// Once it is made, the key in the slot that the identity does not use.
    pub(crate) key: Option<PublicKey>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum KeySlot {
    First,
    Second,
}

impl KeySlot {
    pub(crate) const ALL: [Self; 2] = [Self::First, Self::Second];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::First => "key-1",
            Self::Second => "key-2",
        }
    }
}

impl State {
    pub(crate) fn new(operator: PublicKey, keys: KeySet) -> Self {
        let (identity, invitation, queue, fallbacks, former_operators, tour, rolling_code) =
            Default::default();
        let round_trip_limit = RoundTrip(0);
        Self {
            operator,
            keys,
            identity,
            invitation,
            queue,
            fallbacks,
            former_operators,
            tour,
            round_trip_limit,
            rolling_code,
        }
    }

    /// Takes its own part of a configuration, and gives the identity's.
    pub(crate) fn configure(&mut self, config: Config) -> Setup {
        let Config { revision, servers, settings, pairing, transmitters, tour, round_trip_limit } = config;
        (self.tour, self.round_trip_limit) = (tour, round_trip_limit);
        Setup { revision, servers, settings, pairing, transmitters }
    }

    /// For reading only. `None` on a device that has never been provisioned.
    pub(crate) fn read(platform: &impl Platform) -> Result<Option<Self>, StorageError> {
        unless_orphaned(platform, Self::find(platform, |_| Ok(()))?)
    }

    /// For changing.
    pub(crate) fn load(turn: &Turn<'_, impl Platform>) -> Result<Option<Self>, StorageError> {
        unless_orphaned(turn.platform, Self::load_if_any(turn)?)
    }

    /// As [`Self::load`], whatever keys there are.
    pub(crate) fn load_if_any(turn: &Turn<'_, impl Platform>) -> Result<Option<Self>, StorageError> {
        // The next save replaces the copy, which must not be the only one then.
        Self::find(turn.platform, |copy| store::save(turn.platform, STATE, copy))
    }

    fn find(
        platform: &impl Platform,
        if_lost: impl FnOnce(&Self) -> Result<(), StorageError>,
    ) -> Result<Option<Self>, StorageError> {
        match store::load(platform, STATE) {
            lost @ (Ok(None) | Err(StorageError::Corrupt)) => match store::load(platform, COPY)? {
                Some(copy) => if_lost(&copy).map(|()| Some(copy)),
                None => lost,
            },
            found => found,
        }
    }

    pub(crate) fn save(&self, platform: &impl Platform) -> Result<(), StorageError> {
        [COPY, STATE].iter().try_for_each(|name| store::save(platform, name, self))
    }

    /// Keeps only what says whom the device obeys.
    pub(crate) fn without_identity(self) -> Self {
        Self { former_operators: self.former_operators, ..Self::new(self.operator, self.keys) }
    }

    /// The key of the sensor that it is paired with.
    pub(crate) fn sensor(&self) -> Option<PublicKey> {
        Some(self.identity.as_ref()?.setup.pairing.as_ref()?.sensor.key)
    }

    /// `listed`, then the other addresses that have worked.
    pub(crate) fn with_fallbacks(&self, listed: &[Address]) -> Vec<Address> {
        let others = self.fallbacks.iter().filter(|address| !listed.contains(address));
        listed.iter().chain(others).cloned().collect()
    }

    pub(crate) fn note_working(&mut self, address: &Address) {
        self.fallbacks.retain(|known| known != address);
        self.fallbacks.insert(0, address.clone());
        self.fallbacks.truncate(MAX_FALLBACKS);
    }

    pub(crate) fn free_slot(&self) -> KeySlot {
        match self.identity {
            Some(Identity { slot: KeySlot::First, .. }) => KeySlot::Second,
            _ => KeySlot::First,
        }
    }

    /// Takes keys that the operator has signed, if they are newer, and says whether they were.
    pub(crate) fn adopt(&mut self, keys: KeySet) -> bool {
        let is_newer = keys.serial > self.keys.serial;
        if is_newer {
            self.keys = keys;
        }
        is_newer
    }

    /// Takes `signer` and its keys, if the chain leads from the present operator to it, and says whether it does.
    pub(crate) fn hand_over(&mut self, chain: HandOvers, signer: PublicKey, keys: KeySet) -> bool {
        let (mut operator, mut former) = (self.operator, self.former_operators.clone());
        for (from, HandOver { to }) in Vec::from(chain).into_iter().filter_map(|signed| signed.open().ok()) {
            if from == operator && to != from && !former.contains(&to.id()) {
                former.push(from.id());
                operator = to;
            }
        }
        let leads_there = operator == signer && operator != self.operator;
        if leads_there {
            // Whatever their serial: the thief of a former operator's key may have raised that to its end.
            (self.operator, self.former_operators, self.keys) = (operator, former, keys);
            // A rollback would give the former operator a key that is attested as the new one's.
            if let Some(invitation) = &mut self.invitation {
                invitation.key = None;
            }
        }
        leads_there
    }
}

/// Keys are made after the state. One without it is an identity whose owner was deleted.
fn unless_orphaned(platform: &impl Platform, state: Option<State>) -> Result<Option<State>, StorageError> {
    if state.is_none() {
        for slot in KeySlot::ALL {
            platform.read(slot.name(), 0)?.map_or(Ok(()), |_| Err(StorageError::Corrupt))?;
        }
    }
    Ok(state)
}
