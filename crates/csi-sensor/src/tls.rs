//! TLS 1.3 for the bridge, and messages over it with a deadline.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::TcpStream,
    sync::Arc,
    time::{Duration, Instant},
};

use cba_proto::{
    pairing::Holder,
    sensor::{Fault, Reply, Request, VERSION},
    wire::{self, MAX_CONTROL_LEN, Secret, WireError},
};
use rcgen::{CertificateParams, DnType, KeyPair};
use rustls::{
    ServerConfig, ServerConnection, StreamOwned, pki_types::PrivatePkcs8KeyDer,
    server::NoServerSessionStorage,
};
use zeroize::Zeroizing;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("cannot make a certificate for the sensor's key: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("cannot use the sensor's key for TLS: {0}")]
    Key(#[from] rustls::Error),
}

/// The bridge pins the key and reads nothing else in the certificate, so it is made anew at each start.
pub(crate) fn config(key: &KeyPair) -> Result<Arc<ServerConfig>, TlsError> {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "cba-sensor");
    let certificate = params.self_signed(key)?;
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, which the bridge does not offer")]
    let provider = rustls::crypto::ring::default_provider();
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    config.send_tls13_tickets = 0;
    config.session_storage = Arc::new(NoServerSessionStorage {});
    Ok(Arc::new(config))
}

/// One connection's messages.
pub(crate) struct Channel(StreamOwned<ServerConnection, Timed>);

impl Channel {
    pub(crate) fn new(socket: Arc<TcpStream>, config: Arc<ServerConfig>) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        let tls = ServerConnection::new(config).map_err(io::Error::other)?;
        Ok(Self(StreamOwned::new(tls, Timed { socket, deadline: Instant::now() })))
    }

    /// Shakes hands, and gives who the first request says that it is from, with the credential.
    pub(crate) fn greeting(&mut self, within: Duration) -> io::Result<Result<(Holder, Secret), Fault>> {
        let bytes = self.message(within)?;
        // The rest of another version's greeting may have any form.
        if matches!(bytes[..], [0, version, ..] if version != VERSION) {
            return Ok(Err(Fault::Version(VERSION)));
        }
        Ok(match wire::decode(&bytes).map_err(invalid)? {
            Request::Hello { holder, credential, .. } => Ok((holder, credential)),
            _ => Err(Fault::OutOfTurn),
        })
    }

    pub(crate) fn receive(&mut self, within: Duration) -> io::Result<Request> {
        wire::decode(&self.message(within)?).map_err(invalid)
    }

    fn message(&mut self, within: Duration) -> io::Result<Zeroizing<Vec<u8>>> {
        self.0.sock.deadline = Instant::now() + within;
        let mut prefix = [0; 4];
        self.0.read_exact(&mut prefix)?;
        let mut bytes =
            Zeroizing::new(vec![0; wire::announced_len(prefix, MAX_CONTROL_LEN).map_err(invalid)?]);
        self.0.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn send(&mut self, reply: &Reply, within: Duration) -> io::Result<()> {
        self.0.sock.deadline = Instant::now() + within;
        self.0.write_all(&wire::frame(reply).map_err(io::Error::other)?)?;
        self.0.flush()
    }

    pub(crate) fn close(mut self) {
        self.0.conn.send_close_notify();
        // The peer may have gone already.
        let _ = self.0.conn.write_tls(&mut self.0.sock);
    }
}

fn invalid(error: WireError) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, error)
}

/// A socket with a deadline for a whole exchange. A time-out for each read would let a peer drip bytes for ever.
struct Timed {
    socket: Arc<TcpStream>,
    deadline: Instant,
}

impl Timed {
    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(Some(left)) }
    }
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.time_left()?)?;
        (&*self.socket).read(buffer)
    }
}

impl Write for Timed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[io::IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[io::IoSlice<'_>]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.time_left()?)?;
        (&*self.socket).write_vectored(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
