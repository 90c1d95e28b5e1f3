//! The page that shows an operator why a proof was refused. It has no script and loads nothing.

mod chart;
#[cfg(test)]
mod tests;

use std::fmt::{self, Display, Formatter, Write};

use cba_chart::{INK, LINES};
use csi_match::{Explanation, Profile, RoundScore, Verdict};
use plotters::style::RGBColor;

use chart::{Chart, Line, Stroke};

const BLUE: RGBColor = LINES[0];
const ORANGE: RGBColor = LINES[1];
const GREEN: RGBColor = LINES[2];

use crate::device::FREE_ATTEMPTS;

/// One refusal. Its `Display` is a whole HTML page.
pub(crate) struct Report<'a> {
    pub(crate) device: &'a str,
    pub(crate) time: &'a str,
    pub(crate) reason: &'a str,
    pub(crate) verdict: Option<Verdict>,
    pub(crate) explanation: &'a Explanation,
    pub(crate) is_heartbeat: bool,
    pub(crate) earlier_guesses: u32,
}

impl Display for Report<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (device, time) = (Escaped(self.device), Escaped(self.time));
        let reason = with_commands_marked(self.reason);
        write!(
            out,
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Why {device} was refused</title>
<style>
{style}</style>
<main>
<h1>Why {device} was refused</h1>
<p class="reason">{reason}</p>
<dl><div><dt>Decided</dt><dd>{time}</dd></div><div><dt>Recording</dt><dd>{kind}</dd></div>"#,
            kind = if self.is_heartbeat { "heartbeat" } else { "proof" },
            style = include_str!("page.css"),
        )?;
        if let Some(Verdict { outcome, score, threshold, seconds, .. }) = self.verdict {
            write!(
                out,
                "<div><dt>Matcher's verdict</dt><dd>{outcome}</dd></div>\
                 <div><dt>Score</dt><dd>{score:.2}</dd></div>\
                 <div><dt>Threshold</dt><dd>{threshold:.2}</dd></div>\
                 <div><dt>Recorded</dt><dd>{seconds:.1} s</dd></div>"
            )?;
        }
        writeln!(out, "</dl>")?;
        if self.earlier_guesses >= FREE_ATTEMPTS {
            writeln!(
                out,
                "<p>The threshold was raised by the attempts since a live one was last accepted: {}. \
                 If you have checked that the device is at its place, run <code>cba-server unlock {device}</code>.</p>",
                self.earlier_guesses
            )?;
        }
        self.write_scores(out)?;
        self.write_channels(out)?;
        writeln!(out, "</main>\n</html>")
    }
}

impl Report<'_> {
    fn write_scores(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "<h2>Score over time</h2>")?;
        let rounds = &self.explanation.rounds;
        let over_time = |value: fn(&RoundScore) -> f32| -> Vec<[f32; 2]> {
            rounds.iter().map(|round| [round.seconds, value(round)]).collect()
        };
        // From the start, so that a proof of one round has lines too.
        let bound = |value: fn(&RoundScore) -> f32| {
            rounds.first().map(|first| [0.0, value(first)]).into_iter().chain(over_time(value)).collect()
        };
        let mut scores = over_time(|round| round.score);
        // A recording that runs out is judged after its last whole round.
        scores.extend(self.verdict.map(|verdict| [verdict.seconds, verdict.score]));
        scores.dedup();
        let Some(&[end, _]) = scores.last() else {
            return writeln!(out, "<p>The proof ended before anything was scored.</p>");
        };
        let threshold = self.verdict.iter().flat_map(|verdict| [0.0, end].map(|at| [at, verdict.threshold]));
        let lines = vec![
            Line { name: "Score", colour: BLUE, stroke: Stroke::Ending, points: scores },
            Line {
                name: "Threshold at the end",
                colour: INK,
                stroke: Stroke::Dashed,
                points: threshold.collect(),
            },
            Line {
                name: "Accept early above",
                colour: GREEN,
                stroke: Stroke::Dotted,
                points: bound(|round| round.accept_above),
            },
            Line {
                name: "Refuse early below",
                colour: ORANGE,
                stroke: Stroke::Dotted,
                points: bound(|round| round.refuse_below),
            },
        ];
        let chart = Chart { x_name: "Seconds of recording", y_name: "Score", lines };
        writeln!(out, "<p>A higher score speaks for the enrolled place.</p>\n<figure>{chart}</figure>")
    }

    fn write_channels(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "<h2>Channel of each transmitter</h2>")?;
        if self.explanation.transmitters.is_empty() {
            return writeln!(out, "<p>No channel was compared.</p>");
        }
        writeln!(
            out,
            "<p>If all transmitters have changed, the device or its antenna has probably moved. If one has, \
             that transmitter has probably moved. The lines are means and the score judges single frames, \
             so similar lines can still score low.</p>\n<div class=\"channels\">"
        )?;
        self.explanation.transmitters.iter().try_for_each(|profile| write_channel(profile, out))?;
        writeln!(out, "</div>")
    }
}

fn write_channel(profile: &Profile, out: &mut Formatter<'_>) -> fmt::Result {
    let Profile { transmitter, frames, score, .. } = profile;
    let finding = match profile.measured[..] {
        [] => "not heard; check that it is still sending".to_owned(),
        _ => format!("{frames} frames give {score:.2} of the score"),
    };
    let across_band = |levels: &[f32]| {
        profile
            .subcarriers
            .iter()
            .zip(levels)
            .map(|(&subcarrier, &level)| [subcarrier.into(), level])
            .collect()
    };
    let lines = vec![
        Line {
            name: "Enrolled",
            colour: BLUE,
            stroke: Stroke::Dashed,
            points: across_band(&profile.enrolled),
        },
        Line {
            name: "Measured",
            colour: ORANGE,
            stroke: Stroke::Solid,
            points: across_band(&profile.measured),
        },
    ];
    let chart = Chart { x_name: "Subcarrier", y_name: "Amplitude (dB)", lines };
    writeln!(out, "<figure><figcaption><code>{transmitter}</code> {finding}</figcaption>{chart}</figure>")
}

/// Messages quote a command in backticks.
fn with_commands_marked(message: &str) -> String {
    let parts = message.split('`').map(Escaped).zip([false, true].into_iter().cycle());
    parts
        .map(|(part, is_command)| if is_command { format!("<code>{part}</code>") } else { part.to_string() })
        .collect()
}

/// Text that stays text in HTML.
struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' | '<' | '>' | '"' | '\'' => write!(out, "&#{};", u32::from(character)),
            _ => out.write_char(character),
        })
    }
}
