//! An ESP32 that prints its measurements on a serial port. Its firmware chooses the channel.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use cba_proto::csi::Width;
use csi_capture::{MAX_LINE_BYTES, esp32::decode_line};
use rustix::{
    fs::{Mode, OFlags},
    io::Errno,
    termios::{self, ControlModes, InputModes, OptionalActions, QueueSelector},
};

use super::{
    Heard, Medium, Radio, RadioError, Tuning, is_readable,
    reset::{Watchdog, reset},
};
use crate::log::log;

pub(crate) struct Esp32 {
    path: PathBuf,
    baud: u32,
    port: Option<File>,
    lines: Lines,
    watchdog: Watchdog,
}

impl Esp32 {
    pub(crate) fn new(path: PathBuf, baud: u32, reset_after: Duration) -> Self {
        let watchdog = Watchdog::new(reset_after, Instant::now());
        Self { path, baud, port: None, lines: Lines::default(), watchdog }
    }

    /// Only frames count as life: firmware that has lost its router may still print log lines.
    fn watch(&mut self, heard: Option<&Heard>) {
        let now = Instant::now();
        if matches!(heard, Some(Heard::Frames(_))) {
            self.watchdog.feed(now);
        } else if let Some(port) = &self.port
            && let Some(wait) = self.watchdog.take_due(now)
        {
            let silence = format!("the board has given no usable measurement for {} s", wait.as_secs());
            match reset(port) {
                Ok(()) => log(format_args!("{silence}, so it was reset; {}", self.advice_on_silence())),
                Err(cause) => log(format_args!(
                    "{silence}, and cannot be reset through {} ({cause}); press its reset button, or replug it",
                    self.path.display()
                )),
            }
        }
    }

    /// Takes what has arrived. The end of the input means that the port has gone.
    fn fill(&mut self) -> io::Result<()> {
        let mut port = self.port.as_ref().ok_or(ErrorKind::NotConnected)?;
        let mut bytes = [0; 4096];
        if is_readable(port)? {
            match port.read(&mut bytes) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => self.lines.0.extend(&bytes[..count]),
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Radio for Esp32 {
    fn tuning_for(&self, _wanted: Tuning) -> Tuning {
        Tuning::default()
    }

    fn channels(&self, _width: Option<Width>) -> Vec<u8> {
        Vec::new()
    }

    fn arm(&mut self, _tuning: Tuning, passed: &mut dyn FnMut(&str)) -> Result<(), RadioError> {
        (self.port, self.lines) = (None, Lines::default());
        let explain = |cause| RadioError::Port { port: self.path.clone(), remedy: remedy(&cause), cause };
        self.port = Some(open(&self.path, self.baud).map_err(explain)?);
        self.watchdog.restart(Instant::now());
        passed(&format!("{} is open at {} baud", self.path.display(), self.baud));
        Ok(())
    }

    fn receive(&mut self, raw: &mut Vec<u8>) -> Result<Option<Heard>, RadioError> {
        let mut heard = self.lines.next(raw);
        if heard.is_none() {
            if self.fill().is_err() {
                // While the old port is open, Linux gives a board that comes back another name.
                self.port = None;
                return Err(RadioError::Unplugged(self.path.clone()));
            }
            heard = self.lines.next(raw);
        }
        self.watch(heard.as_ref());
        Ok(heard)
    }

    fn medium(&self) -> Medium {
        Medium::Lines
    }

    /// Opening the port resets many boards, and one that is still joining its network would never finish.
    fn patience(&self) -> Option<Duration> {
        None
    }

    fn advice_on_silence(&self) -> String {
        format!(
            "check that the firmware prints CSI_DATA lines at {} baud (--baud), and that its transmitter sends",
            self.baud
        )
    }

    fn advice_on_wrong_channel(&self) -> String {
        "an ESP32's firmware sets its channel, so configure the device with --channel sensor --bandwidth auto"
            .into()
    }
}

fn open(path: &Path, baud: u32) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let port = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    // Two readers would each get half of every line.
    port.try_lock()?;
    let mut settings = termios::tcgetattr(&port)?;
    settings.make_raw();
    settings.input_modes -= InputModes::IXOFF;
    settings.control_modes |= ControlModes::CLOCAL | ControlModes::CREAD;
    settings.control_modes -= ControlModes::CRTSCTS | ControlModes::CSTOPB;
    settings.set_speed(baud)?;
    termios::tcsetattr(&port, OptionalActions::Now, &settings)?;
    termios::tcflush(&port, QueueSelector::IFlush)?;
    Ok(port)
}

fn remedy(cause: &io::Error) -> &'static str {
    match (cause.kind(), Errno::from_io_error(cause)) {
        (ErrorKind::PermissionDenied, _) => "add this user to the group dialout",
        (ErrorKind::WouldBlock | ErrorKind::ResourceBusy, _) => {
            "stop the sensor or serial monitor that has it"
        }
        (_, Some(Errno::NOTTY)) => "give a serial port, or use --replay for a file",
        (_, Some(Errno::INVAL)) => "try another --baud",
        _ => "plug the board in with a data cable; /dev/serial/by-id/ lists the ports",
    }
}

/// Bytes that have not been decoded yet.
#[derive(Default)]
struct Lines(Vec<u8>);

impl Lines {
    /// Noise at a wrong speed may hold no line ending, so a line is also cut at the length limit.
    fn next(&mut self, line: &mut Vec<u8>) -> Option<Heard> {
        let ending = self.0.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
        let last = ending.or((self.0.len() > MAX_LINE_BYTES).then_some(MAX_LINE_BYTES))?;
        self.0.drain(..=last).as_slice().clone_into(line);
        Some(decode_line(line).into())
    }
}

#[cfg(test)]
mod tests {
    use csi_capture::Defect;

    use super::*;
    use crate::live::Flaw;

    #[test]
    fn noise_without_line_endings_is_not_kept() {
        let mut lines = Lines(vec![0xfe; MAX_LINE_BYTES]);
        assert!(lines.next(&mut Vec::new()).is_none());
        lines.0.push(0xfe);
        assert!(matches!(
            lines.next(&mut Vec::new()),
            Some(Heard::Unusable(Flaw::Damaged(Defect::LongLine)))
        ));
        assert!(lines.0.is_empty());
    }
}
