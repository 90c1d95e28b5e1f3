//! What CBA's commands share: users' text files, private files and manuals.
//!
//! This crate is internal to CBA: its interface may change in any release.

mod manual;
mod private;
mod text;

pub use manual::write_manual;
pub use private::{create_private_dir, write_private};
pub use text::{TextError, read_text};

/// Exit status for a refusal.
pub const EXIT_REFUSED: u8 = 1;
/// Exit status for bad usage or input.
pub const EXIT_BAD_INPUT: u8 = 2;
/// Exit status for work that was queued, a peer that cannot be reached, or another cause that may pass.
pub const EXIT_TRY_LATER: u8 = 75;

/// The exit status for a failed file operation: whether it may pass with no change to the settings.
pub fn exit_status_of(error: &std::io::Error) -> u8 {
    use std::io::ErrorKind::{
        Interrupted, OutOfMemory, QuotaExceeded, ResourceBusy, StaleNetworkFileHandle, StorageFull, TimedOut,
        WouldBlock,
    };
    /// EIO, ENFILE and EMFILE, which have no kind. Every Unix gives them these numbers.
    const WITHOUT_KIND: [i32; 3] = [5, 23, 24];
    match (error.kind(), error.raw_os_error()) {
        (StorageFull | QuotaExceeded | OutOfMemory | ResourceBusy, _) => EXIT_TRY_LATER,
        (Interrupted | StaleNetworkFileHandle | TimedOut | WouldBlock, _) => EXIT_TRY_LATER,
        (_, Some(number)) if cfg!(unix) && WITHOUT_KIND.contains(&number) => EXIT_TRY_LATER,
        _ => EXIT_BAD_INPUT,
    }
}

/// The same for a port. It may be taken for now, and at boot the address or its name may be on its way.
pub fn exit_status_of_listening(error: &std::io::Error) -> u8 {
    use std::io::ErrorKind::{InvalidInput, PermissionDenied};
    if matches!(error.kind(), InvalidInput | PermissionDenied) { EXIT_BAD_INPUT } else { EXIT_TRY_LATER }
}

/// Writes a line to standard error in one piece. Unlike `eprintln!`, it survives a reader that has gone.
pub fn tell(line: impl std::fmt::Display) {
    let _ = std::io::Write::write_all(&mut std::io::stderr(), format!("{line}\n").as_bytes());
}

/// Writes a result to standard output. A reader that has gone, such as `head`, is no error.
pub fn print(text: &str) -> std::io::Result<()> {
    use std::io::{ErrorKind, Write};
    let mut out = std::io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}
