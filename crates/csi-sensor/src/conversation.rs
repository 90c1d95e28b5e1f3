//! What the sensor answers to each request of one connection.

use std::time::Duration;

use cba_proto::{
    sensor::{Fault, MAX_WAIT_MILLIS, Reply, Request, VERSION},
    wire::{self, Secret},
};

use crate::rounds::{Outcome, Pending, RoundQueue};

/// The secret that a connection's first request shows.
pub(crate) fn greet(request: Request) -> Result<Secret, Fault> {
    match request {
        Request::Hello { version: VERSION, secret } => Ok(secret),
        Request::Hello { .. } => Err(Fault::Version(VERSION)),
        _ => Err(Fault::OutOfTurn),
    }
}

/// A connection's last round. No other connection sees or disturbs it.
#[derive(Default)]
pub(crate) enum Conversation {
    #[default]
    NoRound,
    Recording(Pending),
    Ended(Outcome),
}

impl Conversation {
    pub(crate) fn answer(&mut self, request: Request, rounds: &RoundQueue) -> Reply {
        match (request, &*self) {
            (Request::Start(capture), _) => {
                *self = Self::NoRound;
                *self = rounds.start(capture).map_or_else(|fault| Self::Ended(Err(fault)), Self::Recording);
                self.check()
            }
            (Request::Check, _) => self.check(),
            (Request::Channels(width), _) => Reply::Channels(rounds.channels(width)),
            (Request::Fetch { first, first_antenna_only }, Self::Ended(Ok(round))) => {
                let counted =
                    round.frames.iter().filter(|frame| !first_antenna_only || frame.link.antenna == 0);
                Reply::Frames(wire::next_batch(counted.skip(first as usize)))
            }
            _ => Reply::Refused(Fault::OutOfTurn),
        }
    }

    fn check(&mut self) -> Reply {
        if let Self::Recording(pending) = self
            && let Some(outcome) = pending.wait(Duration::from_millis(MAX_WAIT_MILLIS.into()))
        {
            *self = Self::Ended(outcome);
        }
        match self {
            Self::NoRound => Reply::Refused(Fault::OutOfTurn),
            Self::Recording(_) => Reply::Recording,
            Self::Ended(Ok(round)) => Reply::Done(round.summary()),
            Self::Ended(Err(fault)) => Reply::Refused(fault.clone()),
        }
    }
}
