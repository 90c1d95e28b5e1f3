//! `cba-sensor doctor`: takes each step that `serve` would, and says what is missing.

use std::{
    collections::BTreeMap,
    fmt::Display,
    path::Path,
    time::{Duration, Instant},
};

use cba_proto::{
    csi::{Frame, Iq, Mac},
    wire::Address,
};

use crate::{
    directory::Directory,
    error::Error,
    live::{Heard, Radio, Tuning, Unreadable},
    replay, server,
    source::Source,
};

/// Most transmitters that are counted, and most that are listed.
const MAX_COUNTED: usize = 10_000;
const MAX_LISTED: usize = 10;
/// A sound ESP32 repeats a frame up to six times.
const STUCK_REPEATS: u64 = 8;
/// A transmitter that is of use does not pause for so long.
const LONG_PAUSE: Duration = Duration::from_secs(3);

/// Prints a line for each step as it ends.
#[derive(Default)]
pub(crate) struct Doctor {
    pub(crate) has_found_fault: bool,
}

impl Doctor {
    pub(crate) fn check_folder(&mut self, dir: Option<&Path>, listen: Option<Address>) -> PortState {
        let paired_address = match dir.map(Directory::at) {
            Some(directory) => self.check_directory(&directory),
            None => {
                self.fail("no folder is named; give --dir, as made by `cba-sensor init`");
                None
            }
        };
        let Some(address) = listen.or(paired_address) else { return PortState::NotTaken };
        match server::bind(&address) {
            Ok(_) => say("ok", format_args!("the sensor can listen on {address}")),
            Err(error) => {
                self.fail(&error);
                if error.is_port_taken() {
                    return PortState::Taken;
                }
            }
        }
        PortState::NotTaken
    }

    fn check_directory(&mut self, directory: &Directory) -> Option<Address> {
        let address = directory.identity().map_err(|error| self.fail(error)).ok()?.sensor.address;
        let file = directory.file();
        say("ok", format_args!("{} holds a sensor, paired as {address}", file.display()));
        if directory.is_exposed() {
            self.fail(format_args!("others can read its key; run `chmod 600 {}`", file.display()));
        }
        Some(address)
    }

    pub(crate) fn check_source(
        &mut self,
        source: Result<Source, Error>,
        port: PortState,
        listen_for: Duration,
    ) {
        let census = source.and_then(|source| match source {
            Source::Capture(path) => read_capture(&path).map(Some),
            Source::Radio(_) if port == PortState::Taken => {
                say("note", "the radio was left alone, since a running sensor may be using it");
                Ok(None)
            }
            Source::Radio(mut radio) => listen(&mut *radio, listen_for).map(Some),
        });
        match census {
            Ok(Some(census)) if census.transmitters.is_empty() => {
                self.fail(census.if_empty);
            }
            Ok(Some(census)) if census.is_frozen() => {
                self.fail("the radio's values never change; restart it, and check its firmware");
            }
            Ok(Some(census)) => census.print(),
            Ok(None) => {}
            Err(error) => self.fail(error),
        }
    }

    fn fail(&mut self, what: impl Display) {
        self.has_found_fault = true;
        say("FAIL", what);
    }
}

/// Whether another program, probably a running sensor, has the port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PortState {
    Taken,
    NotTaken,
}

fn say(verdict: &str, what: impl Display) {
    // The exit status still tells the result.
    let _ = cba_cli::print(&format!("{verdict:<5}{what}\n"));
}

fn read_capture(path: &Path) -> Result<Census, Error> {
    let mut reader = replay::open(path)?;
    say("ok", format_args!("{} is a capture: {}, {}", path.display(), reader.format(), reader.chip()));
    let mut census = Census {
        if_empty: "no measurement can be used; `cba-csi inspect` shows why".into(),
        ..Census::default()
    };
    while let Some(packet) = reader.next_packet().map_err(|error| Error::Capture(path.into(), error))? {
        census.time = packet.time;
        packet.to_frame().iter().for_each(|frame| census.count(frame));
    }
    reader.warnings().iter().for_each(|warning| say("note", warning));
    Ok(census)
}

fn listen(radio: &mut dyn Radio, time: Duration) -> Result<Census, Error> {
    let tuning = radio.tuning_for(Tuning::default());
    radio.arm(tuning, &mut |step| say("ok", step))?;
    let mut census = Census { time, ..Census::default() };
    let (mut unreadable, mut damaged, mut instead) = (Unreadable::default(), None, None);
    let (start, mut last_frame) = (Instant::now(), None);
    while start.elapsed() < time {
        match radio.receive()? {
            Some(Heard::Frames(frames)) if tuning.admits(&frames[0].link) => {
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
        say("note", format_args!("unreadable measurements: {count}; the last: {}", flaw.among_good_ones()));
    }
    if let Some(pause) = last_frame.map(|last| time.saturating_sub(last)).filter(|&pause| pause >= LONG_PAUSE)
    {
        let advice =
            "keep a transmitter sending every second, and if one does, check the radio and its power";
        say(
            "note",
            format_args!("frames came at first, and none in the last {:.0} s; {advice}", pause.as_secs_f64()),
        );
    }
    Ok(census)
}

/// Who was heard.
#[derive(Default)]
struct Census {
    transmitters: BTreeMap<Mac, Tally>,
    time: Duration,
    /// What to say if nobody was.
    if_empty: String,
}

struct Tally {
    frames: u64,
    tuning: Tuning,
    rssi: Option<i8>,
    /// The first frame's values, until one has others.
    only_values: Option<Vec<Iq>>,
}

impl Census {
    fn count(&mut self, frame: &Frame) {
        let link = &frame.link;
        if self.transmitters.len() < MAX_COUNTED || self.transmitters.contains_key(&link.transmitter) {
            let first = || Tally {
                frames: 0,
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

    fn print(&self) {
        say(
            "ok",
            format_args!(
                "transmitters heard in {:.0} s: {}",
                self.time.as_secs_f64(),
                self.transmitters.len()
            ),
        );
        let mut busiest: Vec<_> = self.transmitters.iter().collect();
        busiest.sort_by_key(|(_, tally)| std::cmp::Reverse(tally.frames));
        for (transmitter, Tally { frames, tuning, rssi, .. }) in busiest.into_iter().take(MAX_LISTED) {
            let strength = rssi.map(|dbm| format!(", {dbm} dBm")).unwrap_or_default();
            say("", format_args!("{transmitter} on {tuning}{strength}, frames: {frames}"));
        }
    }
}
