//! What the sensor answers to each request of one connection.

use std::time::{Duration, Instant};

use cba_proto::{
    distance::RoundTrip,
    sensor::{Fault, MAX_WAIT_MILLIS, Reply, Request},
    wire,
};
use ring::rand::SystemRandom;

use crate::rounds::{Outcome, Pending, RoundQueue};

/// No other connection sees or disturbs it.
#[derive(Default)]
pub(crate) struct Conversation {
    round: LastRound,
    /// Only the next request can answer it.
    challenge: Option<([u8; 16], Instant)>,
}

impl Conversation {
    pub(crate) fn answer(&mut self, request: Request, arrival: Instant, rounds: &RoundQueue) -> Reply {
        match (request, self.challenge.take()) {
            (Request::Time, _) => match ring::rand::generate(&SystemRandom::new()) {
                Ok(random) => Reply::Challenge(self.challenge.insert((random.expose(), Instant::now())).0),
                Err(_) => Reply::Refused(Fault::Capture("its system gives no random numbers".into())),
            },
            (Request::Answer(answer), Some((challenge, sent))) if answer == challenge => {
                Reply::RoundTrip(RoundTrip((arrival - sent).as_micros().try_into().unwrap_or(u32::MAX)))
            }
            (request, _) => self.round.answer(request, rounds),
        }
    }
}

#[derive(Default)]
enum LastRound {
    #[default]
    None,
    Recording(Pending),
    Ended(Outcome),
}

impl LastRound {
    fn answer(&mut self, request: Request, rounds: &RoundQueue) -> Reply {
        match (request, &*self) {
            (Request::Start(capture), _) => {
                *self = Self::None;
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
            Self::None => Reply::Refused(Fault::OutOfTurn),
            Self::Recording(_) => Reply::Recording,
            Self::Ended(Ok(round)) => Reply::Done(round.summary()),
            Self::Ended(Err(fault)) => Reply::Refused(fault.clone()),
        }
    }
}
