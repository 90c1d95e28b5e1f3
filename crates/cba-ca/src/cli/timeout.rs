//! Ends a command on time, whatever the TEE does.
//!
//! A connect in the secure world cannot be cancelled, and a program that exits inside a call can take
//! tee-supplicant with it. So a second process makes the call. When the first exits, that one cancels it and ends
//! in its own time.

use std::{
    env,
    io::{self, Read, Write},
    process::{Command, Stdio},
    sync::mpsc,
    thread,
    time::Duration,
};

use cba_cli::EXIT_TRY_LATER;
use signal_hook::{consts::SIGTERM, low_level::raise};

use super::error::Error;

/// Runs this command line again with `--supervised`, passes its output on, and gives its exit status.
pub(super) fn supervise(timeout: Duration) -> Result<u8, Error> {
    let mut command = Command::new(env::current_exe().map_err(Error::Supervising)?);
    let mut arguments: Vec<_> = env::args_os().skip(1).collect();
    let end_of_options = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
    arguments.insert(end_of_options, "--supervised".into());
    // It gets none of our streams, whose readers would wait for it.
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut prover = command.spawn().map_err(Error::Supervising)?;
    let (_lifeline, (sender, ended)) = (prover.stdin.take(), mpsc::channel());
    thread::Builder::new()
        .spawn(move || sender.send(prover.wait_with_output()))
        .map_err(Error::Supervising)?;
    let output =
        ended.recv_timeout(timeout).map_err(|_| Error::TimedOut(timeout))?.map_err(Error::Supervising)?;
    let _ = io::stderr().write_all(&output.stderr);
    io::stdout().write_all(&output.stdout)?;
    Ok(output.status.code().and_then(|code| code.try_into().ok()).unwrap_or(EXIT_TRY_LATER))
}

/// Has this process end as on SIGTERM once its supervisor has gone, however that went.
pub(super) fn follow_supervisor() -> Result<(), Error> {
    let follow = || {
        let _ = io::stdin().read_exact(&mut [0]);
        raise(SIGTERM)
    };
    thread::Builder::new().spawn(follow).map(drop).map_err(Error::Signals)
}
