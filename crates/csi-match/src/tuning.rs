//! Every number that was chosen by trying it on captures. docs/matching.md says what each rule is for, and
//! `cargo xtask fit` chooses them again with whole sources left out.
//!
//! A *share* is a part of a frame's energy, and a *nat* the natural logarithm of a ratio of likelihoods.

/// Lists each constant once, for the struct, its shipped value and its name in `CBA_TUNING`.
macro_rules! constants {
    ($($(#[$doc:meta])+ $name:ident: $value:literal,)+) => {
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct Tuning {
            $($(#[$doc])+ pub(crate) $name: f32,)+
        }

        const SHIPPED: Tuning = Tuning { $($name: $value,)+ };

        #[cfg(feature = "tuning")]
        impl Tuning {
            fn constant(&mut self, name: &str) -> Option<&mut f32> {
                match name {
                    $(stringify!($name) => Some(&mut self.$name),)+
                    _ => None,
                }
            }
        }
    };
}

constants! {
    // From a frame to its nats.
    /// Correlation: a frame whose neighbouring subcarriers agree this much less than in its window's best is noise.
    drowned: 0.2,
    /// Share: a direction with less energy is not trusted, because radios have artefacts of that size.
    floor: 5e-5,
    /// Ratio: how far a frame strays from its component, over how far places differ, when little has changed.
    near_stray: 0.02,
    /// Ratio: the same when someone stands in a new spot.
    far_stray: 0.1,
    /// Share, of a whitened pattern: frames within this distance of each other make one component.
    radius: 0.01,
    /// dB: how much a link's strength varies in one place.
    strength_db: 1.5,

    // The background model.
    /// Share: how much most frames of a walk must differ from each other, beside noise.
    walk_change: 0.004,
    /// Ratio: the same over how much they usually differ, unless they show only a bearing.
    walk_spread: 0.4,
    /// Ratio: how much a frame must differ from the last few, over the same, unless they show only a bearing.
    walk_step: 0.04,
    /// Share: where places usually differ by less, a direct path drowns the echoes.
    direct_path: 0.2,
    /// Share: a frame of a walk with more noise is left out.
    walk_noise: 0.05,
    /// Ratio: a place whose echoes have less than this of a walk's usual energy may be at another site.
    fewer_echoes: 0.25,
    /// Ratio: the enrolled place's part among a calibration's places, in case the walk came to none like it.
    own_part: 0.07,
    /// Ratio: how little places may differ in their weaker directions, where a direct path drowns the echoes.
    flatness: 0.03,
    /// Radians for each dB: how far a room's usual echo is taken to turn the phase from the band's middle to its edge,
    /// from the size of the echoes that the link shows.
    turn_per_db: 0.4,

    // What radios could have caused, where there is no calibration.
    /// dB: how far a filter's edge usually lies above or below its middle.
    tilt_db: 1.3,
    /// dB: a filter's usual ripple, as a root mean square.
    ripple_db: 1.3,
    /// dB: the size of what is left, at which a filter of the usual size is as good an account as echoes.
    misfit_db: 0.35,
    /// Ratio: the power below which a fade's depth no longer counts, over the frame's mean.
    fade_floor: 0.05,
    /// dB: the echoes that a link must show beyond any radios, to count by itself.
    alone_db: 1.7,
    /// dB: the same where it differs as much from two other transmitters.
    company_db: 1.15,
    /// dB: the same for each pattern of a link that hops among several.
    hopping_db: 1.5,
    /// dB: how far such a pattern must also differ from the link's mean.
    beam_db: 1.3,
    /// Ratio: a transmitter's copies explain a link if they leave less than this of its ripple.
    copies_leave: 0.55,

    // From nats to a verdict.
    /// Nats: the most that a frame counts, so that a few frames cannot carry a proof.
    max_nats: 25.0,
    /// Count: the most times that a link counts, if so many unrelated patterns of it match.
    max_looks: 4.0,
    /// Exponent: the transmitters' scores are summed, and divided by their number to this power.
    sharing: 0.7,
    /// Ratio: where two must agree, the best transmitter counts at most so many times the second.
    lead: 2.0,
    /// Nats: the score that a whole recording needs at the standard strictness.
    threshold: 5.0,
    /// Ratio: what a look after one second needs beyond the threshold, over the threshold.
    early_margin: 0.5,
    /// Seconds: how long a steady link is given to show any match, in case someone stands in the way.
    patience_seconds: 12.0,

    // Learning.
    /// Ratio: a frame is worth learning if it gets less than this of what its link gives at best.
    familiar: 0.7,
    /// Ratio: what the frames of one heartbeat weigh, over those of an enrolment.
    lesson_weight: 0.2,
}

#[cfg(not(feature = "tuning"))]
pub(crate) const fn tuning() -> &'static Tuning {
    &SHIPPED
}

/// The shipped constants, but for those in a list such as `CBA_TUNING=threshold=4,floor=0.001`.
#[cfg(feature = "tuning")]
pub(crate) fn tuning() -> &'static Tuning {
    static TRIED: std::sync::LazyLock<Tuning> = std::sync::LazyLock::new(|| {
        let mut tried = SHIPPED;
        for setting in std::env::var("CBA_TUNING").unwrap_or_default().split_terminator(',') {
            let (name, value) = setting.split_once('=').expect("a setting is NAME=VALUE");
            *tried.constant(name).expect("no such constant") = value.parse().expect("a constant is a number");
        }
        tried
    });
    &TRIED
}
