//! Hands rounds from the connections to the one thread that owns the radio or the capture.

use std::{
    io,
    sync::{
        Arc, Weak,
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TrySendError},
    },
    thread,
    time::Duration,
};

use cba_proto::{
    csi::{Frame, Width},
    sensor::{Capture, End, Fault, Summary},
    settings::Channels,
};
use csi_capture::{Request, Sampled};

/// Most rounds that wait for a source that is stuck, such as a pipe whose writer sleeps.
const MAX_WAITING: usize = 64;
/// What a device may ask for.
pub(crate) const WIDTHS: [Option<Width>; 4] =
    [None, Some(Width::Mhz20), Some(Width::Mhz40), Some(Width::Mhz80)];
/// What a reply holds.
pub(crate) const MAX_CHANNELS: usize = 64;

/// A round that has ended.
#[derive(Debug)]
pub(crate) struct Round {
    /// Grouped by transmitter, each group in arrival order.
    pub(crate) frames: Vec<Frame>,
    end: End,
    exhausted: bool,
}

impl Round {
    pub(crate) fn new(sampled: Sampled, exhausted: bool) -> Self {
        let end = match sampled.end {
            csi_capture::End::Quota => End::Quota,
            csi_capture::End::Time => End::Time,
            csi_capture::End::Full => End::Full,
        };
        Self { frames: sampled.frames, end, exhausted }
    }

    pub(crate) fn summary(&self) -> Summary {
        let records = self.frames.iter().filter(|frame| frame.link.antenna == 0).count() as u32;
        Summary { end: self.end, frames: self.frames.len() as u32, records, exhausted: self.exhausted }
    }
}

pub(crate) type Outcome = Result<Round, Fault>;

/// A round to record, as the source's thread sees it.
pub(crate) struct Job {
    pub(crate) request: Request,
    outcome: SyncSender<Outcome>,
    waiter: Weak<()>,
}

impl Job {
    /// False once the connection has closed or begun another round.
    pub(crate) fn is_wanted(&self) -> bool {
        self.waiter.strong_count() > 0
    }

    pub(crate) fn finish(self, outcome: Outcome) {
        // Nobody may be waiting any more.
        let _ = self.outcome.send(outcome);
    }
}

/// A round being recorded, as its connection sees it. Dropping it calls the round off.
pub(crate) struct Pending {
    outcome: Receiver<Outcome>,
    _waiting: Arc<()>,
}

impl Pending {
    pub(crate) fn wait(&self, at_most: Duration) -> Option<Outcome> {
        match self.outcome.recv_timeout(at_most) {
            Ok(outcome) => Some(outcome),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Err(source_stopped())),
        }
    }
}

/// The way to a source's thread, which ends when the last of these is dropped.
#[derive(Clone)]
pub(crate) struct RoundQueue {
    jobs: SyncSender<Job>,
    /// Where the source can be tuned to at each of the [`WIDTHS`], the likeliest first.
    channels: Arc<[Vec<u8>]>,
}

impl RoundQueue {
    pub(crate) fn spawn(
        channels: [Vec<u8>; WIDTHS.len()],
        work: impl FnOnce(Receiver<Job>) + Send + 'static,
    ) -> io::Result<Self> {
        let (sender, jobs) = mpsc::sync_channel(MAX_WAITING);
        thread::Builder::new().name("source".into()).spawn(|| work(jobs))?;
        Ok(Self { jobs: sender, channels: channels.into() })
    }

    pub(crate) fn channels(&self, width: Option<Width>) -> Channels {
        let listed = WIDTHS
            .iter()
            .zip(&*self.channels)
            .filter(|(at, _)| **at == width)
            .flat_map(|(_, channels)| channels);
        Vec::from_iter(listed.copied().take(MAX_CHANNELS)).try_into().unwrap_or_default()
    }

    pub(crate) fn start(&self, capture: Capture) -> Result<Pending, Fault> {
        let (sender, outcome) = mpsc::sync_channel(1);
        let waiting = Arc::new(());
        let mut request = Request::new(capture.seconds, capture.samples);
        request.transmitters = capture.filter.map(Vec::from);
        (request.channel, request.width, request.spread) = (capture.channel, capture.width, capture.spread);
        match self.jobs.try_send(Job { request, outcome: sender, waiter: Arc::downgrade(&waiting) }) {
            Ok(()) => Ok(Pending { outcome, _waiting: waiting }),
            Err(TrySendError::Full(_)) => {
                Err(Fault::Capture("its source is stuck; check what feeds it".into()))
            }
            Err(TrySendError::Disconnected(_)) => Err(source_stopped()),
        }
    }
}

fn source_stopped() -> Fault {
    Fault::Capture("its source has stopped; restart the sensor".into())
}
