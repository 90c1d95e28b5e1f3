//! Collects one round of a recording. It has no clock of its own, so replays and radios share it.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use cba_proto::csi::{Chip, Frame, MAX_ANTENNAS, Mac, Width};

/// The most that a round holds, by [`Frame::encoded_len`].
pub const MAX_ROUND_BYTES: usize = 8 << 20;

/// Nexmon reports the antennas of one WiFi frame in separate packets, in rising order, within this time.
const ANTENNA_WINDOW: Duration = Duration::from_millis(20);

/// What a round is to collect.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The longest that the round lasts.
    pub seconds: u16,
    /// Most WiFi frames kept of each transmitter; 0 for no limit.
    pub samples: u8,
    /// The transmitters to keep, or `None` for all. An empty list matches nothing.
    pub transmitters: Option<Vec<Mac>>,
    /// Leaves out frames of another channel. Those of an unknown channel pass.
    pub channel: Option<u8>,
    /// Leaves out frames that were received at another bandwidth.
    pub width: Option<Width>,
    /// Keeps the first frame in each of `samples` equal slots, not the first `samples` frames. In every
    /// second slot a narrower frame takes its place, so that a busy transmitter's beacons are heard too.
    pub spread: bool,
}

impl Request {
    /// A round that keeps the first `samples` frames of every transmitter.
    pub fn new(seconds: u16, samples: u8) -> Self {
        Self { seconds, samples, transmitters: None, channel: None, width: None, spread: false }
    }

    /// A round that spreads `samples` frames of every transmitter over its whole time.
    pub fn spread(seconds: u16, samples: u8) -> Self {
        Self { spread: true, ..Self::new(seconds, samples) }
    }
}

/// Why a round ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// Every listed transmitter has its samples.
    Quota,
    /// Its time passed.
    Time,
    /// It holds [`MAX_ROUND_BYTES`].
    Full,
}

/// A finished round.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sampled {
    /// Grouped by transmitter, with groups and frames in arrival order and `millis` from the round's start.
    pub frames: Vec<Frame>,
    /// Why it ended.
    pub end: End,
    /// How long it lasted.
    pub elapsed: Duration,
}

/// What has been kept of one transmitter.
#[derive(Debug, Default)]
struct Group {
    frames: Vec<Frame>,
    /// WiFi frames kept or, when spreading, the first slot that is still free.
    used: u32,
    /// Where the latest WiFi frame that was kept starts in `frames`.
    latest: usize,
    last: Heard,
}

/// A transmitter's latest WiFi frame.
#[derive(Debug, Default)]
struct Heard {
    at: Duration,
    /// The highest [`look`] so far.
    look: u8,
    /// Its time in the round, if it was kept.
    millis: Option<u32>,
}

/// Collects one round. All times count from the round's start.
#[derive(Debug)]
pub struct Sampler {
    request: Request,
    listed: Option<BTreeSet<Mac>>,
    groups: Vec<Group>,
    group_of: HashMap<Mac, usize>,
    groups_at_quota: usize,
    bytes: usize,
    /// When the latest WiFi frame that was kept arrived.
    last_kept: Option<Duration>,
    /// Why and when the round stopped taking new WiFi frames, if before its time.
    closed: Option<(End, Duration)>,
}

impl Sampler {
    /// Starts a round.
    pub fn new(request: &Request) -> Self {
        Self {
            request: request.clone(),
            listed: request.transmitters.as_ref().map(|list| list.iter().copied().collect()),
            groups: Vec::new(),
            group_of: HashMap::new(),
            groups_at_quota: 0,
            bytes: 0,
            last_kept: None,
            closed: None,
        }
    }

    /// Keeps the frame or passes over it, and returns `None`. If the round ended before this frame,
    /// returns why; the frame then belongs to the next round.
    pub fn offer(&mut self, at: Duration, frame: &Frame) -> Option<End> {
        let is_wanted = self.wants(frame);
        if is_wanted && self.add_look(at, frame) {
            return None;
        }
        if self.closed.is_some() || at >= self.length() {
            return Some(self.ending().0);
        }
        if is_wanted {
            self.add_wifi_frame(at, frame);
        }
        self.closed.map(|(end, _)| end).filter(|&end| end == End::Full)
    }

    /// Why the round is over at this time, if it is. For a caller whose radio is silent.
    pub fn ended(&self, now: Duration) -> Option<End> {
        let (end, at) = self.ending();
        let awaits_antennas = self.last_kept.is_some_and(|kept| now < kept.saturating_add(ANTENNA_WINDOW));
        (now >= at && !awaits_antennas).then_some(end)
    }

    /// What the round holds so far, by [`Frame::encoded_len`].
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The round. Unless it reached its quota or filled up, it counts as having lasted its whole time.
    pub fn finish(self) -> Sampled {
        let (end, elapsed) = self.ending();
        Sampled { frames: self.groups.into_iter().flat_map(|group| group.frames).collect(), end, elapsed }
    }

    fn length(&self) -> Duration {
        Duration::from_secs(self.request.seconds.into())
    }

    fn ending(&self) -> (End, Duration) {
        self.closed.unwrap_or((End::Time, self.length()))
    }

    fn wants(&self, frame: &Frame) -> bool {
        let link = &frame.link;
        self.listed.as_ref().is_none_or(|listed| listed.contains(&link.transmitter))
            && self.request.channel.is_none_or(|channel| link.channel == channel || link.channel == 0)
            && self.request.width.is_none_or(|width| link.width == width)
    }

    /// Whether the frame is a further look at its transmitter's last WiFi frame, whose fate it shares.
    fn add_look(&mut self, at: Duration, frame: &Frame) -> bool {
        let Some(group) = self.group_of.get(&frame.link.transmitter).map(|&at| &mut self.groups[at]) else {
            return false;
        };
        let look = look(frame);
        // An ESP32's fields come in one line. A C6 gives frames of either width by themselves.
        let window = if frame.link.chip == Chip::Esp32 { Duration::ZERO } else { ANTENNA_WINDOW };
        if look <= group.last.look || at.saturating_sub(group.last.at) > window {
            group.last = Heard { at, look, millis: None };
            return false;
        }
        group.last.look = look;
        if let Some(millis) =
            group.last.millis.filter(|_| self.bytes + frame.encoded_len() <= MAX_ROUND_BYTES)
        {
            self.bytes += frame.encoded_len();
            group.frames.push(Frame { millis, ..frame.clone() });
        }
        true
    }

    fn add_wifi_frame(&mut self, at: Duration, frame: &Frame) {
        let samples = u32::from(self.request.samples);
        let known = self.group_of.get(&frame.link.transmitter).copied();
        let used = known.map_or(0, |at| self.groups[at].used);
        let is_spread = self.request.spread && samples > 0;
        let slot = if is_spread {
            (at.as_nanos() * u128::from(samples) / self.length().as_nanos()) as u32
        } else {
            used
        };
        let gives_way = |group: &Group| {
            group.frames.get(group.latest).is_some_and(|kept| kept.link.band.width > frame.link.band.width)
        };
        let replaces = is_spread
            && slot % 2 == 0
            && slot + 1 == used
            && known.is_some_and(|at| gives_way(&self.groups[at]));
        if (slot < used && !replaces) || (samples > 0 && slot >= samples) {
            return;
        }
        // A WiFi frame is kept with all its antennas or not at all.
        if self.bytes + usize::from(MAX_ANTENNAS) * frame.encoded_len() > MAX_ROUND_BYTES {
            self.closed = Some((End::Full, at));
            return;
        }
        let index = known.unwrap_or_else(|| {
            self.group_of.insert(frame.link.transmitter, self.groups.len());
            self.groups.push(Group::default());
            self.groups.len() - 1
        });
        let group = &mut self.groups[index];
        if replaces {
            self.bytes -= group.frames.drain(group.latest..).map(|wider| wider.encoded_len()).sum::<usize>();
        }
        group.latest = group.frames.len();
        let millis = at.as_millis() as u32;
        group.frames.push(Frame { millis, ..frame.clone() });
        group.used = slot + 1;
        group.last = Heard { at, look: look(frame), millis: Some(millis) };
        self.bytes += frame.encoded_len();
        self.last_kept = Some(at);

        if !is_spread && group.used == samples {
            self.groups_at_quota += 1;
            if self.listed.as_ref().is_some_and(|listed| listed.len() == self.groups_at_quota) {
                self.closed = Some((End::Quota, at));
            }
        }
    }
}

/// A frame's place among those of its WiFi frame: its antenna, or on an ESP32 its field.
fn look(frame: &Frame) -> u8 {
    match frame.link.chip {
        Chip::Esp32 => (frame.link.width == Width::Mhz40).into(),
        _ => frame.link.antenna,
    }
}
