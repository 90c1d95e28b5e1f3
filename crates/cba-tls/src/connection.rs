//! Messages over TLS over a socket of the platform, each call with a deadline.

use alloc::{sync::Arc, vec, vec::Vec};

use cba_platform::{NetError, Platform, Socket};
use cba_proto::wire::{self, Address};
use rustls::{
    ClientConfig,
    client::{Resumption, UnbufferedClientConnection},
    pki_types::{IpAddr, ServerName},
    unbuffered::{ConnectionState, UnbufferedStatus},
};
use serde::{Serialize, de::DeserializeOwned};
use zeroize::{Zeroize, Zeroizing};

use crate::{
    Identity, TlsError, Trust,
    exporter::Exporter,
    provider::{Unused, provider},
};

/// The longest that a handshake, or the sending of one message, may take.
const TIMEOUT_MILLIS: u32 = 10_000;
/// How long a wait goes on after the command was cancelled.
const CANCEL_MILLIS: u32 = 500;
/// How long a poll waits for the peer.
const POLL_MILLIS: u32 = 50;
const MAX_PLAINTEXT_LEN: usize = 16 * 1024;
/// One record of the greatest size, and room for a handshake message that spans records.
const BUFFER_LEN: usize = 20 * 1024;
/// The most that the peer may send ahead of what is being read.
const MAX_UNREAD_LEN: usize = wire::MAX_MESSAGE_LEN + 2 * BUFFER_LEN;

/// A connection to a peer.
pub struct Connection<P: Platform> {
    platform: P,
    address: Address,
    socket: P::Socket,
    tls: UnbufferedClientConnection,
    exporter: Arc<Exporter>,
    /// Records are decrypted in place, so this holds secrets too.
    incoming: Zeroizing<Vec<u8>>,
    incoming_len: usize,
    outgoing: Vec<u8>,
    outgoing_len: usize,
    unread: Zeroizing<Vec<u8>>,
    deadline: u64,
}

/// What the caller of one step wants.
#[derive(Clone, Copy)]
enum Goal<'a> {
    Handshake,
    Write(&'a [u8]),
    Read(usize),
}

impl<P: Platform> Connection<P> {
    /// Connects and shakes hands.
    pub fn open(
        platform: &P,
        address: &Address,
        trust: Trust,
        identity: Option<Identity>,
    ) -> Result<Self, TlsError> {
        let mut connection = Self::begin(platform, address, trust, identity)?;
        connection.allow(TIMEOUT_MILLIS);
        connection.reach(Goal::Handshake)?;
        Ok(connection)
    }

    /// Connects, and leaves the rest to [`Self::poll_handshake`].
    pub fn begin(
        platform: &P,
        address: &Address,
        trust: Trust,
        identity: Option<Identity>,
    ) -> Result<Self, TlsError> {
        let builder = ClientConfig::builder_with_details(Arc::new(provider::<P>()), Arc::new(Unused))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(trust));
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(identity.resolver(platform))),
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        let exporter = Arc::new(Exporter::default());
        config.key_log = exporter.clone();
        // The key names the peer; an IP address here keeps SNI out of the handshake.
        let nameless = ServerName::IpAddress(IpAddr::V4([0; 4].into()));
        Ok(Self {
            platform: platform.clone(),
            address: address.clone(),
            tls: UnbufferedClientConnection::new(Arc::new(config), nameless)?,
            exporter,
            socket: platform.connect(address)?,
            incoming: Zeroizing::new(vec![0; BUFFER_LEN]),
            incoming_len: 0,
            outgoing: vec![0; BUFFER_LEN],
            outgoing_len: 0,
            unread: Zeroizing::default(),
            deadline: 0,
        })
    }

    /// Where it leads.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// What both of its ends know and no other connection has, once the handshake is done.
    pub fn channel_binding(&self) -> [u8; 32] {
        self.exporter.value()
    }

    /// Takes the handshake on for a moment, and says whether it is done. The caller limits the whole.
    pub fn poll_handshake(&mut self) -> Result<bool, TlsError> {
        self.allow(TIMEOUT_MILLIS);
        self.approach(Goal::Handshake, POLL_MILLIS)
    }

    /// Sends one message.
    pub fn send(&mut self, message: &impl Serialize) -> Result<(), TlsError> {
        self.send_framed(&Zeroizing::new(wire::frame(message)?))
    }

    /// Sends messages that [`wire::frame`] has made.
    pub fn send_framed(&mut self, bytes: &[u8]) -> Result<(), TlsError> {
        self.allow(TIMEOUT_MILLIS);
        bytes.chunks(MAX_PLAINTEXT_LEN).try_for_each(|chunk| self.reach(Goal::Write(chunk)))
    }

    /// Receives one message of at most `limit` bytes, all of it within the time.
    pub fn receive<T: DeserializeOwned>(&mut self, limit: usize, timeout_millis: u32) -> Result<T, TlsError> {
        self.allow(timeout_millis);
        loop {
            if let Some(message) = self.next_message(limit, self.next_wait()?)? {
                return Ok(message);
            }
        }
    }

    /// As [`Self::receive`], but it waits only for a moment. The caller limits the whole.
    pub fn poll_receive<T: DeserializeOwned>(&mut self, limit: usize) -> Result<Option<T>, TlsError> {
        self.allow(TIMEOUT_MILLIS);
        self.next_message(limit, POLL_MILLIS)
    }

    fn next_message<T: DeserializeOwned>(&mut self, limit: usize, wait: u32) -> Result<Option<T>, TlsError> {
        if !self.approach(Goal::Read(4), wait)? {
            return Ok(None);
        }
        let end = 4 + wire::announced_len(core::array::from_fn(|i| self.unread[i]), limit)?;
        if !self.approach(Goal::Read(end), wait)? {
            return Ok(None);
        }
        let message = wire::decode(&self.unread[4..end]);
        self.unread[..end].zeroize();
        self.unread.drain(..end);
        Ok(Some(message?))
    }

    fn allow(&mut self, millis: u32) {
        self.deadline = self.platform.millis() + u64::from(millis);
    }

    /// How long to wait for the socket now, if at all.
    fn next_wait(&self) -> Result<u32, NetError> {
        match self.deadline.saturating_sub(self.platform.millis()) {
            _ if self.platform.is_cancelled() => Err(NetError::Cancelled),
            0 => Err(NetError::Timeout),
            left => Ok(left.min(CANCEL_MILLIS.into()) as u32),
        }
    }

    fn reach(&mut self, goal: Goal<'_>) -> Result<(), TlsError> {
        while !self.approach(goal, self.next_wait()?)? {}
        Ok(())
    }

    /// Says whether the goal is reached, or the peer has not sent enough within `wait` milliseconds.
    fn approach(&mut self, goal: Goal<'_>, wait: u32) -> Result<bool, TlsError> {
        let mut pause_at = None;
        let overflow = TlsError::Protocol("it sent too much");
        loop {
            if matches!(goal, Goal::Read(len) if self.unread.len() >= len) {
                return Ok(true);
            }
            let UnbufferedStatus { mut discard, state } =
                self.tls.process_tls_records(&mut self.incoming[..self.incoming_len]);
            let room = &mut self.outgoing[self.outgoing_len..];
            let (mut must_send, mut must_receive, mut reached) = (false, false, false);
            match (state?, goal) {
                (ConnectionState::ReadTraffic(mut traffic), _) => {
                    while let Some(record) = traffic.next_record() {
                        let record = record?;
                        if self.unread.len() + record.payload.len() > MAX_UNREAD_LEN {
                            return Err(overflow);
                        }
                        discard += record.discard;
                        self.unread.extend_from_slice(record.payload);
                    }
                }
                (ConnectionState::EncodeTlsData(mut data), _) => {
                    self.outgoing_len += data.encode(room).map_err(|_| overflow.clone())?;
                }
                (ConnectionState::TransmitTlsData(data), _) => {
                    data.done();
                    must_send = true;
                }
                (ConnectionState::WriteTraffic(_), Goal::Handshake) => reached = true,
                (ConnectionState::WriteTraffic(mut traffic), Goal::Write(bytes)) => {
                    self.outgoing_len += traffic.encrypt(bytes, room).map_err(|_| overflow.clone())?;
                    (must_send, reached) = (true, true);
                }
                (ConnectionState::WriteTraffic(_) | ConnectionState::BlockedHandshake, _) => {
                    must_receive = true
                }
                _ => return Err(NetError::Closed.into()),
            }
            self.incoming.copy_within(discard..self.incoming_len, 0);
            self.incoming_len -= discard;
            if must_send {
                self.flush()?;
            }
            if reached {
                return Ok(true);
            }
            if must_receive {
                if self.incoming_len == BUFFER_LEN {
                    return Err(overflow);
                }
                let now = self.platform.millis();
                let left = pause_at.get_or_insert(now + u64::from(wait)).saturating_sub(now);
                if left == 0 || !self.fill(left as u32)? {
                    return Ok(false);
                }
            }
        }
    }

    fn flush(&mut self) -> Result<(), NetError> {
        let mut sent = 0;
        while sent < self.outgoing_len {
            let timeout = self.next_wait()?;
            let rest = &self.outgoing[sent..self.outgoing_len];
            sent += transferred(self.socket.send(rest, timeout), rest.len())?;
        }
        self.outgoing_len = 0;
        Ok(())
    }

    /// Says whether anything came.
    fn fill(&mut self, timeout: u32) -> Result<bool, NetError> {
        let room = &mut self.incoming[self.incoming_len..];
        let count = transferred(self.socket.receive(room, timeout), room.len())?;
        self.incoming_len += count;
        Ok(count > 0)
    }
}

/// The count, which is 0 after a time-out. The normal world reports it, and may lie.
fn transferred(result: Result<usize, NetError>, most: usize) -> Result<usize, NetError> {
    match result {
        Ok(count) if (1..=most).contains(&count) => Ok(count),
        Ok(_) => Err(NetError::Closed),
        Err(NetError::Timeout) => Ok(0),
        Err(error) => Err(error),
    }
}
