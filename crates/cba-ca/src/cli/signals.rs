//! Ends a command cleanly. A program that dies inside a call to OP-TEE can take tee-supplicant with it.

use std::{
    fs, panic, process,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError, Sender},
    },
    thread,
    time::Duration,
};

use cba_cli::{EXIT_TRY_LATER, tell};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM},
    iterator::{Handle, Signals},
};

use super::error::Error;
use crate::cancel::Cancellation;

const REPEAT: Duration = Duration::from_millis(100);
/// Longer than a connect by each of IPv4 and IPv6, which cannot be cancelled.
const CANCEL_PATIENCE: Duration = Duration::from_secs(20);

/// Runs `work` to its end, and cancels its calls if a signal comes. Gives that signal too.
pub(super) fn cancelling<T: Send>(
    work: impl FnOnce(&Arc<Cancellation>) -> T + Send,
) -> Result<(T, Option<i32>), Error> {
    let wanted = [SIGINT, SIGTERM, SIGQUIT].into_iter().chain((!ignores_hangups()).then_some(SIGHUP));
    let mut signals = Signals::new(wanted).map_err(Error::Signals)?;
    let (cancellation, listening) = (Arc::default(), Listening(signals.handle()));
    // Linux gives a signal to the main thread, which could not handle it from inside a call.
    thread::scope(|scope| {
        let worker = thread::Builder::new().spawn_scoped(scope, || {
            let _until_the_end = listening;
            work(&cancellation)
        });
        let worker = worker.map_err(Error::Signals)?;
        let signal = signals.forever().next();
        let _watchdog = signal.and_then(|_| Watchdog::start(CANCEL_PATIENCE).ok());
        while signal.is_some() && !worker.is_finished() {
            cancellation.request();
            thread::sleep(REPEAT);
        }
        Ok((worker.join().unwrap_or_else(|payload| panic::resume_unwind(payload)), signal))
    })
}

/// Ends the program unless it is dropped in time. A call that tee-supplicant has died under never
/// returns, and Linux admits no new supplicant until the caller is gone.
pub(super) struct Watchdog {
    _alive: Sender<()>,
}

impl Watchdog {
    pub(super) fn start(patience: Duration) -> Result<Self, Error> {
        let (alive, dropped) = mpsc::channel();
        let watch = move || {
            if dropped.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
                tell("cba: a call to the TEE does not end; check that tee-supplicant is running");
                process::exit(EXIT_TRY_LATER.into());
            }
        };
        thread::Builder::new().spawn(watch).map_err(Error::Signals)?;
        Ok(Self { _alive: alive })
    }
}

struct Listening(Handle);

impl Drop for Listening {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// As under `nohup`.
fn ignores_hangups() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u128::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_none_or(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}
