//! A real sensor inside a test's process, on a free loopback port. Everything here panics on failure.

use std::{
    net::{SocketAddr, TcpListener, TcpStream},
    path::Path,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use cba_proto::{csi::Frame, pairing::Pairing};
use tempfile::TempDir;

use crate::{
    directory::Directory,
    replay,
    server::{Server, Timeouts},
};

/// Serves until it is dropped, which also closes its connections and its port.
pub struct TestSensor {
    server: Arc<Server>,
    thread: Option<JoinHandle<()>>,
    address: SocketAddr,
    pairing: Pairing,
    dir: TempDir,
}

impl TestSensor {
    /// Starts a sensor that replays the frames, each at its `millis`.
    pub fn start(frames: impl IntoIterator<Item = Frame, IntoIter: Send + 'static>) -> Self {
        Self::start_with(frames, Timeouts::default())
    }

    /// Starts a sensor that replays a capture file.
    pub fn start_capture(path: impl AsRef<Path>) -> Self {
        let sensor = Self::start([]);
        sensor.replay_capture(path);
        sensor
    }

    /// Starts a sensor without frames that has other time limits.
    pub fn start_impatient(handshake: Duration, idle: Duration) -> Self {
        Self::start_with([], Timeouts { handshake, idle })
    }

    fn start_with(
        frames: impl IntoIterator<Item = Frame, IntoIter: Send + 'static>,
        timeouts: Timeouts,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a loopback port");
        let address = listener.local_addr().expect("the bound address");
        let dir = tempfile::tempdir().expect("a temporary folder");
        let directory = Directory::at(dir.path());
        let pairing = directory.init(address.to_string().parse().expect("an address")).expect("a new sensor");
        let rounds = replay::of_frames(frames.into_iter()).expect("a thread");
        let server = Server::new(directory, rounds, timeouts).expect("a server");
        let serving = Arc::clone(&server);
        let thread = Some(thread::spawn(move || serving.run(&listener)));
        Self { server, thread, address, pairing, dir }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its current pairing.
    pub fn pairing(&self) -> Pairing {
        self.pairing.clone()
    }

    /// Does what `cba-sensor pair` does.
    pub fn pair(&mut self) -> Pairing {
        self.pairing = Directory::at(self.dir.path()).pair(None).expect("a new pairing");
        self.pairing()
    }

    /// Its folder, for the commands that change it.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Takes later rounds from these frames. Connections stay open.
    pub fn replay(&self, frames: impl IntoIterator<Item = Frame, IntoIter: Send + 'static>) {
        self.server.replace_source(replay::of_frames(frames.into_iter()).expect("a thread"));
    }

    /// Takes later rounds from this capture file. Connections stay open.
    pub fn replay_capture(&self, path: impl AsRef<Path>) {
        let rounds = replay::of_capture(path.as_ref());
        self.server.replace_source(rounds.unwrap_or_else(|error| panic!("{error}")));
    }
}

impl Drop for TestSensor {
    fn drop(&mut self) {
        self.server.stop();
        // The server waits in `accept`, and only a connection wakes it.
        if let (Ok(_), Some(thread)) = (TcpStream::connect(self.address), self.thread.take()) {
            let _ = thread.join();
        }
    }
}
