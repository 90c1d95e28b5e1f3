//! One client's connection: its handshake, its framing and its deadlines.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use cba_proto::{
    DeviceName, PublicKey,
    attestation::Binding,
    server::{Der, Refusal, Reply, Update},
    wire,
};
use cba_store::clock;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout, timeout_at},
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tracing::debug;
use zeroize::Zeroizing;

use super::{end::End, eviction::Evictable, replica::Replica};
use crate::keys::{CertificateStatus, Presented};

/// How long to wait for a client to read its last reply.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    pub(super) replica: Arc<Replica>,
    pub(super) peer: SocketAddr,
    pub(super) presented: Option<Arc<Presented>>,
    /// The certificate that replaces the presented one, once there is one.
    pub(super) renewed: Option<Der>,
    /// Goes out before the next reply.
    pub(super) update: Option<Box<Update>>,
    stream: TlsStream<TcpStream>,
    evictable: Evictable,
    is_device: bool,
}

impl Connection {
    /// There is none if the handshake fails, or has not ended by `deadline`.
    pub(super) async fn open(
        replica: Arc<Replica>,
        acceptor: TlsAcceptor,
        socket: TcpStream,
        peer: SocketAddr,
        deadline: Instant,
    ) -> Option<Self> {
        let evictable = Evictable::admit(&replica.strangers, cba_connections::origin(peer.ip()));
        let _ = socket.set_nodelay(true);
        let handshake = tokio::select! {
            handshake = timeout_at(deadline, acceptor.accept(socket)) => handshake.unwrap_or_else(|late| Err(late.into())),
            () = evictable.evicted() => Err(std::io::Error::other("evicted")),
        };
        let failed = |error: &std::io::Error| {
            replica.metrics.failed_handshakes.inc();
            debug!(%peer, %error, "handshake failed");
        };
        let stream = handshake.inspect_err(failed).ok()?;
        let leaf = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let presented = leaf.and_then(|leaf| replica.keyring().read_certificate(leaf)).map(Arc::new);
        Some(Self {
            replica,
            peer,
            presented,
            renewed: None,
            update: None,
            stream,
            evictable,
            is_device: false,
        })
    }

    pub(super) fn is_device(&self) -> bool {
        self.is_device
    }

    /// The name and the key in its certificate, if the fleet's CA has signed that. This needs no database, and permits nothing.
    pub(super) fn certified(&self) -> Option<(DeviceName, PublicKey)> {
        let (presented, lifetime) = (self.presented.as_ref()?, self.replica.config.certificate_lifetime);
        let status = self.replica.keyring().status(presented, lifetime, clock::now());
        (status != CertificateStatus::Lapsed).then_some((presented.contents.name, presented.contents.key))
    }

    pub(super) async fn close(mut self) {
        // Closing with bytes unread resets the connection, which can wipe the last reply at the client.
        let farewell = async {
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream.get_mut().0.take(1 << 20), &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER, farewell).await;
    }

    /// Moves the connection out of the reach of strangers' floods.
    pub(super) fn recognise(&mut self, device: DeviceName) {
        if !self.is_device {
            (self.evictable, self.is_device) = (Evictable::admit(&self.replica.devices, device), true);
        }
    }

    /// Counts it against its invite, so that a stolen one holds few exchanges and evicts no device.
    pub(super) fn recognise_invitee(&mut self, device: DeviceName) {
        (self.evictable, self.is_device) = (Evictable::admit(&self.replica.invitees, device), false);
    }

    /// What both of its ends know, and no other connection has.
    pub(super) fn channel_binding(&self) -> Result<[u8; 32], End> {
        let exported = self.stream.get_ref().1.export_keying_material([0; 32], Binding::EXPORTER_LABEL, None);
        exported.map_err(|error| End::Failed(error.to_string()))
    }

    /// The bytes of the next message.
    pub(super) async fn receive(&mut self, limit: usize, deadline: Instant) -> Result<Vec<u8>, End> {
        let read = async {
            let mut prefix = [0; 4];
            self.stream.read_exact(&mut prefix).await.map_err(|_| End::Gone)?;
            let mut message = vec![0; wire::announced_len(prefix, limit).map_err(|_| Refusal::BadRequest)?];
            self.stream.read_exact(&mut message).await.map_err(|_| End::Gone)?;
            Ok(message)
        };
        tokio::select! {
            biased;
            () = self.evictable.evicted() => Err(if self.replica.admission.is_stopping() { End::Busy } else { End::Gone }),
            // A time-out alone would never fire on a client that always has the next message ready.
            message = timeout_at(deadline, read) => message.ok().filter(|_| Instant::now() < deadline).ok_or(End::Gone)?,
        }
    }

    pub(super) async fn send(&mut self, reply: &Reply) -> Result<(), End> {
        // An update may hold the sensor's secret.
        let frame = |reply: &Reply| {
            wire::frame(reply).map(Zeroizing::new).map_err(|error| End::Failed(error.to_string()))
        };
        let update = self.update.take().map(Reply::Update);
        let messages: Vec<_> = update.iter().chain([reply]).map(frame).collect::<Result<_, _>>()?;
        let write = async {
            for message in &messages {
                self.stream.write_all(message).await?;
            }
            self.stream.flush().await
        };
        tokio::select! {
            biased;
            written = timeout(self.replica.config.idle_timeout, write) => written.ok().and_then(Result::ok).ok_or(End::Gone),
            () = self.evictable.evicted() => Err(End::Gone),
        }
    }
}
