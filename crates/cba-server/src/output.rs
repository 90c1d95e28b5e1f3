//! What the commands say.

use std::{
    fmt::Display,
    io::{self, Write},
};

/// Writes a line to standard error in one piece. Unlike `eprintln!`, it survives a closed pipe.
pub(crate) fn tell(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}
