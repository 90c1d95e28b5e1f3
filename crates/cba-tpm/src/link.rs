//! Commands and their responses, over a TPM's device or swtpm's socket. The bytes are those of the TPM 2.0 Library, part 3.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    os::{
        fd::OwnedFd,
        unix::{fs::FileTypeExt, net::UnixStream},
    },
    path::{Path, PathBuf},
    time::Duration,
};

use cba_proto::tpm::sized;
use zeroize::Zeroizing;

/// In place of a session: the empty password.
pub(crate) const PASSWORD: u32 = 0x4000_0009;
const FLUSH_CONTEXT: u32 = 0x165;
const HEADER_LEN: usize = 10;
const MAX_RESPONSE_LEN: usize = 4096;
/// It has yielded, is testing itself, or asks for a retry.
const LATER: [u32; 3] = [0x908, 0x90a, 0x922];
const SOCKET_TIMEOUT: Duration = Duration::from_mins(1);

/// Why a TPM did not do its part.
#[derive(Debug, thiserror::Error)]
pub enum TpmError {
    /// It cannot be opened, or has stopped answering.
    #[error("the TPM at {0} cannot be used: {1}; check CBA_TPM, and run this as root or in the group tss")]
    Unreachable(PathBuf, io::Error),
    /// A command, and its response code.
    #[error(
        "the TPM refused the command {0:#x} with {1:#x}, which tpm2_rc_decode explains; its hierarchies must have no password"
    )]
    Refused(u32, u32),
    /// Its response is not what the standard says.
    #[error("the TPM's answer cannot be read; check that it is of version 2.0")]
    Malformed,
}

/// What is left to read of a response.
pub(crate) struct Response(Zeroizing<Vec<u8>>, usize);

impl Response {
    pub(crate) fn take(&mut self, len: usize) -> Result<&[u8], TpmError> {
        self.1 += len;
        self.0.get(self.1 - len..self.1).ok_or(TpmError::Malformed)
    }

    pub(crate) fn sized(&mut self) -> Result<&[u8], TpmError> {
        let len = self.number(2)?;
        self.take(len as usize)
    }

    fn number(&mut self, len: usize) -> Result<u32, TpmError> {
        Ok(self.take(len)?.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }
}

/// It flushes what it has loaded when it is dropped, since a socket has no resource manager.
pub(crate) struct Link {
    path: PathBuf,
    file: File,
    loaded: Vec<u32>,
}

impl Link {
    pub(crate) fn open(path: &Path) -> Result<Self, TpmError> {
        let open = || match fs::metadata(path)?.file_type() {
            kind if kind.is_char_device() => File::options().read(true).write(true).open(path),
            _ => {
                let socket = UnixStream::connect(path)?;
                socket.set_read_timeout(Some(SOCKET_TIMEOUT)).map(|()| OwnedFd::from(socket).into())
            }
        };
        let file = open().map_err(|error| TpmError::Unreachable(path.into(), error))?;
        Ok(Self { path: path.into(), file, loaded: Vec::new() })
    }

    /// Gives the response's parameters. `sessions` authorise the first of the handles.
    pub(crate) fn run(
        &mut self,
        code: u32,
        handles: &[u32],
        sessions: &[u32],
        parameters: &[&[u8]],
    ) -> Result<Response, TpmError> {
        let mut response = self.exchange(code, handles, sessions, parameters)?;
        response.take(if sessions.is_empty() { 0 } else { 4 })?;
        Ok(response)
    }

    /// The same for a command that gives a handle.
    pub(crate) fn load(
        &mut self,
        code: u32,
        handles: &[u32],
        sessions: &[u32],
        parameters: &[&[u8]],
    ) -> Result<(u32, Response), TpmError> {
        let mut response = self.exchange(code, handles, sessions, parameters)?;
        let handle = response.number(4)?;
        self.loaded.push(handle);
        response.take(if sessions.is_empty() { 0 } else { 4 })?;
        Ok((handle, response))
    }

    fn exchange(
        &mut self,
        code: u32,
        handles: &[u32],
        sessions: &[u32],
        parameters: &[&[u8]],
    ) -> Result<Response, TpmError> {
        let mut body = Vec::from_iter([code].iter().chain(handles).flat_map(|number| number.to_be_bytes()));
        // No nonce, the session goes on, and no password.
        let authorisations = sessions
            .iter()
            .flat_map(|session| [&session.to_be_bytes()[..], &sized(&[]), &[1], &sized(&[])].concat());
        let authorisations = Vec::from_iter(authorisations);
        if !sessions.is_empty() {
            body.extend((authorisations.len() as u32).to_be_bytes().into_iter().chain(authorisations));
        }
        body.extend(parameters.concat());
        let tag = [0x80, if sessions.is_empty() { 1 } else { 2 }];
        let command = [&tag[..], &(body.len() as u32 + 6).to_be_bytes(), &body].concat();
        let mut tries = 0..50;
        loop {
            let bytes =
                self.transfer(&command).map_err(|error| TpmError::Unreachable(self.path.clone(), error))?;
            let mut response = Response(bytes, 6);
            match response.number(4)? {
                0 => return Ok(response),
                status if LATER.contains(&status) && tries.next().is_some() => {
                    std::thread::sleep(Duration::from_millis(100))
                }
                status => return Err(TpmError::Refused(code, status)),
            }
        }
    }

    /// A device gives a response whole, and a socket may not.
    fn transfer(&mut self, command: &[u8]) -> io::Result<Zeroizing<Vec<u8>>> {
        self.file.write_all(command)?;
        let (mut bytes, mut len) = (Zeroizing::new(vec![0; MAX_RESPONSE_LEN]), 0);
        while len < HEADER_LEN.max(u32::from_be_bytes([bytes[2], bytes[3], bytes[4], bytes[5]]) as usize) {
            match self.file.read(&mut bytes[len..]) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(more) => len += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(len);
        Ok(bytes)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        for handle in std::mem::take(&mut self.loaded) {
            let _ = self.exchange(FLUSH_CONTEXT, &[handle], &[], &[]);
        }
    }
}
