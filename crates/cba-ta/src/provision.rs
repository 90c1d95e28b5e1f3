//! PROVISION: binds the device to an operator, and takes that operator's invites and keys.

use cba_platform::Platform;
use cba_proto::{
    PublicKey,
    invite::{HandOvers, Invite, KeySet, Signed},
    text::{Block, MAX_TEXT_LEN, TextError},
};

use crate::{
    failure::Failure,
    last_failure::LastFailure,
    state::{Invitation, State},
    turn::Turn,
};

/// Says whether it has changed anything.
pub(crate) fn provision(turn: &Turn<'_, impl Platform>, text: &[u8]) -> Result<bool, Failure> {
    if text.len() > MAX_TEXT_LEN {
        return Err(Failure::BadParameters);
    }
    let text = core::str::from_utf8(text).map_err(|_| Failure::NothingToProvision)?;
    let (signer, keys, invite) = parse(text)?;
    let stored = State::load(turn)?;
    let before = stored.as_ref().map(|state| (state.operator, state.keys.serial));
    let mut state = stored.unwrap_or_else(|| State::new(signer, keys.clone()));
    if signer != state.operator {
        let chain = match HandOvers::from_text(text) {
            Err(TextError::Missing(_)) => HandOvers::default(),
            chain => chain?,
        };
        if !state.hand_over(chain, signer, keys) {
            let is_former = state.former_operators.contains(&signer.id());
            return Err(if is_former { Failure::FormerOperator } else { Failure::OtherOperator });
        }
    } else if invite.is_none() && keys.serial < state.keys.serial {
        return Err(Failure::StaleKeys);
    } else {
        state.adopt(keys);
    }
    let invite = invite.filter(|invite| !holds(&state, invite));
    let is_invited_anew = invite.is_some();
    if let Some(invite) = invite {
        if let Some(own) = state.identity.as_ref().map(|own| own.device).filter(|own| *own != invite.device) {
            return Err(Failure::OtherDevice { own, invited: invite.device });
        }
        state.invitation = Some(Invitation { invite, key: None });
    }
    state.save(turn.platform)?;
    if is_invited_anew {
        // Its advice is out of date. The invite is stored, whatever becomes of this.
        let _ = LastFailure::clear(turn);
    }
    Ok(is_invited_anew || before != Some((state.operator, state.keys.serial)))
}

fn holds(state: &State, invite: &Invite) -> bool {
    let token = invite.token.digest();
    state.identity.as_ref().is_some_and(|identity| identity.invite == token)
        || state.invitation.as_ref().is_some_and(|held| held.invite.token.digest() == token)
}

fn parse(text: &str) -> Result<(PublicKey, KeySet, Option<Invite>), Failure> {
    match (Signed::<Invite>::from_text(text), Signed::<KeySet>::from_text(text)) {
        (Ok(signed), _) => {
            let (operator, invite) = signed.open().map_err(|_| Failure::Forged)?;
            Ok((operator, invite.keys.clone(), Some(invite)))
        }
        (Err(TextError::Missing(_)), Ok(signed)) => {
            let (operator, keys) = signed.open().map_err(|_| Failure::Forged)?;
            Ok((operator, keys, None))
        }
        (Err(TextError::Missing(_)), Err(TextError::Missing(_))) => Err(Failure::NothingToProvision),
        (Err(TextError::Missing(_)), Err(error)) | (Err(error), _) => Err(error.into()),
    }
}
