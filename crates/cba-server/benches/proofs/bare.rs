//! The yardstick: a rustls server that verifies a client's certificate, sends one byte, and does no more.
//! As ours does, it remembers which certificates it has verified.

use std::{
    collections::HashSet,
    io::Read,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use cba_proto::PublicKey;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa};
use rustls::{
    DigitallySignedStruct, DistinguishedName, Error, RootCertStore, ServerConfig, SignatureScheme,
    client::danger::HandshakeSignatureValid,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime},
    server::{
        NoServerSessionStorage, WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    runtime::Runtime,
};
use tokio_rustls::TlsAcceptor;

use crate::kit::{Identity, new_key, tls_provider};

pub(crate) struct Server {
    address: SocketAddr,
    client: Identity,
    _runtime: Runtime,
}

impl Server {
    pub(crate) fn start() -> Self {
        let mut root = CertificateParams::default();
        root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let (root, own_key, client_key) =
            (CertifiedIssuer::self_signed(root, new_key()).unwrap(), new_key(), new_key());
        let [own, client] =
            [&own_key, &client_key].map(|key| CertificateParams::default().signed_by(key, &root).unwrap());

        let (mut roots, provider) = (RootCertStore::empty(), Arc::new(tls_provider()));
        roots.add(root.der().clone()).unwrap();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .unwrap()
            .with_client_cert_verifier(Arc::new(Remembering(verifier.build().unwrap(), Mutex::default())))
            .with_single_cert(vec![own.der().clone()], PrivateKeyDer::Pkcs8(own_key.serialize_der().into()))
            .unwrap();
        (config.send_tls13_tickets, config.session_storage) = (0, Arc::new(NoServerSessionStorage {}));

        let runtime = tokio::runtime::Runtime::new().unwrap();
        let acceptor = TlsAcceptor::from(Arc::new(config));
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let handshake = acceptor.accept(socket);
                tokio::spawn(async {
                    let mut stream = handshake.await?;
                    stream.write_u8(1).await?;
                    stream.flush().await?;
                    stream.read_u8().await
                });
            }
        });
        let pinned = PublicKey::from_sec1(own_key.public_key_raw()).unwrap();
        Self {
            address,
            client: Identity::new(&[pinned], Some((client.der(), &client_key))),
            _runtime: runtime,
        }
    }

    /// The byte shows that the server has finished its half.
    pub(crate) fn handshake(&self) {
        self.client.connect(self.address).unwrap().0.read_exact(&mut [0]).unwrap();
    }
}

#[derive(Debug)]
struct Remembering(Arc<dyn ClientCertVerifier>, Mutex<HashSet<Vec<u8>>>);

impl ClientCertVerifier for Remembering {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if !self.1.lock().unwrap().contains(&leaf[..]) {
            self.0.verify_client_cert(leaf, chain, now)?;
            self.1.lock().unwrap().insert(leaf.to_vec());
        }
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
