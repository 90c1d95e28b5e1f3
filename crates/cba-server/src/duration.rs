//! Durations, as the operator writes them.

use std::time::Duration;

/// Reads a duration such as `90s` or `7d`: whole seconds, up to 100 years.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    let is_sound = |span: &Duration| span.subsec_nanos() == 0 && span.as_secs() <= 100 * 366 * 86_400;
    humantime::parse_duration(text).ok().filter(is_sound).ok_or_else(|| {
        "a duration is whole seconds up to 100 years, with a unit, such as 30s, 15m, 12h or 7d".into()
    })
}

/// Reads a duration that is not zero.
pub(crate) fn parse_lifetime(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?).filter(|span| !span.is_zero()).ok_or_else(|| "the least is 1s".into())
}

/// The same, and says `too_long` of one that is over `most`.
pub(crate) fn parse_up_to(text: &str, most: Duration, too_long: &str) -> Result<Duration, String> {
    Some(parse_lifetime(text)?).filter(|span| *span <= most).ok_or_else(|| too_long.into())
}
