//! What the client needs from a TEE.

use cba_proto::tee::Code;

/// A session with the trusted application.
pub(crate) trait Backend {
    /// Runs a command with at most three input memrefs and then, if `output_len` is not 0, one output memref.
    fn invoke(&mut self, command: u32, inputs: &[&[u8]], output_len: usize) -> Result<Vec<u8>, Code>;
}
