//! Rounds from a radio, on the wall clock.

#[cfg(target_os = "linux")]
pub(crate) mod esp32;
#[cfg(target_os = "linux")]
pub(crate) mod nexmon;
#[cfg(target_os = "linux")]
mod reset;
mod station;
mod unreadable;

use std::{fmt, io, path::PathBuf, time::Duration};

use cba_proto::csi::{Frame, Link, Width};
use csi_capture::{Defect, Packet};

pub(crate) use self::{
    station::record,
    unreadable::{Flaw, Unreadable},
};

/// The longest that [`Radio::receive`] waits, and so how late a round may start or end.
const RECEIVE_WAIT: Duration = Duration::from_millis(20);

/// A source of live measurements.
pub(crate) trait Radio: Send {
    /// What the radio is set to for a round that asks for this.
    fn tuning_for(&self, wanted: Tuning) -> Tuning;

    /// Where it can be tuned to at this bandwidth or its own, the likeliest first.
    fn channels(&self, width: Option<Width>) -> Vec<u8>;

    /// Sets the radio up from scratch, and tells `passed` of each step that worked.
    fn arm(&mut self, tuning: Tuning, passed: &mut dyn FnMut(&str)) -> Result<(), RadioError>;

    /// The next thing heard, if it comes within [`RECEIVE_WAIT`]. After an error the radio must be armed again.
    /// With frames, `raw` is set to the packet or line that they came in.
    fn receive(&mut self, raw: &mut Vec<u8>) -> Result<Option<Heard>, RadioError>;

    fn medium(&self) -> Medium;

    /// How long a silence must last before arming again may help, if it ever does.
    fn patience(&self) -> Option<Duration>;

    /// What to check when no measurement arrives.
    fn advice_on_silence(&self) -> String;

    /// What to do when measurements arrive from another channel than was asked for.
    fn advice_on_wrong_channel(&self) -> String;
}

/// What a radio's measurements come in.
#[derive(Clone, Copy)]
pub(crate) enum Medium {
    Ethernet,
    Lines,
}

/// One packet or line from a radio.
#[derive(Debug)]
pub(crate) enum Heard {
    /// The looks at one WiFi frame; at least one.
    Frames(Vec<Frame>),
    Unusable(Flaw),
    /// Log text, other traffic or a later spatial stream.
    Other,
}

impl From<Result<Option<Packet>, Defect>> for Heard {
    fn from(decoded: Result<Option<Packet>, Defect>) -> Self {
        match decoded {
            Ok(Some(packet)) => match Vec::from_iter(packet.to_frames()) {
                frames if !frames.is_empty() => Self::Frames(frames),
                _ if (packet.stream, packet.antenna) == (0, 0) => Self::Unusable(Flaw::Zeros),
                _ => Self::Other,
            },
            Ok(None) => Self::Other,
            Err(defect) => Self::Unusable(Flaw::Damaged(defect)),
        }
    }
}

/// A channel and a bandwidth. `None` stands for any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tuning {
    pub(crate) channel: Option<u8>,
    pub(crate) width: Option<Width>,
}

impl Tuning {
    pub(crate) fn of(link: &Link) -> Self {
        Self { channel: Some(link.channel), width: Some(link.width) }
    }

    pub(crate) fn admits(self, link: &Link) -> bool {
        self.channel.is_none_or(|channel| channel == link.channel)
            && self.width.is_none_or(|width| width == link.width)
    }
}

impl fmt::Display for Tuning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.channel {
            Some(0) => out.write_str("an unnamed channel")?,
            Some(channel) => write!(out, "channel {channel}")?,
            None => out.write_str("any channel")?,
        }
        self.width.map_or(Ok(()), |width| write!(out, " at {} MHz", width.mhz()))
    }
}

/// Why a radio does not work, and what to do.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RadioError {
    #[cfg(not(target_os = "linux"))]
    #[error("live radios need Linux; record a capture and use --replay")]
    Unsupported,
    #[error("WiFi has no {0}; try channel 1 to 13 at 20 MHz, or 36 at any bandwidth")]
    NoSuchChannel(Tuning),
    #[error("there is no interface {0}; `ip link` lists them, and `dmesg` shows whether the firmware loaded")]
    NoInterface(String),
    #[error("another cba-sensor is using {0}; stop it first, or let its recording end")]
    InUse(String),
    #[error("cannot read packets on {0} ({1}); run as root, or with CAP_NET_RAW and CAP_NET_ADMIN")]
    Socket(String, io::Error),
    #[error("the interface {0} failed ({1}); check that nothing else manages it")]
    InterfaceLost(String, io::Error),
    #[error("cannot run {program} ({cause}); {remedy}")]
    NoProgram { program: String, cause: io::Error, remedy: &'static str },
    #[error("`{command}` does not finish; {remedy}")]
    Hung { command: String, remedy: &'static str },
    #[error("`{command}` says \"{output}\"; {remedy}")]
    Command { command: String, output: String, remedy: &'static str },
    #[error(
        "the radio has chanspec {found:#06x} after it was set to {wanted} ({chanspec:#06x}); take the \
         interface from NetworkManager or wpa_supplicant, and check that the WiFi country allows the channel"
    )]
    WrongChanspec { wanted: Tuning, chanspec: u16, found: u16 },
    #[error("cannot open the serial port {port} ({cause}); {remedy}")]
    Port { port: PathBuf, cause: io::Error, remedy: &'static str },
    #[error("the serial port {0} has gone; plug the board in again")]
    Unplugged(PathBuf),
}

/// Waits up to [`RECEIVE_WAIT`] until a read would not block.
#[cfg(target_os = "linux")]
fn is_readable(source: impl std::os::fd::AsFd) -> io::Result<bool> {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let wait = Timespec { tv_sec: 0, tv_nsec: RECEIVE_WAIT.subsec_nanos().into() };
    match poll(&mut [PollFd::new(&source, PollFlags::IN)], Some(&wait)) {
        Err(rustix::io::Errno::INTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}
