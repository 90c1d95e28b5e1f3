//! Accepts connections and gives each a thread.

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use cba_connections::{ConnectionLimit, CountedConnection, origin};
use cba_proto::{
    pairing::Holder,
    sensor::{Fault, Reply},
    wire::{Address, Secret},
};
use rustls::ServerConfig;

use crate::{
    conversation::Conversation,
    directory::Directory,
    error::Error,
    log::Throttle,
    rounds::RoundQueue,
    tls::{self, Channel},
};

/// Most connections that have not yet shown a credential.
const MAX_STRANGERS: usize = 64;
/// Most connections that have. Each may hold a round of 8 MiB.
const MAX_PAIRED: usize = 16;
/// How long a sensor that was just stopped may take to give up its port.
const RESTART_PATIENCE: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    /// From connecting to showing a credential. An emulated secure world on a busy host needs seconds.
    pub(crate) handshake: Duration,
    /// Between a paired bridge's requests, and for it to take a reply.
    pub(crate) idle: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self { handshake: Duration::from_secs(30), idle: Duration::from_secs(600) }
    }
}

/// The standard library sets `SO_REUSEADDR`, so an earlier run's closing connections are no obstacle.
pub(crate) fn bind(address: &Address) -> Result<TcpListener, Error> {
    let start = Instant::now();
    loop {
        match TcpListener::bind((address.host(), address.port())) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && start.elapsed() < RESTART_PATIENCE => {
                thread::sleep(RETRY_PAUSE);
            }
            result => return result.map_err(|error| Error::listen(address, error)),
        }
    }
}

pub(crate) struct Server {
    directory: Directory,
    tls: Arc<ServerConfig>,
    timeouts: Timeouts,
    rounds: Mutex<RoundQueue>,
    strangers: ConnectionLimit<IpAddr>,
    /// Counted apart, so that no stranger evicts a bridge.
    paired: ConnectionLimit<()>,
    complaints: Mutex<Throttle>,
    stopped: AtomicBool,
}

impl Server {
    pub(crate) fn new(
        directory: Directory,
        rounds: RoundQueue,
        timeouts: Timeouts,
    ) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            tls: tls::config(&directory.identity()?.key)?,
            directory,
            timeouts,
            rounds: Mutex::new(rounds),
            strangers: ConnectionLimit::new(MAX_STRANGERS, MAX_STRANGERS),
            paired: ConnectionLimit::new(MAX_PAIRED, MAX_PAIRED),
            complaints: Mutex::default(),
            stopped: AtomicBool::new(false),
        }))
    }

    /// Serves until the first connection after [`stop`](Self::stop).
    pub(crate) fn run(self: &Arc<Self>, listener: &TcpListener) {
        while !self.stopped.load(Ordering::SeqCst) {
            if let Err(error) = listener.accept().and_then(|(socket, peer)| self.admit(socket, peer)) {
                // Descriptors or threads have run out, and will come back.
                lock(&self.complaints).log(format_args!("cannot take a connection: {error}"));
                thread::sleep(RETRY_PAUSE);
            }
        }
        self.strangers.evict_all();
        self.paired.evict_all();
    }

    pub(crate) fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
    }

    pub(crate) fn replace_source(&self, rounds: RoundQueue) {
        *lock(&self.rounds) = rounds;
    }

    fn admit(self: &Arc<Self>, socket: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let (server, socket) = (Arc::clone(self), Arc::new(socket));
        let stranger = self.strangers.admit(origin(peer.ip()), hang_up(&socket));
        let serve = move || {
            if let Err(error) = server.serve(&socket, stranger) {
                server.complain(peer, &error);
            }
        };
        thread::Builder::new().spawn(serve).map(drop)
    }

    fn serve(&self, socket: &Arc<TcpStream>, mut counted: CountedConnection) -> io::Result<()> {
        let (arrival, handshake) = (Instant::now(), self.timeouts.handshake);
        socket.set_read_timeout(Some(handshake))?;
        socket.peek(&mut [0])?;
        counted.mark_active();

        let mut channel = Channel::new(Arc::clone(socket), Arc::clone(&self.tls))?;
        let fault = match channel.greeting(handshake.saturating_sub(arrival.elapsed()))? {
            Ok(shown) => self.converse(&mut channel, socket, &shown, &mut counted)?,
            Err(fault) => fault,
        };
        channel.send(&Reply::Refused(fault.clone()), handshake)?;
        channel.close();
        Err(io::Error::new(ErrorKind::PermissionDenied, format!("the sensor {fault}")))
    }

    /// Answers requests for as long as the credential is good, and returns why it is not.
    fn converse(
        &self,
        channel: &mut Channel,
        socket: &Arc<TcpStream>,
        (holder, credential): &(Holder, Secret),
        counted: &mut CountedConnection,
    ) -> io::Result<Fault> {
        let mut conversation = Conversation::default();
        let mut request = None;
        loop {
            // Checked for every request, so that a new pairing or a revocation also ends open connections.
            match self.directory.admit(holder, credential) {
                Ok(Ok(())) => {
                    if request.is_none() {
                        *counted = self.paired.admit((), hang_up(socket));
                    }
                    counted.mark_active();
                }
                Ok(Err(fault)) => return Ok(fault),
                Err(error) => {
                    lock(&self.complaints).log(error);
                    return Ok(Fault::Capture("its folder is unreadable; run `cba-sensor doctor`".into()));
                }
            }
            let rounds = lock(&self.rounds).clone();
            let reply = request
                .map_or(Reply::Welcome, |(request, arrival)| conversation.answer(request, arrival, &rounds));
            channel.send(&reply, self.timeouts.idle)?;
            request = Some((channel.receive(self.timeouts.idle)?, Instant::now()));
        }
    }

    /// A peer that leaves or falls silent is ordinary. One that is refused or talks nonsense is worth a line.
    fn complain(&self, peer: SocketAddr, error: &io::Error) {
        if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::PermissionDenied) {
            lock(&self.complaints).log(format_args!("closed the connection from {peer}: {error}"));
        }
    }
}

/// What wakes the connection's thread, which then ends.
fn hang_up(socket: &Arc<TcpStream>) -> impl FnOnce() + Send + 'static {
    let socket = Arc::clone(socket);
    move || drop(socket.shutdown(Shutdown::Both))
}

/// No holder leaves its value half changed, so a poisoned lock is still good.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
