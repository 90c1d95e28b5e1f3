//! Why a recording cannot be enrolled, or makes no calibration.

/// The least that a link must be heard.
pub(crate) const MIN_FRAMES: usize = 30;
pub(crate) const MIN_MILLIS: u32 = 20_000;

/// Why a recording cannot be enrolled, or makes no calibration. It can be repeated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unfit {
    /// Nothing usable was heard.
    #[error(
        "no usable frames were heard; a transmitter must be sending on the sensor's channel, and if one is, stop the sensor and check its radio with `cba-sensor doctor`"
    )]
    NoFrames,
    /// No transmitter was heard for long enough.
    #[error(
        "no transmitter was heard for {} s; record for longer, and keep a transmitter sending all the while",
        MIN_MILLIS / 1000
    )]
    TooShort,
    /// No transmitter's channel repeats itself.
    #[error(
        "the channel kept changing, as it does when people or the device move; fix the device in place, and enrol while the room is empty; if it never is, the operator first runs `cba-server settle NAME --for 24h`, and afterwards the same with `--confirm`"
    )]
    Unstable,
    /// There is no calibration, and the channel shows little that the radios themselves could not have caused.
    #[error(
        "the channel shows too little of the room to tell it from the radios' own filters; run `cba calibrate` while you carry the sensor around the site, then mount it and enrol again"
    )]
    Featureless,
    /// Frames came at too few moments.
    #[error(
        "frames came in bursts or too seldom, and a burst counts as one; keep a transmitter sending every second, with a ping for example"
    )]
    Sparse,
    /// The echoes are lost in the noise.
    #[error(
        "the signal is too weak to show the room; move the device nearer to a transmitter, or give it a better antenna"
    )]
    Noisy,
    /// The radio repeats one frame.
    #[error("the radio's values never change; restart it, and check its firmware")]
    Frozen,
    /// Frames came, and then none.
    #[error(
        "the radio gave frames at first, and then none for 10 s or more; keep a transmitter sending every second, and if one does, check the sensor's radio and its power"
    )]
    Stopped,
    /// The frames hold no channel.
    #[error(
        "the radio's frames hold no measurement: their values are all alike, or junk; restart it, and check its firmware"
    )]
    Blank,
    /// The channel hardly changed during a calibration.
    #[error(
        "the channel hardly changed, so the sensor did not move or the site has next to no echoes; calibrate again, and carry the sensor around all the while, with no long pause; if you did, use a channel whose transmitters are further away or behind a wall"
    )]
    NotMoved,
    /// The place looks too much like those of its calibration.
    #[error(
        "this spot looks too much like other places of the calibration; mount the sensor elsewhere, further from the transmitters or behind a wall, or use a channel with more of them; if it rested at this spot during the walk, calibrate again"
    )]
    Indistinct,
}
