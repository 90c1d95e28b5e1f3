//! The constants that are fitted to captures. `cargo xtask fit` chooses them again with each rig left out.

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// The score that a whole recording needs at the standard strictness.
    pub(crate) threshold: f32,
    /// How far a frame strays from its state, as a share of how far other places do: when little has
    /// changed, and when someone stands in a new spot.
    pub(crate) strays: [f32; 2],
    /// A direction with less of a frame's energy than this is not trusted: radios have artefacts of that size.
    pub(crate) floor: f32,
    /// The most nats that a sharp link gives up, in case the model of other places is wrong.
    pub(crate) toll: f32,
}

const SHIPPED: Tuning = Tuning { threshold: 4.5, strays: [0.01, 0.3], floor: 1e-4, toll: 3.0 };

#[cfg(not(feature = "tuning"))]
pub(crate) const fn tuning() -> Tuning {
    SHIPPED
}

#[cfg(feature = "tuning")]
pub(crate) fn tuning() -> Tuning {
    static TRIED: std::sync::LazyLock<Tuning> = std::sync::LazyLock::new(|| {
        let read = |name: &str, shipped: f32| {
            let text = std::env::var(format!("CBA_TUNING_{name}"));
            text.map_or(shipped, |text| text.parse().expect("a constant is a number"))
        };
        Tuning {
            threshold: read("THRESHOLD", SHIPPED.threshold),
            strays: [read("NEAR", SHIPPED.strays[0]), read("FAR", SHIPPED.strays[1])],
            floor: read("FLOOR", SHIPPED.floor),
            toll: read("TOLL", SHIPPED.toll),
        }
    });
    *TRIED
}
