//! When and how a silent ESP32 is reset. Its firmware may have given up on a router that was away.

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    thread,
    time::{Duration, Instant},
};

use nix::libc::{self, TIOCM_DTR, TIOCM_RTS, c_int};

/// How many times the first wait the longest is.
const MAX_BACKOFF: u32 = 8;
/// Long enough for a chip's own USB port too.
const PULSE: Duration = Duration::from_millis(200);

/// Decides when. Each reset that does not help doubles the wait, so a board that joins slowly gets its time.
pub(super) struct Watchdog {
    /// Zero for never.
    first_wait: Duration,
    wait: Duration,
    since: Instant,
}

impl Watchdog {
    pub(super) fn new(first_wait: Duration, now: Instant) -> Self {
        Self { first_wait, wait: first_wait, since: now }
    }

    /// The board gave a measurement.
    pub(super) fn feed(&mut self, now: Instant) {
        *self = Self::new(self.first_wait, now);
    }

    /// The port was opened. That is no sign of life, since a reset can take a USB port away and back.
    pub(super) fn restart(&mut self, now: Instant) {
        self.since = now;
    }

    /// The wait that has run out, if a reset is due. The next one starts.
    pub(super) fn take_due(&mut self, now: Instant) -> Option<Duration> {
        let wait = self.wait;
        if wait.is_zero() || now.duration_since(self.since) < wait {
            return None;
        }
        (self.wait, self.since) = ((2 * wait).min(MAX_BACKOFF * self.first_wait), now);
        Some(wait)
    }
}

/// Restarts the firmware through the port's control lines.
pub(super) fn reset(port: &File) -> io::Result<()> {
    pulse(|line, is_on| set_line(port, line, is_on), || thread::sleep(PULSE))
}

/// RTS alone holds the chip in reset. DTR alone would start its bootloader, and both together do nothing.
fn pulse(mut set: impl FnMut(c_int, bool) -> io::Result<()>, hold: impl FnOnce()) -> io::Result<()> {
    set(TIOCM_DTR, false)?;
    set(TIOCM_RTS, true)?;
    hold();
    set(TIOCM_RTS, false)
}

#[allow(unsafe_code, reason = "neither nix nor rustix wraps the control lines")]
fn set_line(port: &File, line: c_int, is_on: bool) -> io::Result<()> {
    let request = if is_on { libc::TIOCMBIS } else { libc::TIOCMBIC };
    // SAFETY: the descriptor is open, and both requests only read one int through the pointer.
    let status = unsafe { libc::ioctl(port.as_raw_fd(), request, &raw const line) };
    if status == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// The seconds of an hour at which a board is reset, if `event` tells the watchdog what happens in each.
    fn resets(first_wait: u64, event: impl Fn(u64, &mut Watchdog, Instant)) -> Vec<u64> {
        let start = Instant::now();
        let mut watchdog = Watchdog::new(Duration::from_secs(first_wait), start);
        let is_due = |&second: &u64| {
            let now = start + Duration::from_secs(second);
            event(second, &mut watchdog, now);
            watchdog.take_due(now).is_some()
        };
        (0..3600).filter(is_due).collect()
    }

    #[test]
    fn a_silent_board_is_reset_ever_more_rarely_but_never_given_up() {
        assert_eq!(resets(60, |_, _, _| ()), [60, 180, 420, 900, 1380, 1860, 2340, 2820, 3300]);
        assert_eq!(resets(0, |_, _, _| ()), [0_u64; 0]);
    }

    #[test]
    fn a_measurement_brings_the_first_wait_back_and_a_reopened_port_does_not() {
        let sends_for_a_while = resets(60, |second, watchdog, now| {
            if (200..=1000).contains(&second) && second % 50 == 0 {
                watchdog.feed(now);
            }
        });
        assert_eq!(sends_for_a_while[..4], [60, 180, 1060, 1180]);
        let comes_back = resets(60, |second, watchdog, now| {
            if second == 62 {
                watchdog.restart(now);
            }
        });
        assert_eq!(comes_back[..2], [60, 182]);
    }

    #[test]
    fn the_pulse_holds_the_chip_in_reset_and_never_asks_for_the_bootloader() {
        // Linux raises both lines when it opens a port, and a pulse leaves both low.
        for before in [TIOCM_DTR | TIOCM_RTS, 0] {
            let (lines, held) = (Cell::new(before), Cell::new(None));
            let set = |line: c_int, is_on| {
                lines.set(if is_on { lines.get() | line } else { lines.get() & !line });
                assert_ne!(lines.get(), TIOCM_DTR);
                Ok(())
            };
            pulse(set, || held.set(Some(lines.get()))).unwrap();
            assert_eq!((held.get(), lines.get()), (Some(TIOCM_RTS), 0));
        }
    }
}
