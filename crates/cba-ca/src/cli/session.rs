//! Sessions with the trusted application, which a signal ends cleanly.

use std::sync::Arc;

use super::{args::Tee, error::Error, signals, waiting};
use crate::{Client, cancel::Cancellation};

pub(super) fn with_client<T: Send>(
    tee: &Tee,
    work: impl FnOnce(&mut Client) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    interruptible(|cancellation| work(&mut Client::open(tee, cancellation.clone())?))
}

/// As [`with_client`], for work that takes the turn.
pub(super) fn in_turn<T: Send>(
    tee: &Tee,
    work: impl FnOnce(&mut Client) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    interruptible(|cancellation| in_turn_until(tee, cancellation, work))
}

pub(super) fn in_turn_until<T>(
    tee: &Tee,
    cancellation: &Arc<Cancellation>,
    work: impl FnOnce(&mut Client) -> Result<T, Error>,
) -> Result<T, Error> {
    let _others_wait = match tee {
        Tee::Optee => waiting::for_other_commands(cancellation)?,
        Tee::Soft(..) => None,
    };
    let mut client = Client::open(tee, cancellation.clone())?;
    work(&mut client)
}

pub(super) fn interruptible<T: Send>(
    work: impl FnOnce(&Arc<Cancellation>) -> Result<T, Error> + Send,
) -> Result<T, Error> {
    match signals::cancelling(work)? {
        (Err(error), Some(signal)) => Err(Error::Interrupted(signal, error.into())),
        (result, _) => result,
    }
}
