//! How good a link is, and what holds it back.

use std::fmt::Write;

use crate::model::{Ground, Model, Quality};
use crate::template::Template;
use crate::transmitter::{GOOD_SCORE, Transmitter};
use crate::unfit::Unfit;

/// A link that usually scores this much has a margin for people, and for a day of refusals.
const STRONG_SCORE: f32 = 12.0;
/// The shares of a frame's energy from which noise hides the weak echoes, and nearly all of them.
const SOME_NOISE: f32 = 0.015;
pub(crate) const MUCH_NOISE: f32 = 0.15;
/// The share of a frame's energy that changes when people move near a link, and that a still room never changes.
const RESTLESS: f32 = 0.02;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Limit {
    Movement,
    Noise,
    Echoes,
}

impl Limit {
    fn of(quality: &Quality) -> Self {
        if quality.noise >= MUCH_NOISE {
            Self::Noise
        } else if quality.variety - 1.0 >= RESTLESS.max(quality.noise) {
            Self::Movement
        } else if quality.noise >= SOME_NOISE && quality.best > 0.0 {
            Self::Noise
        } else {
            Self::Echoes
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

/// Why these transmitters make no template, judged by the link that came nearest.
pub(crate) fn refusal(fitted: &[Transmitter], is_calibrated: bool, will_settle: bool) -> Unfit {
    let qualities = fitted.iter().flat_map(Transmitter::models).map(|model| &model.parameters.quality);
    let nearest = qualities.max_by(|a, b| a.best.total_cmp(&b.best).then(b.noise.total_cmp(&a.noise)));
    match nearest.map(|quality| (Limit::of(quality), quality.best)) {
        None => Unfit::NoFrames,
        Some((Limit::Noise, _)) => Unfit::Noisy,
        // Movement is to blame only where a still room would have done.
        Some((Limit::Movement, GOOD_SCORE..)) if !will_settle => Unfit::Unstable,
        Some(_) if is_calibrated => Unfit::Indistinct,
        Some(_) => Unfit::Featureless,
    }
}

/// A line for each link, one on the impostors, and then the advice.
pub(crate) fn assess(template: &Template) -> String {
    if template.is_unsafe() {
        return "unsafe: this template of an earlier release shows nothing that its radios could not have caused, so \
                it accepts nothing; run `cba-server reset NAME --keep-place`, then `cba calibrate` and `cba enroll`\n"
            .into();
    }
    let has_several_channels = template.channels().len() > 1;
    let mut text = String::new();
    for transmitter in template.active() {
        for model in &transmitter.models {
            let link = model.link();
            _ = write!(text, "{}", link.transmitter);
            if has_several_channels {
                _ = write!(text, ", channel {}", link.channel);
            }
            if transmitter.models.len() > 1 {
                _ = write!(text, ", {} MHz, antenna {}", link.band.width.mhz(), link.antenna);
            }
            _ = writeln!(text, ": {}", rating(&model.parameters.quality));
        }
        if let Some((address, channel)) = template.namesake(transmitter).map(|moved| moved.key()) {
            _ = writeln!(
                text,
                "{address} has moved to channel {channel}, and counts again within three days"
            );
        }
    }
    let models = || template.active().flat_map(Transmitter::models);
    let total = |count: fn(&Quality) -> u16| {
        models().map(|model| u32::from(count(&model.parameters.quality))).sum::<u32>()
    };
    let calibrated = models().filter(|model| model.parameters.ground == Ground::Calibration).count();
    _ = writeln!(
        text,
        "impostors tried: {}, of which {} came close; {}",
        total(|quality| quality.impostors),
        total(|quality| quality.close),
        match calibrated {
            0 => "not calibrated, so other places were not measured".into(),
            all if all == models().count() => "calibrated".into(),
            some => format!("{some} of {} links are calibrated", models().count()),
        }
    );
    text + advice(template, &Vec::from_iter(models()))
}

/// The first word is for false rejects and false accepts together. What follows says which of them holds it back.
fn rating(quality: &Quality) -> String {
    let Quality { usual, impostors, close, .. } = *quality;
    let word = if usual >= GOOD_SCORE { "fair" } else { "poor" };
    match (usual >= STRONG_SCORE, close) {
        (true, 0) => "good".into(),
        (true, _) => format!("{word}, {close} of {impostors} impostors came close"),
        (false, 0) => format!("{word}, {}", Limit::of(quality).cause()),
        (false, _) => {
            format!("poor, {}, and {close} of {impostors} impostors came close", Limit::of(quality).cause())
        }
    }
}

fn advice(template: &Template, models: &[&Model]) -> &'static str {
    let strong = template.active().filter(|one| one.quality(|quality| quality.usual) >= STRONG_SCORE).count();
    let is_limited_by = |limit| models.iter().any(|model| Limit::of(&model.parameters.quality) == limit);
    match strong {
        3.. => "no need to settle, unless proofs are refused when the room is in use\n",
        1.. => {
            "settle if people use the room: the operator runs `cba-server settle NAME --for 24h`, and then the same with `--confirm`\n"
        }
        0 if is_limited_by(Limit::Movement) => {
            "settle before you rely on it: the operator runs `cba-server settle NAME --for 24h`, and then the same with `--confirm`\n"
        }
        0 if is_limited_by(Limit::Noise) => {
            "better nearer to a transmitter: move it, and enrol again after `cba-server reset NAME --keep-place`; else settle with `cba-server settle NAME --for 24h`\n"
        }
        0 if models.iter().all(|model| model.parameters.ground != Ground::Calibration) => {
            "better calibrated: after `cba-server reset NAME --keep-place`, run `cba calibrate` and enrol again; else settle with `cba-server settle NAME --for 24h`\n"
        }
        0 => {
            "better further from the transmitter: move it, and enrol again after `cba-server reset NAME --keep-place`; else settle with `cba-server settle NAME --for 24h`\n"
        }
    }
}
