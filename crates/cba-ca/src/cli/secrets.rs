//! `cba seal` and `cba unseal`.

use std::{
    io::{self, Read, Write},
    path::Path,
    time::{Duration, Instant},
};

use cba_cli::{read_text, tell};
use cba_proto::tee::MAX_SECRET_LEN;
use zeroize::Zeroizing;

use super::{
    args::{Patience, Tee},
    error::Error,
    pace::{Pace, Sequel},
    session::{in_turn, in_turn_until, interruptible},
    watch::is_stopped_within,
};
use crate::Refusal;

/// Between tries, once the quick ones are spent. Each raises the threshold.
const PERIOD: Duration = Duration::from_mins(2);

pub(super) fn seal(tee: &Tee) -> Result<(), Error> {
    let mut secret = Zeroizing::new(Vec::with_capacity(MAX_SECRET_LEN + 1));
    let read = io::stdin().take(MAX_SECRET_LEN as u64 + 1).read_to_end(&mut secret);
    read.map_err(|error| cba_cli::TextError::Io("-".into(), error))?;
    write(in_turn(tee, |client| Ok(client.seal(&secret)?))?.as_bytes())
}

pub(super) fn unseal(tee: &Tee, patience: Patience) -> Result<(), Error> {
    write(&open(tee, &read_text(Path::new("-"), 2 * MAX_SECRET_LEN)?, patience)?)
}

/// A reader that has gone is an error, since it has not had all of it.
pub(super) fn write(bytes: &[u8]) -> Result<(), Error> {
    Ok(io::stdout().write_all(bytes).and_then(|()| io::stdout().flush())?)
}

/// It holds no session while it waits, so that other commands get their turn.
pub(super) fn open(
    tee: &Tee,
    sealed: &str,
    Patience { wait }: Patience,
) -> Result<Zeroizing<Vec<u8>>, Error> {
    let (deadline, mut pace) = (Instant::now() + wait.unwrap_or_default(), Pace::default());
    interruptible(|stop| {
        loop {
            let error = match in_turn_until(tee, stop, |client| Ok(client.unseal(sealed)?)) {
                Ok(secret) => return Ok(secret),
                Err(error) => error,
            };
            let (sequel, left) = (Sequel::of(&error), deadline.saturating_duration_since(Instant::now()));
            let may_pass =
                matches!(error.refusal(), Some(Refusal::StillSettling | Refusal::TooManyHeartbeats { .. }));
            if left.is_zero() || sequel == Sequel::Refusal && !may_pass {
                return Err(error);
            }
            tell(format_args!("cba: trying again: {error}"));
            if is_stopped_within(pace.pause(sequel, PERIOD, Duration::ZERO).min(left), stop) {
                return Err(error);
            }
        }
    })
}
