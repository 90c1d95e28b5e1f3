//! `cba-csi simulate`: writes a simulated capture.

use std::{
    fs::File,
    hash::{BuildHasher, RandomState},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use cba_proto::csi::{Chip, MAX_ANTENNAS, Width};
use clap::{ValueEnum, value_parser};
use csi_capture::sim::{
    MAX_PEOPLE, MAX_RATE, MAX_SECONDS, MAX_TRANSMITTERS, RoomSize, Simulation, WriteError,
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// A numbered place in the room
    #[arg(long, value_name = "N", default_value_t = 0)]
    place: u32,
    /// The receiver's position in metres instead, from 0,0 to 8,6 (small room: 3,3; large: 20,20; open: 30,30)
    #[arg(long, value_name = "X,Y", value_parser = position, conflicts_with = "place")]
    position: Option<[f64; 2]>,
    /// Has someone carry the receiver around the room, as for a calibration
    #[arg(long)]
    walk: bool,
    /// Picks the room: its size, walls, furniture and where the transmitters are
    #[arg(long, value_name = "N", default_value_t = 0)]
    room: u64,
    /// How large the room is
    #[arg(long, value_enum, value_name = "SIZE", default_value_t = Size::Medium)]
    room_size: Size,
    /// The day of the recording; the room drifts as days pass
    #[arg(long, value_name = "N", default_value_t = 0)]
    day: u32,
    /// Picks the noise and everyone's walks [default: a fresh recording each time]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The recording's length
    #[arg(long, value_name = "N", default_value_t = 240, value_parser = value_parser!(u32).range(1..=MAX_SECONDS.into()))]
    seconds: u32,
    /// Frames a second from each transmitter
    #[arg(long, value_name = "N", default_value_t = 10.0, value_parser = |text: &str| number(text, 0.001, MAX_RATE))]
    rate: f64,
    /// How many transmitters are heard
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=MAX_TRANSMITTERS.into()))]
    transmitters: u8,
    /// Which transmitters are heard instead, numbered from 0, such as 1,2,3
    #[arg(long, value_name = "N,N", value_delimiter = ',', conflicts_with = "transmitters")]
    #[arg(value_parser = value_parser!(u8).range(..i64::from(MAX_TRANSMITTERS)))]
    hearing: Option<Vec<u8>>,
    /// How many antennas each transmitter has; each sends a copy with a cyclic delay
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=4))]
    transmit_antennas: u8,
    /// Gives the copies the HT field's cyclic delays, not the legacy field's
    #[arg(long)]
    ht_field: bool,
    /// The share of frames that are steered at other receivers, with several transmit antennas
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = |text: &str| number(text, 0.0, 1.0))]
    beamformed: f64,
    /// How many people walk about, and disturb a link only slightly
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(..=i64::from(MAX_PEOPLE)))]
    people: u8,
    /// How many people stand, sit or walk instead, and disturb a link as much as real ones
    #[arg(long, value_name = "N", conflicts_with = "people", value_parser = value_parser!(u8).range(..=i64::from(MAX_PEOPLE)))]
    occupants: Option<u8>,
    /// The signal-to-noise ratio
    #[arg(long, value_name = "DB", default_value_t = 28.0, allow_negative_numbers = true)]
    #[arg(value_parser = |text: &str| number(text, -20.0, 80.0))]
    snr: f64,
    /// The share of frames that are drowned in bursts of noise
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = |text: &str| number(text, 0.0, 1.0))]
    bursts: f64,
    /// Picks unkind filters for the radios: lopsided, rippled and notched [default: kind ones]
    #[arg(long, value_name = "SEED")]
    radios: Option<u64>,
    /// 20, 40 or 80
    #[arg(long, value_name = "MHZ", default_value = "20", value_parser = width)]
    bandwidth: Width,
    /// The primary channel, or up to 16 that the transmitters get in turn [default: 6 at 20 MHz, otherwise 36]
    #[arg(long, value_name = "N,N", value_delimiter = ',', value_parser = value_parser!(u8).range(1..))]
    channel: Vec<u8>,
    /// How many receive antennas
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=MAX_ANTENNAS.into()))]
    antennas: u8,
    /// The receiver, and so the file's format
    #[arg(long, value_enum, default_value_t = Format::Nexmon)]
    format: Format,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Format {
    /// A pcap from a Raspberry Pi (bcm43455c0)
    Nexmon,
    /// A pcap from a Nexus 5
    Bcm4339,
    /// A pcap from a Nexus 6P
    Bcm4358,
    /// A pcap from an Asus RT-AC86U
    Bcm4366c0,
    /// A CSV file as ESP32-CSI-Tool prints it
    Esp32,
    /// A log from an Intel 5300
    Intel5300,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Size {
    /// 3 to 5 m a side
    Small,
    /// 9 to 16 m by 7 to 12 m
    Medium,
    /// 20 to 40 m a side
    Large,
    /// Outdoors, with next to no echoes
    Open,
}

impl From<Size> for RoomSize {
    fn from(size: Size) -> Self {
        match size {
            Size::Small => Self::Small,
            Size::Medium => Self::Medium,
            Size::Large => Self::Large,
            Size::Open => Self::Open,
        }
    }
}

impl From<Format> for Chip {
    fn from(format: Format) -> Self {
        match format {
            Format::Nexmon => Self::Bcm43455c0,
            Format::Bcm4339 => Self::Bcm4339,
            Format::Bcm4358 => Self::Bcm4358,
            Format::Bcm4366c0 => Self::Bcm4366c0,
            Format::Esp32 => Self::Esp32,
            Format::Intel5300 => Self::Intel5300,
        }
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    // A server refuses a recording that it has seen, so each run differs unless a seed is given.
    let seed = args.seed.unwrap_or_else(|| RandomState::new().hash_one(()));
    let simulation = args.simulation()?.seed(seed);
    // Before the file is created, so that a mistake does not empty an earlier one.
    simulation.check()?;

    let written = if args.output == Path::new("-") {
        simulation.write(io::stdout().lock())
    } else {
        File::create(&args.output).map_err(WriteError::from).and_then(|file| simulation.write(file))
    };
    if matches!(&written, Err(WriteError::Io(error)) if error.kind() == ErrorKind::BrokenPipe) {
        return Ok(());
    }
    let frames = written.with_context(|| format!("cannot write {}", args.output.display()))?;
    eprintln!("wrote {frames} simulated frames to {} (--seed {seed} repeats them)", args.output.display());
    Ok(())
}

impl Args {
    fn simulation(&self) -> Result<Simulation> {
        let mut simulation = Simulation::default()
            .room(self.room)
            .room_size(self.room_size.into())
            .place(self.place)
            .day(self.day)
            .seconds(self.seconds)
            .rate(self.rate)
            .transmitters(self.transmitters)
            .transmit_antennas(self.transmit_antennas)
            .ht_field(self.ht_field)
            .beamformed(self.beamformed)
            .people(self.people)
            .snr_db(self.snr)
            .bursts(self.bursts)
            .width(self.bandwidth)
            .antennas(self.antennas)
            .chip(self.format.into());
        if let Some([x, y]) = self.position {
            let [length, width] = RoomSize::from(self.room_size).floor_metres();
            ensure!(
                (0.0..=length).contains(&x) && (0.0..=width).contains(&y),
                "--position {x},{y} is outside the room; give one from 0,0 to {length},{width}"
            );
            simulation = simulation.position(x, y);
        }
        if let Some(indices) = &self.hearing {
            simulation = simulation.hearing(indices.iter().copied());
        }
        let simulation = self.occupants.map_or(simulation, |count| simulation.occupants(count));
        let simulation = self.radios.map_or(simulation, |seed| simulation.radios(seed));
        let simulation = if self.walk { simulation.walking() } else { simulation };
        ensure!(self.channel.len() <= 16, "--channel takes at most 16 channels");
        Ok(simulation.channels(self.channel.iter().copied()))
    }
}

fn number(text: &str, low: f64, high: f64) -> Result<f64, String> {
    let value = text.trim().parse().ok().filter(|value| (low..=high).contains(value));
    value.ok_or_else(|| format!("give a number from {low} to {high}"))
}

fn position(text: &str) -> Result<[f64; 2], &'static str> {
    let numbers =
        text.split_once(',').and_then(|(x, y)| Some([x.trim().parse().ok()?, y.trim().parse().ok()?]));
    numbers.ok_or("give two distances in metres, such as 2.5,4")
}

fn width(text: &str) -> Result<Width, &'static str> {
    text.parse().ok().and_then(Width::from_mhz).ok_or("give 20, 40 or 80")
}
