//! What the client needs from a TEE.

use std::path::PathBuf;

use cba_proto::tee::Code;
use cba_tpm::Tpm;

/// Where the trusted application runs.
#[derive(Clone)]
pub(crate) enum Tee {
    Optee,
    /// In this process, with its storage in a folder.
    Soft(PathBuf, Option<Tpm>),
}

/// A session with the trusted application.
pub(crate) trait Backend {
    /// Runs a command with at most three input memrefs and then, if `output_len` is not 0, one output memref.
    fn invoke(&mut self, command: u32, inputs: &[&[u8]], output_len: usize) -> Result<Vec<u8>, Code>;
}
