//! Reads CSI captures and simulates channels.
//!
//! [`open`] streams a Nexmon, ESP32 or Intel 5300 capture, whose format it finds from the content.
//! [`Replay`] cuts a capture into the rounds of a recording, and [`Sampler`] does the same for a live
//! radio, whose packets [`nexmon`] and [`esp32`] decode one at a time.
//!
//! ```no_run
//! let mut replay = csi_capture::Replay::new(csi_capture::open("door.pcap")?);
//! while !replay.is_used_up() {
//!     let round = replay.round(&csi_capture::Request::spread(2, 8))?;
//!     println!("{} frames", round.frames.len());
//! }
//! for warning in replay.source().warnings() {
//!     eprintln!("{warning}");
//! }
//! # Ok::<(), csi_capture::Error>(())
//! ```

mod band;
mod clock;
mod encoding;
mod error;
pub mod esp32;
mod intel;
pub mod nexmon;
mod packet;
mod pcap;
mod reader;
mod replay;
mod sampler;
pub mod sim;
mod skipped;
mod source;

pub use error::{Defect, Error, Place, Warning};
pub use packet::Packet;
pub use reader::{Format, Options, Reader, open};
pub use replay::Replay;
pub use sampler::{End, MAX_ROUND_BYTES, Request, Sampled, Sampler};

/// The longest line of a text capture. An ESP32's longest is about 4,000 bytes.
pub const MAX_LINE_BYTES: usize = 64 << 10;
/// The longest pcap record or pcapng block. tcpdump writes at most 256 KiB.
pub const MAX_RECORD_BYTES: usize = 1 << 20;
/// The most text that may come before the first line of CSI.
pub const MAX_PREAMBLE_BYTES: usize = 16 << 20;
/// The most interfaces in a pcapng section.
pub const MAX_INTERFACES: usize = 4096;
