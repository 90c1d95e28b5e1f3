//! A device's connection to the server.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
    sync::Arc,
    time::Duration,
};

use cba_proto::{PublicKey, server::Reply, wire};
pub(crate) use cba_testkit::tls::provider as tls_provider;
use rustls::{ClientConfig, ClientConnection, StreamOwned, client::Resumption, pki_types::PrivateKeyDer};

/// The keys that a client pins, and the certificate that it shows.
#[derive(Clone)]
pub(crate) struct Identity(pub(crate) Arc<ClientConfig>);

impl Identity {
    /// The key need not be the certificate's.
    pub(crate) fn new(pinned: &[PublicKey], certificate: Option<(&[u8], &rcgen::KeyPair)>) -> Self {
        let (provider, builder) = (tls_provider(), cba_testkit::tls::pinning(pinned));
        let mut config = match certificate {
            Some((der, key)) => {
                let key =
                    provider.key_provider.load_private_key(PrivateKeyDer::Pkcs8(key.serialize_der().into()));
                let certified = rustls::sign::CertifiedKey::new(vec![der.to_vec().into()], key.unwrap());
                builder.with_client_cert_resolver(Arc::new(rustls::sign::SingleCertAndKey::from(certified)))
            }
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Self(config.into())
    }

    pub(crate) fn connect(&self, address: SocketAddr) -> io::Result<Client> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_mins(2)))?;
        let connection =
            ClientConnection::new(self.0.clone(), address.ip().into()).map_err(io::Error::other)?;
        Ok(Client(StreamOwned::new(connection, socket)))
    }
}

pub(crate) struct Client(pub(crate) StreamOwned<ClientConnection, TcpStream>);

impl Client {
    pub(crate) fn send(&mut self, message: &impl serde::Serialize) -> io::Result<()> {
        self.send_bytes(&wire::frame(message).unwrap())
    }

    pub(crate) fn send_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes)?;
        self.0.flush()
    }

    pub(crate) fn receive(&mut self) -> io::Result<Reply> {
        let mut prefix = [0; 4];
        self.0.read_exact(&mut prefix)?;
        let mut message = vec![0; wire::announced_len(prefix, wire::MAX_CONTROL_LEN).unwrap()];
        self.0.read_exact(&mut message)?;
        Ok(wire::decode(&message).unwrap())
    }
}
