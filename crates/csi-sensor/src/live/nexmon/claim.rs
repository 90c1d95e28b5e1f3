//! Keeps a second `cba-sensor` from retuning a radio that one is using.

use std::{
    io::ErrorKind,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use crate::live::RadioError;

/// An abstract socket's name. It needs no folder, has the scope of the interface's name, and ends with its process.
pub(super) struct Claim {
    _socket: Option<UnixDatagram>,
}

impl Claim {
    pub(super) fn on(interface: &str) -> Result<Self, RadioError> {
        let name = SocketAddr::from_abstract_name(format!("cba-sensor/{interface}"));
        match name.and_then(|name| UnixDatagram::bind_addr(&name)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => Err(RadioError::InUse(interface.into())),
            // A sandbox that forbids such sockets is no reason to go without the radio.
            socket => Ok(Self { _socket: socket.ok() }),
        }
    }
}
