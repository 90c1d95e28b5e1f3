//! Taking in a recording, round by round, and matching all but short ones away from the network threads.

use std::{
    mem,
    sync::{Arc, Mutex},
    time::Duration,
};

use cba_policy::Lookout;
use cba_proto::{
    csi::{Frame, MAX_ANTENNAS},
    distance::RoundTrip,
    server::{Refusal, Reply, Upload},
    settings::{MAX_SAMPLES_PER_SECOND, Visit},
    wire::{self, MAX_MESSAGE_LEN, MAX_TRANSMITTERS, Transmitters},
};
use csi_match::{Scan, replay::Recording};
use tokio::time::Instant;

use super::{connection::Connection, end::End, replica::Replica};
use crate::sync::lock;

/// The most that any settings give, since a queued recording may be older than the device's.
const MAX_FRAMES_PER_SECOND: usize =
    MAX_TRANSMITTERS * MAX_ANTENNAS as usize * MAX_SAMPLES_PER_SECOND as usize;
/// A recording ends with the round in which it passes this.
const MAX_FRAMES: usize = 200_000;
/// Frames wait for the end of their round, unless there are more than this.
const MAX_WAITING_FRAMES: usize = 128;
/// So many take about as long to judge as a handshake takes.
const FEW_FRAMES: usize = 128;

/// A calibration, an enrolment or a proof.
pub(super) trait Matcher: Send + 'static {
    fn add(&mut self, frames: &[Frame]);
}

pub(super) struct Heard<M> {
    pub(super) matcher: M,
    pub(super) recording: Recording,
    pub(super) scan: Scan,
    pub(super) lookout: Lookout,
}

pub(super) struct Intake<M> {
    replica: Arc<Replica>,
    heard: Arc<Mutex<Heard<M>>>,
    waiting: Vec<Frame>,
    frames: usize,
    /// If given, the replay check knows no others: a heartbeat hears the whole channel, which would crowd the history.
    enrolled: Option<Transmitters>,
    has_heard_enrolled: bool,
    /// The length of the whole recording at most, and of a round that the device chooses at least.
    limit_seconds: u16,
    round_seconds: u16,
    asked_seconds: u16,
    latest_millis: u32,
    /// The latest that the sensor has timed, and the shortest.
    pub(super) round_trip: Option<RoundTrip>,
    pub(super) shortest_round_trip: Option<RoundTrip>,
}

impl<M: Matcher> Intake<M> {
    pub(super) fn new(replica: Arc<Replica>, matcher: M, limit_seconds: u16, round_seconds: u16) -> Self {
        let heard = Arc::new(Mutex::new(Heard {
            matcher,
            recording: Recording::new(),
            scan: Scan::default(),
            lookout: Lookout::default(),
        }));
        Self {
            replica,
            heard,
            waiting: Vec::new(),
            frames: 0,
            enrolled: None,
            has_heard_enrolled: false,
            limit_seconds,
            round_seconds,
            asked_seconds: 0,
            latest_millis: 0,
            round_trip: None,
            shortest_round_trip: None,
        }
    }

    /// Names the transmitters that [`Self::has_heard_enrolled`] is about.
    pub(super) fn of(self, enrolled: Transmitters) -> Self {
        Self { enrolled: Some(enrolled), ..self }
    }

    pub(super) fn has_heard_enrolled(&self) -> bool {
        self.has_heard_enrolled
    }

    /// The length of the rounds so far. On a slow radio, the device makes them longer than was asked.
    pub(super) fn recorded(&self) -> Duration {
        let shown = Duration::from_millis(self.latest_millis.into())
            .min(Duration::from_secs(self.limit_seconds.into()));
        shown.max(Duration::from_secs(self.asked_seconds.into()))
    }

    pub(super) fn has_frames(&self) -> bool {
        self.frames > 0
    }

    /// Asks for this round or the device's own, and receives it. Says whether it must be the last.
    pub(super) async fn round(
        &mut self,
        connection: &mut Connection,
        chosen: Option<Visit>,
    ) -> Result<bool, End> {
        connection.send(&chosen.map_or(Reply::Record, Reply::Visit)).await?;
        let seconds = chosen.map_or(self.round_seconds, |visit| visit.seconds);
        self.asked_seconds = self.asked_seconds.saturating_add(seconds);
        let deadline = Instant::now() + Duration::from_secs(seconds.into()) + self.replica.config.round_grace;
        let most = self.frames + usize::from(seconds.max(self.round_seconds)) * MAX_FRAMES_PER_SECOND;
        // Counted, since empty batches would otherwise be free.
        for _ in self.frames..=most {
            match wire::decode(&connection.receive(MAX_MESSAGE_LEN, deadline).await?) {
                Ok(Upload::Frames(batch)) if self.frames + batch.len() <= most => {
                    self.frames += batch.len();
                    self.latest_millis =
                        batch.iter().map(|frame| frame.millis).fold(self.latest_millis, u32::max);
                    self.has_heard_enrolled = self.has_heard_enrolled
                        || batch.iter().any(|frame| is_enrolled(self.enrolled.as_ref(), frame));
                    self.waiting.append(&mut batch.into());
                    if self.waiting.len() > MAX_WAITING_FRAMES {
                        self.with(|_| ()).await?;
                    }
                }
                Ok(Upload::RoundTrip(timed)) => {
                    let shortest = self.shortest_round_trip.map_or(timed, |shortest| shortest.min(timed));
                    (self.round_trip, self.shortest_round_trip) = (Some(timed), Some(shortest));
                }
                Ok(Upload::RoundEnd) => {
                    return Ok(self.asked_seconds >= self.limit_seconds || self.frames >= MAX_FRAMES);
                }
                Ok(Upload::NoMeasurement) => return Err(Refusal::NoMeasurement.into()),
                Ok(Upload::End) => return Ok(true),
                _ => break,
            }
        }
        Err(Refusal::BadRequest.into())
    }

    /// Runs `work` on the matching threads, once they have taken in every frame so far.
    pub(super) async fn with<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Heard<M>) -> T + Send + 'static,
    ) -> Result<T, End> {
        let work = self.after_waiting_frames(work);
        self.replica.admission.compute(work).await
    }

    /// The same for work that is in proportion to the frames. For few, a change of threads would cost more than it.
    pub(super) async fn briefly_with<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Heard<M>) -> T + Send + 'static,
    ) -> Result<T, End> {
        if self.frames <= FEW_FRAMES { Ok(self.after_waiting_frames(work)()) } else { self.with(work).await }
    }

    fn after_waiting_frames<T, W: FnOnce(&mut Heard<M>) -> T>(
        &mut self,
        work: W,
    ) -> impl FnOnce() -> T + use<M, T, W> {
        let (heard, mut frames) = (self.heard.clone(), mem::take(&mut self.waiting));
        let enrolled = self.enrolled.clone();
        move || {
            let heard = &mut *lock(&heard);
            heard.matcher.add(&frames);
            heard.scan.add(&frames);
            frames.retain(|frame| is_enrolled(enrolled.as_ref(), frame));
            heard.recording.add(&frames);
            work(heard)
        }
    }
}

fn is_enrolled(enrolled: Option<&Transmitters>, frame: &Frame) -> bool {
    enrolled.is_none_or(|enrolled| enrolled.contains(&frame.link.transmitter))
}
