//! `cba-sensor record`: saves what a radio hears, in the form that its own tools would.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    ops::ControlFlow,
    path::Path,
    time::{Duration, SystemTime},
};

use crate::{
    census::Census,
    error::Error,
    live::{Medium, Radio},
    log::say,
};

/// A busy wide channel could otherwise fill a small board's disk.
const MAX_BYTES: u64 = 1 << 30;

/// Records into a new file, which stays only if it got a measurement. False if the radio is of no use.
pub(crate) fn record(radio: &mut dyn Radio, path: &Path, time: Duration) -> Result<bool, Error> {
    // The file comes first, so that a bad name fails before the radio is touched.
    let file = create(path).map_err(|cause| match cause.kind() {
        ErrorKind::AlreadyExists => Error::CaptureExists(path.into()),
        _ => Error::Save(path.into(), cause),
    })?;
    let mut writer = Writer { out: file, medium: radio.medium(), written: 0, limit: MAX_BYTES };
    let census = Census::of_radio(radio, time, |raw| {
        if writer.written == 0 {
            say(
                "",
                format_args!("recording for {} s; Ctrl-C ends it early and keeps the file", time.as_secs()),
            );
        }
        let flow = writer.add(raw).map_err(|cause| Error::Save(path.into(), cause))?;
        if flow.is_break() {
            say("note", format_args!("the recording ends at the limit of {} MiB", MAX_BYTES >> 20));
        }
        Ok(flow)
    });
    let is_of_use = census.map(|census| census.report());
    if writer.written == 0 {
        // It would only stand in the way of the next try.
        let _ = fs::remove_file(path);
    } else {
        writer.out.sync_all().map_err(|cause| Error::Save(path.into(), cause))?;
        let verdict = if matches!(is_of_use, Ok(true)) { "ok" } else { "note" };
        say(verdict, format_args!("saved {0}; judge the spot with `cba-csi inspect {0}`", path.display()));
    }
    is_of_use
}

/// Only its owner may read it, because a recording helps to imitate the place.
fn create(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)
}

struct Writer<W> {
    out: W,
    medium: Medium,
    written: u64,
    limit: u64,
}

impl<W: Write> Writer<W> {
    /// Each measurement is one write, so the file is whole wherever the program is stopped.
    fn add(&mut self, raw: &[u8]) -> io::Result<ControlFlow<()>> {
        let bytes = match self.medium {
            Medium::Lines => [raw.trim_ascii_end(), b"\n"].concat(),
            Medium::Ethernet => {
                let header: &[u8] = if self.written == 0 { &csi_capture::nexmon::PCAP_HEADER } else { &[] };
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                [header, &csi_capture::nexmon::pcap_record(now, raw)].concat()
            }
        };
        let total = self.written + bytes.len() as u64;
        if total > self.limit {
            return Ok(ControlFlow::Break(()));
        }
        self.out.write_all(&bytes)?;
        self.written = total;
        Ok(ControlFlow::Continue(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recording_ends_before_the_line_that_would_pass_the_limit() {
        let mut writer = Writer { out: Vec::new(), medium: Medium::Lines, written: 0, limit: 8 };
        let goes_on = [b"one\r", b"two\n", b"six\n"].map(|line| writer.add(line).unwrap().is_continue());
        assert_eq!((goes_on, writer.out.as_slice()), ([true, true, false], &b"one\ntwo\n"[..]));
    }
}
