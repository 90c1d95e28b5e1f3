//! GlobalPlatform TCP sockets, which tee-supplicant carries.

use cba_proto::wire::Address;
use optee_utee::{
    ErrorKind,
    net::{Setup, SocketError, TcpStream, UdpSocket},
    raw,
};

use super::Optee;
use crate::{NetError, Platform, Socket};

/// The longest time-out that is not "for ever".
const MAX_TIMEOUT: u32 = raw::TEE_TIMEOUT_INFINITE - 1;

// OP-TEE would read the padding after a shorter enum, which the compiler's own 32-bit targets have.
const _: () = assert!(size_of::<raw::TEE_ipSocket_ipVersion>() == size_of::<u32>());

/// A TCP connection.
pub struct Tcp(TcpStream);

impl Tcp {
    /// The interface has no time-out here: Linux's `net.ipv4.tcp_syn_retries` sets it.
    pub(super) fn connect(address: &Address) -> Result<Self, NetError> {
        Self::connect_by(Setup::new_v4, address).or_else(|v4| {
            if Optee.is_cancelled() {
                return Err(NetError::Cancelled);
            }
            // The failure that says most is that of the family which got furthest.
            Self::connect_by(Setup::new_v6, address).map_err(|v6| match (v4, v6) {
                (NetError::UnknownHost | NetError::Unreachable, v6) if v6 != NetError::UnknownHost => v6,
                _ => v4,
            })
        })
    }

    fn connect_by(
        family: fn(&str, u16) -> optee_utee::Result<Setup>,
        address: &Address,
    ) -> Result<Self, NetError> {
        let setup = || family(address.host(), address.port()).map_err(|_| NetError::UnknownHost);
        match TcpStream::open(setup()?) {
            Ok(stream) => Ok(Self(stream)),
            // The supplicant gives one code for all but a time-out. A UDP socket sends nothing as it
            // opens, and opens only if there is a route.
            Err(SocketError::Tee(ErrorKind::Communication)) if UdpSocket::open(setup()?).is_ok() => {
                Err(NetError::RefusedOrDown)
            }
            Err(SocketError::Timeout) => Err(NetError::Timeout),
            Err(SocketError::Hostname | SocketError::ErrorProtocol(_)) => Err(NetError::UnknownHost),
            Err(_) => Err(NetError::Unreachable),
        }
    }
}

impl Socket for Tcp {
    fn send(&mut self, bytes: &[u8], timeout_millis: u32) -> Result<usize, NetError> {
        self.0.set_send_timeout_in_milli(timeout_millis.min(MAX_TIMEOUT));
        transferred(self.0.send(bytes), bytes.len())
    }

    fn receive(&mut self, bytes: &mut [u8], timeout_millis: u32) -> Result<usize, NetError> {
        self.0.set_recv_timeout_in_milli(timeout_millis.min(MAX_TIMEOUT));
        transferred(self.0.recv(bytes), bytes.len())
    }
}

/// The count comes from the normal world, which may claim more than the buffer holds.
fn transferred(result: Result<usize, SocketError>, capacity: usize) -> Result<usize, NetError> {
    match result {
        Ok(count) if count <= capacity => Ok(count),
        Err(SocketError::Timeout) => Err(NetError::Timeout),
        _ => Err(NetError::Closed),
    }
}
