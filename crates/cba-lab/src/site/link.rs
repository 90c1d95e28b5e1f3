//! A loopback port in front of a server or a sensor. The device keeps this one address while the
//! programs behind it change, and tests break it in the ways that a network breaks.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, bail};

/// Below the range from which Linux picks ports, so a link that closes for a while gets its port back.
const PORTS: std::ops::Range<u32> = 20_000..32_000;
/// More connections than Linux keeps waiting for one listener.
const MAX_BACKLOG: usize = 70_000;

/// A challenge is shorter.
const LEAST_FRAME_LEN: usize = 256;

/// What happens to a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Close,
    Reset,
    /// It stays open, and nothing more arrives.
    Silence,
    /// Bytes arrive changed.
    Damage,
    /// The device finds it closed, while the other end waits on until the link is mended.
    Abandon,
}

#[derive(Default)]
struct State {
    target: Option<SocketAddr>,
    /// A fault, and the bytes that each connection carries before it.
    fault: Option<(Fault, u64)>,
    /// How long each transfer of frames to the device takes, and each transfer either way.
    delay: Duration,
    latency: Duration,
    struck: bool,
    carried: u64,
    connections: u32,
    closing: bool,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<State>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Link {
    address: SocketAddr,
    state: Shared,
    acceptor: Option<JoinHandle<()>>,
    /// Holds the port while the link answers no connect.
    clogged: Option<TcpListener>,
}

impl Link {
    /// A link on a free port.
    pub fn new() -> Result<Self> {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        for _ in PORTS {
            let turn =
                std::process::id().wrapping_mul(101).wrapping_add(NEXT.fetch_add(1, Ordering::Relaxed));
            if let Ok(link) = Self::at(u16::try_from(PORTS.start + turn % (PORTS.end - PORTS.start))?) {
                return Ok(link);
            }
        }
        bail!("no loopback port in {PORTS:?} is free")
    }

    pub fn at(port: u16) -> Result<Self> {
        let address = (Ipv4Addr::LOCALHOST, port).into();
        let mut link = Self { address, state: Shared::default(), acceptor: None, clogged: None };
        link.mend()?;
        Ok(link)
    }

    pub fn port(&self) -> u16 {
        self.address.port()
    }

    /// Sends new connections to `target`.
    pub(crate) fn route(&self, target: SocketAddr) {
        self.state.lock().target = Some(target);
    }

    /// All the bytes that it has carried, in both directions.
    pub fn carried(&self) -> u64 {
        self.state.lock().carried
    }

    /// How many connections it has accepted.
    pub fn connections(&self) -> u32 {
        self.state.lock().connections
    }

    /// Makes each connection fail once it has carried `after` bytes.
    pub fn fail(&self, fault: Fault, after: u64) {
        let mut state = self.state.lock();
        (state.fault, state.struck) = (Some((fault, after)), false);
    }

    /// Holds up each transfer both ways, as a long way does.
    pub fn lengthen(&self, latency: Duration) {
        self.state.lock().latency = latency;
    }

    /// Holds up each transfer of frames to the device, so that a replayed recording takes time as a live one does.
    pub fn slow_down(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }

    /// Whether the last fault has hit a connection.
    pub fn struck(&self) -> bool {
        self.state.lock().struck
    }

    /// Closes the port.
    pub fn refuse(&mut self) {
        self.clogged = None;
        if let Some(acceptor) = self.acceptor.take() {
            self.state.lock().closing = true;
            // Only a connection wakes the thread.
            if TcpStream::connect(self.address).is_ok() {
                let _ = acceptor.join();
            }
        }
    }

    /// Leaves connects unanswered, as Linux does while a listener's backlog is full.
    pub fn ignore_connects(&mut self) -> Result<()> {
        self.refuse();
        self.clogged = Some(self.listen()?);
        for _ in 0..MAX_BACKLOG {
            match TcpStream::connect_timeout(&self.address, Duration::from_secs(2)) {
                Err(error) if error.kind() == io::ErrorKind::TimedOut => return Ok(()),
                connected => drop(connected?),
            }
        }
        bail!("the backlog of {} did not fill", self.address)
    }

    /// Ends every fault.
    pub fn mend(&mut self) -> Result<()> {
        self.clogged = None;
        let mut state = self.state.lock();
        (state.fault, state.closing, state.delay, state.latency) = Default::default();
        if self.acceptor.is_none() {
            let (listener, shared) = (self.listen()?, self.state.clone());
            self.acceptor = Some(thread::spawn(move || accept(&listener, &shared)));
        }
        Ok(())
    }

    fn listen(&self) -> Result<TcpListener> {
        TcpListener::bind(self.address).with_context(|| format!("cannot listen on {}", self.address))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.refuse();
    }
}

fn accept(listener: &TcpListener, shared: &Shared) {
    for device in listener.incoming().flatten().take_while(|_| !shared.lock().closing) {
        let shared = shared.clone();
        // An error here ends one connection, which the device then reports.
        thread::spawn(move || carry(&device, &shared));
    }
}

fn carry(device: &TcpStream, shared: &Shared) -> io::Result<()> {
    let (target, fault) = {
        let mut state = shared.lock();
        state.connections += 1;
        (state.target, state.fault)
    };
    let service = TcpStream::connect(target.ok_or(io::ErrorKind::NotConnected)?)?;
    let connection = Connection { shared, fault, carried: AtomicU64::new(0) };
    thread::scope(|scope| {
        scope.spawn(|| connection.pump(&service, device, false));
        let result = connection.pump(device, &service, true);
        service.shutdown(Shutdown::Both).and(result)
    })
}

struct Connection<'a> {
    shared: &'a Shared,
    fault: Option<(Fault, u64)>,
    carried: AtomicU64,
}

impl Connection<'_> {
    /// Counts `len` more bytes, and gives the fault that is due for them.
    fn count(&self, len: usize) -> Option<Fault> {
        let carried = self.carried.fetch_add(len as u64, Ordering::Relaxed) + len as u64;
        let due = self.fault.filter(|&(_, after)| carried > after);
        let mut state = self.shared.lock();
        state.carried += len as u64;
        state.struck |= due.is_some();
        due.map(|(fault, _)| fault)
    }

    fn abandon(&self, device: &TcpStream) -> io::Result<()> {
        let _ = device.shutdown(Shutdown::Both);
        while matches!(*self.shared.lock(), State { fault: Some(_), closing: false, .. }) {
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// Copies one direction until it ends.
    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream, from_device: bool) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 1 << 16];
        loop {
            let len = from.peek(&mut buffer).unwrap_or(0);
            let State { delay, latency, .. } = *self.shared.lock();
            thread::sleep(if from_device || len < LEAST_FRAME_LEN { latency } else { latency + delay });
            let fault = self.count(len);
            match fault {
                Some(Fault::Abandon) => return self.abandon(if from_device { from } else { to }),
                // Closing a socket that holds unread bytes resets it, so the device's next bytes stay unread.
                Some(Fault::Reset) if from_device => return Ok(()),
                Some(Fault::Reset | Fault::Silence) if len == 0 => return Ok(()),
                _ if len == 0 => return to.shutdown(Shutdown::Write),
                _ => from.read_exact(&mut buffer[..len])?,
            }
            match fault {
                Some(Fault::Silence) => {}
                Some(Fault::Close) => from.shutdown(Shutdown::Write).and(to.shutdown(Shutdown::Write))?,
                Some(Fault::Damage | Fault::Reset | Fault::Abandon) | None => {
                    buffer[len - 1] ^= u8::from(fault == Some(Fault::Damage));
                    to.write_all(&buffer[..len])?;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a client gets back from an echo server behind a link with `fault`.
    fn echo_through(fault: Option<Fault>) -> Result<Result<Vec<u8>, io::ErrorKind>> {
        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let link = Link::new()?;
        link.route(server.local_addr()?);
        if let Some(fault) = fault {
            link.fail(fault, 1);
        }
        thread::spawn(move || server.accept().and_then(|(stream, _)| io::copy(&mut &stream, &mut &stream)));
        let mut client = TcpStream::connect(link.address)?;
        client.set_read_timeout((fault == Some(Fault::Silence)).then_some(Duration::from_millis(200)))?;
        client.write_all(&[8])?;
        if fault == Some(Fault::Reset) {
            client.read_exact(&mut [0])?;
            client.write_all(&[8])?;
        }
        let mut reply = [0];
        Ok(client.read(&mut reply).map(|len| reply[..len].to_vec()).map_err(|error| error.kind()))
    }

    #[test]
    fn each_fault_looks_to_the_client_as_its_name_says() -> Result<()> {
        assert_eq!(echo_through(None)?, Ok(vec![8]));
        assert_eq!(echo_through(Some(Fault::Damage))?, Ok(vec![9]));
        assert_eq!(echo_through(Some(Fault::Close))?, Ok(vec![]));
        assert_eq!(echo_through(Some(Fault::Reset))?, Err(io::ErrorKind::ConnectionReset));
        assert_eq!(echo_through(Some(Fault::Silence))?, Err(io::ErrorKind::WouldBlock));
        Ok(())
    }
}
