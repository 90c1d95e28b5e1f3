//! Counts the transmitters that a radio or a capture gives, and says whether they will do.

use std::{
    collections::BTreeMap,
    ops::ControlFlow,
    path::Path,
    time::{Duration, Instant},
};

use cba_proto::csi::{Chip, Frame, Iq, Mac};

use crate::{
    error::Error,
    live::{Heard, Radio, Tuning, Unreadable},
    log::say,
    replay,
};

/// Most transmitters that are counted, and most that are listed.
const MAX_COUNTED: usize = 10_000;
const MAX_LISTED: usize = 10;
/// A sound ESP32 repeats a frame up to six times.
const STUCK_REPEATS: u64 = 8;
/// A transmitter that is of use does not pause for so long.
const LONG_PAUSE: Duration = Duration::from_secs(3);
/// With fewer, a person in the room often gets the true place refused.
const ENOUGH_LINKS: usize = 3;

const MORE_FOR_ESP32: &str = "esp-csi's csi_recv_router reports only its own router, so flash csi_recv and mount \
    three boards with csi_send, as the sensor's guide describes";
const MORE_FOR_OTHERS: &str = "try the channels of 5 GHz access points, since most 2.4 GHz beacons give no CSI, \
    or invite the device with --channel auto";

/// Who was heard.
#[derive(Default)]
pub(crate) struct Census {
    transmitters: BTreeMap<Mac, Tally>,
    time: Duration,
    /// What to say if nobody was.
    if_empty: String,
}

struct Tally {
    frames: u64,
    chip: Chip,
    tuning: Tuning,
    rssi: Option<i8>,
    /// The first frame's values, until one has others.
    only_values: Option<Vec<Iq>>,
}

impl Census {
    pub(crate) fn of_capture(path: &Path) -> Result<Self, Error> {
        let mut reader = replay::open(path)?;
        say("ok", format_args!("{} is a capture: {}, {}", path.display(), reader.format(), reader.chip()));
        let mut census = Self {
            if_empty: "no measurement can be used; `cba-csi inspect` shows why".into(),
            ..Self::default()
        };
        while let Some(packet) = reader.next_packet().map_err(|error| Error::Capture(path.into(), error))? {
            census.time = packet.time;
            packet.to_frame().iter().for_each(|frame| census.count(frame));
        }
        reader.warnings().iter().for_each(|warning| say("note", warning));
        Ok(census)
    }

    /// Arms the radio and listens. `keep` gets each usable measurement as the radio gave it, and may end that early.
    pub(crate) fn of_radio(
        radio: &mut dyn Radio,
        time: Duration,
        mut keep: impl FnMut(&[u8]) -> Result<ControlFlow<()>, Error>,
    ) -> Result<Self, Error> {
        let tuning = radio.tuning_for(Tuning::default());
        radio.arm(tuning, &mut |step| say("ok", step))?;
        let mut census = Self { time, ..Self::default() };
        let (mut unreadable, mut damaged, mut instead) = (Unreadable::default(), None, None);
        let (start, mut last_frame, mut raw) = (Instant::now(), None, Vec::new());
        while start.elapsed() < time {
            match radio.receive(&mut raw)? {
                Some(Heard::Frames(frames)) if tuning.admits(&frames[0].link) => {
                    if keep(&raw)?.is_break() {
                        census.time = start.elapsed();
                        break;
                    }
                    census.count(&frames[0]);
                    last_frame = Some(start.elapsed());
                }
                Some(Heard::Frames(frames)) => instead = Some(Tuning::of(&frames[0].link)),
                Some(Heard::Unusable(flaw)) => {
                    damaged = Some((damaged.map_or(1, |(count, _)| count + 1_u64), flaw.clone()));
                    unreadable.add(flaw);
                }
                Some(Heard::Other) | None => {}
            }
        }
        census.if_empty = match (instead, unreadable.cause()) {
            (Some(instead), _) => {
                format!("the radio hears {instead}, not {tuning}; {}", radio.advice_on_wrong_channel())
            }
            (None, Some(cause)) => cause,
            (None, None) if let Some((_, flaw)) = &damaged => format!(
                "too little arrived to be sure of the cause, so listen for longer with --seconds; of the last \
             measurement: {flaw}"
            ),
            (None, None) => format!("no measurement arrived; {}", radio.advice_on_silence()),
        };
        if let Some((count, flaw)) = damaged.filter(|_| !census.transmitters.is_empty()) {
            say(
                "note",
                format_args!("unreadable measurements: {count}; the last: {}", flaw.among_good_ones()),
            );
        }
        if let Some(pause) =
            last_frame.map(|last| census.time.saturating_sub(last)).filter(|&pause| pause >= LONG_PAUSE)
        {
            let advice =
                "keep a transmitter sending every second, and if one does, check the radio and its power";
            say(
                "note",
                format_args!(
                    "frames came at first, and none in the last {:.0} s; {advice}",
                    pause.as_secs_f64()
                ),
            );
        }
        Ok(census)
    }

    fn count(&mut self, frame: &Frame) {
        let link = &frame.link;
        if self.transmitters.len() < MAX_COUNTED || self.transmitters.contains_key(&link.transmitter) {
            let first = || Tally {
                frames: 0,
                chip: link.chip,
                tuning: Tuning::of(link),
                rssi: frame.rssi,
                only_values: Some(frame.bins.clone()),
            };
            let tally = self.transmitters.entry(link.transmitter).or_insert_with(first);
            if link.antenna == 0 {
                tally.frames += 1;
                tally.only_values.take_if(|values| *values != frame.bins);
            }
        }
    }

    fn is_frozen(&self) -> bool {
        let tallies = || self.transmitters.values();
        tallies().all(|tally| tally.only_values.is_some())
            && tallies().any(|tally| tally.frames > STUCK_REPEATS)
    }

    /// Prints who was heard, or why nobody was. False if the source is of no use.
    pub(crate) fn report(&self) -> bool {
        if self.transmitters.is_empty() {
            say("FAIL", &self.if_empty);
            return false;
        }
        if self.is_frozen() {
            say("FAIL", "the radio's values never change; restart it, and check its firmware");
            return false;
        }
        let (seconds, weakness) = (self.time.as_secs_f64(), self.weakness());
        let verdict = if weakness.is_some() { "weak" } else { "ok" };
        say(verdict, format_args!("transmitters heard in {seconds:.0} s: {}", self.transmitters.len()));
        let mut busiest: Vec<_> = self.transmitters.iter().collect();
        busiest.sort_by_key(|(_, tally)| std::cmp::Reverse(tally.frames));
        for (transmitter, Tally { frames, tuning, rssi, .. }) in busiest.into_iter().take(MAX_LISTED) {
            let strength = rssi.map(|dbm| format!(", {dbm} dBm")).unwrap_or_default();
            say("", format_args!("{transmitter} on {tuning}{strength}, frames: {frames}"));
        }
        if let Some(weakness) = weakness {
            say("note", weakness);
        }
        true
    }

    /// What is lacking and how to get it, if there are too few links.
    fn weakness(&self) -> Option<String> {
        // A passing phone's few frames make no link.
        let steady = self.transmitters.values().filter(|tally| tally.frames >= self.time.as_secs());
        let lack = match steady.count() {
            ENOUGH_LINKS.. => return None,
            0 => "there is no steady link",
            1 => "one link is weak, and often refused in its true place",
            _ => "two links leave none to spare",
        };
        let is_esp32 = self.transmitters.values().any(|tally| tally.chip == Chip::Esp32);
        let remedy = if is_esp32 { MORE_FOR_ESP32 } else { MORE_FOR_OTHERS };
        Some(format!("{lack}. Aim for three transmitters that each send every second: {remedy}"))
    }
}
