//! A client that behaves as the bridge does: one cipher suite, one group and a pinned key.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
};

use cba_proto::{
    PublicKey,
    csi::Frame,
    pairing::{Holder, Pairing},
    sensor::{Capture, Fault, Reply, Request, Summary, VERSION},
    wire::{self, MAX_MESSAGE_LEN},
};
use rustls::{ClientConnection, StreamOwned};

use crate::{PATIENCE, eventually};

pub(crate) const HOLDER: &str = "door-1/1a2b3c4d8c28";

/// A round that keeps every frame.
pub(crate) fn everything(seconds: u16) -> Capture {
    Capture { channel: None, width: None, seconds, samples: 0, filter: None, spread: false }
}

pub(crate) struct Bridge(pub(crate) StreamOwned<ClientConnection, TcpStream>);

impl Bridge {
    /// Connects, and says nothing yet.
    pub(crate) fn connect(address: SocketAddr, key: PublicKey) -> Self {
        let config = cba_testkit::tls::pinning(&[key]).with_no_client_auth();
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        Self(StreamOwned::new(ClientConnection::new(config.into(), address.ip().into()).unwrap(), socket))
    }

    pub(crate) fn greet(address: SocketAddr, pairing: &Pairing) -> Result<Self, Fault> {
        Self::greet_as(HOLDER, address, pairing)
    }

    pub(crate) fn greet_as(holder: &str, address: SocketAddr, pairing: &Pairing) -> Result<Self, Fault> {
        let (mut bridge, holder): (_, Holder) =
            (Self::connect(address, pairing.sensor.key), holder.parse().unwrap());
        let credential = holder.credential(&pairing.secret.digest());
        match bridge.ask(Request::Hello { version: VERSION, holder, credential }) {
            Reply::Welcome => Ok(bridge),
            Reply::Refused(fault) => Err(fault),
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn ask(&mut self, request: Request) -> Reply {
        self.send(&wire::frame(&request).unwrap())
    }

    pub(crate) fn send(&mut self, framed: &[u8]) -> Reply {
        self.0.write_all(framed).unwrap();
        let mut prefix = [0; 4];
        self.0.read_exact(&mut prefix).unwrap();
        let mut bytes = vec![0; wire::announced_len(prefix, MAX_MESSAGE_LEN).unwrap()];
        self.0.read_exact(&mut bytes).unwrap();
        wire::decode(&bytes).unwrap()
    }

    pub(crate) fn record(&mut self, capture: Capture) -> Result<(Summary, Vec<Frame>), Fault> {
        let mut start = Some(Request::Start(capture));
        let summary =
            eventually("the round's end", || match self.ask(start.take().unwrap_or(Request::Check)) {
                Reply::Recording => None,
                Reply::Done(summary) => Some(Ok(summary)),
                Reply::Refused(fault) => Some(Err(fault)),
                other => panic!("{other:?}"),
            })?;
        let frames = self.fetch(false);
        assert_eq!(frames.len(), summary.frames as usize);
        Ok((summary, frames))
    }

    /// Repeats a round until it holds a frame.
    pub(crate) fn record_some(&mut self, capture: &Capture) -> Vec<Frame> {
        eventually("a frame", || {
            Some(self.record(capture.clone()).ok()?.1).filter(|frames| !frames.is_empty())
        })
    }

    /// Repeats a round until the sensor blames its radio.
    pub(crate) fn radio_fault(&mut self, capture: &Capture) -> String {
        eventually("a fault", || match self.record(capture.clone()).err()? {
            Fault::Radio(cause) => Some(cause),
            other => panic!("{other:?}"),
        })
    }

    pub(crate) fn fetch(&mut self, first_antenna_only: bool) -> Vec<Frame> {
        let mut frames = Vec::new();
        loop {
            match self.ask(Request::Fetch { first: frames.len() as u32, first_antenna_only }) {
                Reply::Frames(batch) if batch.is_empty() => return frames,
                Reply::Frames(batch) => frames.extend(Vec::from(batch)),
                other => panic!("{other:?}"),
            }
        }
    }
}

/// Waits for the sensor to close the connection, and fails if it sends anything or keeps it open.
#[track_caller]
pub(crate) fn assert_closed(mut connection: impl Read) {
    match connection.read(&mut [0]).map_err(|error| error.kind()) {
        Ok(0) | Err(io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) => {}
        other => panic!("the connection is open: {other:?}"),
    }
}
