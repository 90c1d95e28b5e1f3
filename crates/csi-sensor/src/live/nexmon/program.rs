//! Runs the programs that set a radio up.

use std::{
    ffi::OsStr,
    io::{self, Read},
    process::{Command, Stdio},
    sync::mpsc,
    thread,
    time::Duration,
};

use crate::live::RadioError;

/// A program may wait for ever for the firmware.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const CRASHED: &str = "the firmware may have crashed, so reload brcmfmac or reboot";
const MAX_OUTPUT_BYTES: u64 = 64 << 10;
/// The most of a program's output that an error repeats. Errors travel to the device, in a small message.
const MAX_QUOTED_CHARS: usize = 200;

pub(super) const IP: Program<&str> = Program {
    path: "ip",
    if_missing: "install iproute2",
    if_failed: "set the WiFi country with raspi-config or run `rfkill unblock wifi`, and run the sensor as root \
        or with CAP_NET_ADMIN",
};
pub(super) const IW: Program<&str> = Program {
    path: "iw",
    if_missing: "install iw, and put /usr/sbin on the PATH",
    if_failed: "load Nexmon's patched brcmfmac, or give --driver stock",
};

pub(super) struct Program<P> {
    pub(super) path: P,
    pub(super) if_missing: &'static str,
    pub(super) if_failed: &'static str,
}

/// A program that ran to its end.
pub(super) struct Finished {
    command: String,
    pub(super) succeeded: bool,
    /// Standard output and standard error together.
    pub(super) output: String,
}

impl Finished {
    pub(super) fn into_error(self, remedy: &'static str) -> RadioError {
        let words = self.output.split_whitespace().collect::<Vec<_>>().join(" ");
        let output = words.chars().filter(|char| !char.is_control()).take(MAX_QUOTED_CHARS).collect();
        RadioError::Command { command: self.command, output, remedy }
    }
}

impl<P: AsRef<OsStr>> Program<P> {
    /// Runs a program whose exit status can be trusted.
    pub(super) fn run(&self, args: &[&str]) -> Result<(), RadioError> {
        let finished = self.finish(args)?;
        if finished.succeeded { Ok(()) } else { Err(finished.into_error(self.if_failed)) }
    }

    pub(super) fn finish(&self, args: &[&str]) -> Result<Finished, RadioError> {
        let program = self.path.as_ref().to_string_lossy().into_owned();
        let command = format!("{program} {}", args.join(" "));
        match execute(self.path.as_ref(), args) {
            Ok(Some((succeeded, output))) => Ok(Finished { command, succeeded, output }),
            Ok(None) => Err(RadioError::Hung { command, remedy: CRASHED }),
            Err(cause) => Err(RadioError::NoProgram { program, cause, remedy: self.if_missing }),
        }
    }
}

/// Whether the program succeeded and what it printed, or `None` if it ran out of time.
fn execute(program: &OsStr, args: &[&str]) -> io::Result<Option<(bool, String)>> {
    let (reader, writer) = io::pipe()?;
    let (sender, printed) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let mut bytes = Vec::new();
        let read = reader.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes);
        sender.send(read.map(|_| String::from_utf8_lossy(&bytes).into_owned()))
    })?;
    let mut child = Command::new(program)
        .args(args)
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()?;
    let Ok(output) = printed.recv_timeout(TIME_LIMIT) else {
        child.kill()?;
        // A process that is stuck in the driver outlives the signal, and must not hold up the sensor.
        thread::Builder::new().spawn(move || child.wait())?;
        return Ok(None);
    };
    Ok(Some((child.wait()?.success(), output?)))
}
