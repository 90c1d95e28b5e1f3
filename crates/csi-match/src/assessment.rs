//! How good a link is, and what holds it back.

use std::fmt::Write;

use crate::model::{Model, Quality};
use crate::template::Template;
use crate::transmitter::GOOD_SCORE;
use crate::unfit::Unfit;

/// A link that usually scores this much has a margin for people, and for a day of refusals.
const STRONG_SCORE: f32 = 14.0;
/// The shares of a frame's energy from which noise hides the weak echoes, and nearly all of them.
const SOME_NOISE: f32 = 0.015;
const MUCH_NOISE: f32 = 0.15;
/// The share of a frame's energy that changes when people move near a link, and that a still room never changes.
const RESTLESS: f32 = 0.02;
/// Under a strong direct path they change little of the energy, and yet much of what tells places apart.
const RESTLESS_VARIETY: f32 = 1.15;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Limit {
    Movement,
    Noise,
    Echoes,
}

impl Limit {
    pub(crate) fn of(model: &Model) -> Self {
        let noise = model.parameters.space.noise * model.grid.len() as f32;
        let Quality { wander, variety, .. } = model.parameters.quality;
        let is_restless =
            wander >= RESTLESS.max(2.0 * noise) || (variety >= RESTLESS_VARIETY && noise < SOME_NOISE);
        if is_restless && noise < MUCH_NOISE {
            Self::Movement
        } else if noise >= SOME_NOISE {
            Self::Noise
        } else {
            Self::Echoes
        }
    }

    pub(crate) fn refusal(self) -> Unfit {
        match self {
            Self::Movement => Unfit::Unstable,
            Self::Noise => Unfit::Noisy,
            Self::Echoes => Unfit::Featureless,
        }
    }

    fn cause(self) -> &'static str {
        match self {
            Self::Movement => "something moved",
            Self::Noise => "the signal is weak",
            Self::Echoes => "the room has few echoes",
        }
    }
}

/// A line for each link, and then the advice.
pub(crate) fn assess(template: &Template) -> String {
    let has_several_channels = template.channels().len() > 1;
    let (mut text, mut limits) = (String::new(), Vec::new());
    for transmitter in template.seated() {
        for model in &transmitter.models {
            let (link, usual) = (model.link(), model.parameters.quality.usual);
            _ = write!(text, "{}", link.transmitter);
            if has_several_channels {
                _ = write!(text, ", channel {}", link.channel);
            }
            if transmitter.models.len() > 1 {
                _ = write!(text, ", {} MHz, antenna {}", link.band.width.mhz(), link.antenna);
            }
            if usual >= STRONG_SCORE {
                text += ": good\n";
            } else {
                let limit = Limit::of(model);
                _ = writeln!(
                    text,
                    ": {}, {}",
                    if usual >= GOOD_SCORE { "fair" } else { "poor" },
                    limit.cause()
                );
                limits.push(limit);
            }
        }
        if let Some((address, channel)) = template.namesake(transmitter).map(|moved| moved.key()) {
            _ = writeln!(
                text,
                "{address} has moved to channel {channel}, and counts again after three days there"
            );
        }
    }
    if template.is_unsafe() {
        return text
            + "warning: this template of release 0.1 has links that other places may pass for; move the device \
               further from its transmitters, and enrol again after `cba-server reset NAME --keep-place`\n";
    }
    let strong = template.seated().filter(|one| one.quality(|quality| quality.usual) >= STRONG_SCORE).count();
    text + match strong {
        3.. => "no need to settle, unless proofs are refused when the room is in use\n",
        1.. => "settle if people use the room: the operator runs `cba-server settle NAME --for 24h`\n",
        0 if limits.contains(&Limit::Movement) => {
            "settle before you rely on it: the operator runs `cba-server settle NAME --for 24h`\n"
        }
        0 if limits.contains(&Limit::Noise) => {
            "better nearer to a transmitter: move it, and enrol again after `cba-server reset NAME --keep-place`; else settle with `cba-server settle NAME --for 24h`\n"
        }
        0 => {
            "better further from the transmitter: move it, and enrol again after `cba-server reset NAME --keep-place`; else settle with `cba-server settle NAME --for 24h`\n"
        }
    }
}
