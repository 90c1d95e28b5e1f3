//! Stand-ins for each party to an attested registration. They work on loopback only.

mod attester;
mod impostor;
mod recorder;

use std::{
    io::{self, Read, Write},
    net::TcpStream,
    time::Duration,
};

pub use attester::Attester;
use cba_proto::{
    PublicKey, Signature,
    invite::{Invite, Signed},
    text::Block,
    wire,
};
pub use impostor::register;
pub use recorder::{Recorded, Recorder};
use ring::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair},
};
use serde::{Serialize, de::DeserializeOwned};

/// Enough for a TA in an emulator on a loaded host.
const PATIENCE: Duration = Duration::from_mins(5);

/// The operator key that signed it, and its content.
fn open_invite(text: &str) -> io::Result<(PublicKey, Invite)> {
    Signed::<Invite>::from_text(text).map_err(io::Error::other)?.open().map_err(io::Error::other)
}

fn sign(pkcs8: &[u8], message: &[u8]) -> Option<Signature> {
    let random = SystemRandom::new();
    let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8, &random).ok()?;
    Some(Signature::from_bytes(pair.sign(&random, message).ok()?.as_ref().try_into().ok()?))
}

fn patient(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE)).map(|()| socket)
}

fn send(stream: &mut impl Write, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&wire::frame(message).map_err(io::Error::other)?)?;
    stream.flush()
}

fn receive<T: DeserializeOwned>(stream: &mut impl Read) -> io::Result<T> {
    let mut prefix = [0; 4];
    stream.read_exact(&mut prefix)?;
    let mut message = vec![0; wire::announced_len(prefix, wire::MAX_CONTROL_LEN).map_err(io::Error::other)?];
    stream.read_exact(&mut message)?;
    wire::decode(&message).map_err(io::Error::other)
}

fn unexpected(message: impl std::fmt::Debug) -> io::Error {
    io::Error::other(format!("{message:?} came out of turn"))
}
