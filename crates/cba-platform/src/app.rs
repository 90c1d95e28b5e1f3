//! A trusted application as its TEE calls it.

use alloc::vec::Vec;

use cba_proto::tee::Code;
use zeroize::Zeroizing;

/// The longest input memref. A longer one gets BAD_PARAMETERS before it is copied.
pub const MAX_INPUT_LEN: usize = cba_proto::tee::MAX_SECRET_LEN + cba_proto::tee::SEAL_OVERHEAD;

/// The logic of a trusted application. Each instance of it runs one call at a time.
pub trait TrustedApp {
    /// What it keeps for each session.
    type Session;

    /// Admits or refuses a caller.
    fn open(&mut self, caller: Caller) -> Result<Self::Session, Code>;
    /// Runs a command.
    fn invoke(&mut self, session: &mut Self::Session, command: u32, params: &mut Params) -> Result<(), Code>;
    /// Ends a session.
    fn close(&mut self, session: Self::Session);
}

/// Who opens a session, as the TEE itself says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// The trusted application with [`cba_proto::tee::UUID`].
    CbaTa,
    /// The normal world, or any other trusted application.
    Other,
}

/// A command's parameters, in the TA's own memory.
///
/// The glue copies each input out of shared memory once, before the command sees it, and copies
/// the outputs back afterwards. In-out parameters get BAD_PARAMETERS, as no command takes one.
pub type Params = [Param; 4];

/// One parameter. Values travel in `.a`.
#[derive(Debug, Default)]
pub enum Param {
    /// Unused.
    #[default]
    None,
    /// A number from the caller.
    ValueIn(u32),
    /// A number for the caller.
    ValueOut(u32),
    /// Bytes from the caller.
    Input(Zeroizing<Vec<u8>>),
    /// Room for bytes for the caller.
    Output(Output),
}

impl Param {
    /// An input memref with a copy of `bytes`.
    pub fn input(bytes: &[u8]) -> Self {
        Self::Input(Zeroizing::new(bytes.into()))
    }

    /// An output memref of `capacity` bytes.
    pub fn output(capacity: usize) -> Self {
        Self::Output(Output { capacity, bytes: Zeroizing::default(), needed: None })
    }

    /// What was written to an output memref. Empty for any other parameter.
    pub fn written(&self) -> &[u8] {
        match self {
            Self::Output(output) => &output.bytes,
            _ => &[],
        }
    }
}

/// An output memref, which may hold a secret. It takes memory only for what is written, whatever size the caller claims.
#[derive(Debug)]
pub struct Output {
    capacity: usize,
    bytes: Zeroizing<Vec<u8>>,
    needed: Option<usize>,
}

impl Output {
    /// The size of the caller's buffer.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Gives SHORT_BUFFER, and reports `len` to the caller, unless so many bytes fit.
    pub fn require(&mut self, len: usize) -> Result<(), Code> {
        self.needed = Some(len).filter(|&len| len > self.capacity);
        self.needed.map_or(Ok(()), |_| Err(Code::SHORT_BUFFER))
    }

    /// Sets the content, which becomes the memref's size.
    pub fn set(&mut self, bytes: Vec<u8>) -> Result<(), Code> {
        self.require(bytes.len())?;
        self.bytes = bytes.into();
        Ok(())
    }

    /// The size to report with SHORT_BUFFER.
    pub fn needed(&self) -> Option<usize> {
        self.needed
    }
}
