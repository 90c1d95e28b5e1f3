//! Shows that a recording is under way.

use std::{
    io::{IsTerminal, stderr},
    time::Duration,
};

use crate::{Calibrating, Client};
use cba_cli::tell;
use cba_proto::settings::Settings;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar that fills over the longest time that the recording may take, and goes when it is dropped.
///
/// The trusted application cannot be asked anything while it records, so the bar follows the clock.
pub(crate) fn recording(client: &mut Client, what: &'static str, limit: fn(Settings) -> u16) -> ProgressBar {
    if !stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let settings = client.status().ok().and_then(|status| status.settings);
    let template = match settings {
        Some(_) => "{spinner} {msg} [{bar:30}] {pos} s of at most {len} s",
        None => "{spinner} {msg}: {pos} s",
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    let bar = ProgressBar::new(limit(settings.unwrap_or_default()).into())
        .with_style(style.progress_chars("=> "))
        .with_message(what)
        .with_finish(ProgressFinish::AndClear);
    bar.tick();
    let weak = bar.downgrade();
    std::thread::spawn(move || {
        while weak.upgrade().map(|bar| bar.set_position(bar.elapsed().as_secs())).is_some() {
            std::thread::sleep(Duration::from_millis(200));
        }
    });
    bar
}

/// Shows each step of a calibration: as a bar on a terminal, and elsewhere as a line for each tenth.
pub(crate) fn walking() -> impl FnMut(Calibrating) {
    let style =
        ProgressStyle::with_template("[{bar:30}] {pos}%").unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar =
        ProgressBar::new(100).with_style(style.progress_chars("=> ")).with_finish(ProgressFinish::AndClear);
    let mut last = None;
    move |progress| {
        match (&progress, &last) {
            (Calibrating::Surveying, None) => tell("looking for the best channels; the walk comes next"),
            (Calibrating::Walking(_), None | Some(Calibrating::Surveying)) => {
                tell("carry the sensor around the site now, and keep moving");
            }
            (Calibrating::Walking(now), Some(Calibrating::Walking(before)))
                if bar.is_hidden() && now / 10 != before / 10 =>
            {
                tell(format_args!("{now}%"));
            }
            _ => {}
        }
        if let Calibrating::Walking(percent) = progress {
            bar.set_position(percent.into());
        }
        last = Some(progress);
    }
}
