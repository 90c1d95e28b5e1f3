//! The findings of `inspect`, as text and as JSON.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use cba_proto::csi::{Chip, Mac};
use csi_capture::{Reader, sim};
use csi_match::{Enrolment, Unfit};
use serde::Serialize;

use super::survey::{Survey, Tally};
use super::together::Together;

/// The text lists so many transmitters; JSON lists all.
const LISTED: usize = 40;
const NOT_TRIED: &str = "not tried, because too many stronger transmitters were heard at the same time";
const CALIBRATE: &str = "A calibration may make more of these links fit. Record for about a minute while you carry the \
    sensor around the site, and name that capture with --calibration. On a device, `cba calibrate` does the same.";

#[derive(Serialize)]
pub(super) struct Report {
    format: String,
    chip: String,
    frames: u64,
    duration_seconds: f64,
    simulated: bool,
    /// The busiest first.
    transmitters: Vec<Transmitter>,
    recommended_channel: Option<u8>,
    recommended_bandwidth_mhz: Option<u8>,
    /// The transmitters of the recommended channel, or of the unnamed one.
    together: Option<Together>,
    /// Whether any trial enrolment succeeded.
    pub(super) fit: bool,
    /// What the calibration would tell the user.
    calibration: Option<String>,
    advice: Option<&'static str>,
    warnings: Vec<String>,
    /// Why the capture could not be read to its end.
    error: Option<String>,
}

#[derive(Serialize)]
struct Transmitter {
    mac: Option<String>,
    channel: Option<u8>,
    bandwidth_mhz: u8,
    #[serde(skip)]
    matched_mhz: u8,
    #[serde(skip)]
    has_two_fields: bool,
    frames: u64,
    frames_per_second: Option<f64>,
    rssi_dbm: Option<i8>,
    antennas: Vec<u8>,
    streams: u8,
    fit: Option<bool>,
    #[serde(skip)]
    unfit: Option<Unfit>,
    reason: Option<String>,
    /// What an enrolment on it alone would tell the user.
    assessment: Option<String>,
}

impl Report {
    pub(super) fn new(reader: &Reader<'_>, survey: &Survey, error: Option<&anyhow::Error>) -> Result<Self> {
        let seconds = survey.duration.as_secs_f64();
        let simulated = survey.transmitters.keys().any(|&(mac, _)| sim::is_simulated(mac));
        // An ESP32 may truly report the address that stands for an unknown one.
        let names_all = reader.chip() != Chip::Intel5300;
        let describe = |(&(mac, channel), tally)| {
            Transmitter::new(
                Some(mac).filter(|&mac| names_all || mac != Mac::UNKNOWN),
                channel,
                tally,
                seconds,
            )
        };
        let mut transmitters: Vec<_> = survey.transmitters.iter().map(describe).collect();
        transmitters.sort_by_key(|transmitter| Reverse(transmitter.frames));
        let best = best_channel(&transmitters);
        let recommended_channel = best.and_then(|best| best.channel);
        let together = Together::new(survey, recommended_channel.unwrap_or(0))?;
        let mut refusals = (transmitters.iter().filter(|row| row.channel == recommended_channel))
            .map(|row| row.unfit)
            .chain(together.iter().map(|together| together.unfit));
        let lacks_calibration =
            survey.calibration.is_none() && refusals.any(|unfit| unfit == Some(Unfit::Featureless));
        Ok(Self {
            format: reader.format().to_string(),
            chip: reader.chip().to_string(),
            frames: reader.frames_read(),
            duration_seconds: seconds,
            simulated,
            recommended_channel,
            recommended_bandwidth_mhz: best.map(|best| best.matched_mhz),
            fit: transmitters.iter().any(|row| row.fit == Some(true))
                || together.as_ref().is_some_and(|together| together.fit),
            transmitters,
            together,
            calibration: survey
                .calibration
                .as_ref()
                .map(|calibration| calibration.summary().trim_end().into()),
            advice: lacks_calibration.then_some(CALIBRATE),
            warnings: reader.warnings().iter().map(ToString::to_string).collect(),
            error: error.map(|error| error.root_cause().to_string()),
        })
    }
}

/// The busiest transmitter of the known channel with the most fit transmitters, or else the most frames.
fn best_channel(busiest_first: &[Transmitter]) -> Option<&Transmitter> {
    let mut channels = BTreeMap::new();
    for transmitter in busiest_first.iter().filter(|transmitter| transmitter.channel.is_some()) {
        let (fit, frames, _) = channels.entry(transmitter.channel).or_insert((0, 0, transmitter));
        *fit += u32::from(transmitter.fit == Some(true));
        *frames += transmitter.frames;
    }
    channels.into_values().max_by_key(|&(fit, frames, _)| (fit, frames)).map(|(_, _, busiest)| busiest)
}

impl Transmitter {
    fn new(mac: Option<Mac>, channel: u8, tally: &Tally, seconds: f64) -> Self {
        let verdict = if tally.is_frozen() { Some(Err(Unfit::Frozen)) } else { tally.trial.verdict.clone() };
        let unfit = verdict.clone().and_then(Result::err);
        let rate = (seconds > 0.0 && tally.frames() > 1).then(|| tally.frames() as f64 / seconds);
        Self {
            mac: mac.map(|mac| mac.to_string()),
            channel: Some(channel).filter(|&channel| channel != 0),
            bandwidth_mhz: tally.bandwidth().mhz(),
            matched_mhz: tally.matched_bandwidth().mhz(),
            has_two_fields: tally.has_two_fields,
            frames: tally.frames(),
            frames_per_second: rate.map(|rate| (1000.0 * rate).round() / 1000.0),
            rssi_dbm: tally.rssi(),
            antennas: tally.antennas(),
            streams: tally.streams,
            fit: verdict.as_ref().map(Result::is_ok),
            unfit,
            reason: if verdict.is_some() { unfit.map(reason) } else { Some(NOT_TRIED.into()) },
            assessment: verdict.and_then(Result::ok),
        }
    }
}

/// An enrolment speaks of all transmitters, and here the table shows frames and perhaps fit transmitters.
fn reason(unfit: Unfit) -> String {
    match unfit {
        Unfit::NoFrames => {
            "its frames show no channel: they are empty, flat or spoilt by junk; check the firmware".into()
        }
        Unfit::TooShort => format!(
            "an enrolment from its first frame on would hear it for under {} s; record for longer, and keep it \
             sending all the while",
            Enrolment::LEAST_SECONDS
        ),
        _ => unfit.to_string(),
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "format: {}{}", self.format, if self.simulated { " (simulated)" } else { "" })?;
        writeln!(out, "chip: {}\nframes: {}", self.chip, self.frames)?;
        writeln!(out, "duration: {:.1} s\n", self.duration_seconds)?;
        if let Some(summary) = &self.calibration {
            writeln!(out, "calibration:\n    {}\n", summary.replace('\n', "\n    "))?;
        }
        self.write_table(out)?;
        self.write_recommendation(out)?;
        self.together.iter().try_for_each(|together| write!(out, "{together}"))?;
        self.advice.iter().try_for_each(|advice| writeln!(out, "\n{advice}"))
    }
}

impl Report {
    fn write_recommendation(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let on_channel = |transmitter: &&Transmitter| transmitter.channel == self.recommended_channel;
        let fit = self.transmitters.iter().filter(on_channel).filter(|heard| heard.fit == Some(true)).count();
        let why = match fit {
            0 if self.together.as_ref().is_some_and(|together| together.fit) => {
                "the busiest, whose transmitters are fit only together".into()
            }
            0 => "the busiest, though no transmitter is fit for enrolment".into(),
            1 => "1 transmitter is fit for enrolment".into(),
            _ => format!("{fit} transmitters are fit for enrolment"),
        };
        match self.recommended_channel.zip(self.recommended_bandwidth_mhz) {
            Some((channel, _))
                if self.transmitters.iter().filter(on_channel).any(|row| row.has_two_fields) =>
            {
                writeln!(out, "\nrecommended channel: {channel}, with the bandwidth left at auto ({why})")?;
                writeln!(
                    out,
                    "Both the legacy field and the 40 MHz HT field are matched, and a fixed bandwidth would lose one."
                )
            }
            Some((channel, mhz)) => {
                writeln!(out, "\nrecommended channel: {channel} at {mhz} MHz ({why})")?;
                if self.transmitters.iter().filter(on_channel).any(|row| row.matched_mhz < row.bandwidth_mhz)
                {
                    writeln!(
                        out,
                        "Of these wider frames only the legacy field can be matched, which spans 20 MHz."
                    )?;
                }
                Ok(())
            }
            None => {
                writeln!(out, "\nrecommended channel: none, because the capture does not name its channel")
            }
        }
    }

    /// One row for each transmitter. Reasons and assessments are long and may repeat, so they are notes below.
    fn write_table(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "transmitter        channel  MHz    frames  frames/s   dBm  antennas  fit")?;
        let mut notes = Vec::new();
        for row in self.transmitters.iter().take(LISTED) {
            let note = row.reason.as_ref().or(row.assessment.as_ref()).map(|note| {
                notes.extend((!notes.contains(&note)).then_some(note));
                format!(" [{}]", 1 + notes.iter().take_while(|&&known| known != note).count())
            });
            writeln!(
                out,
                "{:17}  {:>7}  {:>3}  {:>8}  {:>8}  {:>4}  {:8}  {}{}",
                row.mac.as_deref().unwrap_or("unknown"),
                or_dash(row.channel),
                row.bandwidth_mhz,
                row.frames,
                or_dash(row.frames_per_second.map(|rate| format!("{rate:.1}"))),
                or_dash(row.rssi_dbm),
                row.antennas.iter().map(u8::to_string).collect::<Vec<_>>().join(","),
                row.fit.map_or("?", |fit| if fit { "yes" } else { "no" }),
                note.unwrap_or_default(),
            )?;
        }
        if let Some(more @ 1..) = self.transmitters.len().checked_sub(LISTED) {
            writeln!(out, "and {more} more, which --json lists")?;
        }
        (1..)
            .zip(notes)
            .try_for_each(|(number, note)| writeln!(out, "[{number}] {}", note.replace('\n', "\n    ")))
    }
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}
