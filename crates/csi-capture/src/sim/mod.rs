//! A channel simulator, so that demonstrations and tests need no capture.
//!
//! A room is a rectangle with reflecting walls, furniture and transmitters, all drawn from the room's seed.
//! The channel at a position is the sum of the direct path, the walls' mirror images and the furniture's
//! echoes. People echo and shade paths. The receiver adds its filter shape, noise, and errors of gain,
//! phase and timing. Those and the people come from the recording's seed, so two recordings of one place
//! share the channel and nothing else.
//!
//! It is a model. Figures measured on it say nothing of real rooms, and are always called simulated.
//!
//! ```
//! use csi_capture::sim::{Simulation, is_simulated};
//!
//! let enrolment = Simulation::default().seed(1);
//! let elsewhere = enrolment.place(1).seed(2).seconds(5);
//! assert!(elsewhere.frames().all(|frame| is_simulated(frame.link.transmitter)));
//! ```

mod beams;
mod carrier;
mod channel;
mod filter;
mod frames;
mod people;
mod radio;
mod random;
mod room;
mod sender;
#[cfg(test)]
mod tests;
mod write;

use cba_proto::csi::{Chip, MAX_ANTENNAS, Mac, Width};

use self::random::Random;
pub use self::{
    frames::Frames,
    radio::chanspec,
    room::{FLOOR_METRES, RoomSize},
    write::WriteError,
};

/// Most transmitters in a room.
pub const MAX_TRANSMITTERS: u8 = 250;
/// Most people in a room.
pub const MAX_PEOPLE: u8 = 50;
/// Most frames a second from each transmitter.
pub const MAX_RATE: f64 = 1000.0;
/// Longest recording: 30 days, which a frame's millisecond clock can still count.
pub const MAX_SECONDS: u32 = 30 * 24 * 3600;

const MAX_CHANNELS: usize = 16;
/// A locally administered address that reads "SIM" in ASCII.
const MAC_PREFIX: [u8; 5] = [0x02, b'S', b'I', b'M', 0];

/// The address of the transmitter with this index, from 0. It is the same in every room, so that an address
/// never tells two places apart.
pub fn transmitter(index: u8) -> Mac {
    let mut octets = [index.wrapping_add(1); 6];
    octets[..5].copy_from_slice(&MAC_PREFIX);
    Mac(octets)
}

/// Whether the address is one of the simulator's.
pub fn is_simulated(transmitter: Mac) -> bool {
    transmitter.0.starts_with(&MAC_PREFIX)
}

/// What to simulate. Equal simulations give equal frames. A value out of range is moved to the nearest limit.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Simulation {
    room: u64,
    room_size: RoomSize,
    /// The numbered place that `position` is, so that it can follow a change of size.
    place: Option<u32>,
    position: [f64; 2],
    is_walking: bool,
    day: u32,
    seed: u64,
    seconds: u32,
    rate: f64,
    transmitters: Transmitters,
    transmit_antennas: u8,
    ht_field: bool,
    beamformed: f64,
    people: u8,
    occupants: u8,
    snr_db: f64,
    bursts: f64,
    /// The seed of unkind radios.
    radios: Option<u64>,
    chip: Chip,
    width: Width,
    /// The primary channels, and then zeros.
    channels: [u8; MAX_CHANNELS],
    antennas: u8,
}

impl Default for Simulation {
    fn default() -> Self {
        Self {
            room: 0,
            room_size: RoomSize::Medium,
            place: Some(0),
            position: place_position(0, FLOOR_METRES),
            is_walking: false,
            day: 0,
            seed: 0,
            seconds: 240,
            rate: 10.0,
            transmitters: Transmitters::new(0..3),
            transmit_antennas: 1,
            ht_field: false,
            beamformed: 0.0,
            people: 1,
            occupants: 0,
            snr_db: 28.0,
            bursts: 0.0,
            radios: None,
            chip: Chip::Bcm43455c0,
            width: Width::Mhz20,
            channels: [0; MAX_CHANNELS],
            antennas: 1,
        }
    }
}

impl Simulation {
    /// The seed of the room's size, walls, furniture and transmitters. Default 0.
    pub fn room(self, room: u64) -> Self {
        Self { room, ..self }
    }

    /// How large the room is. Set it before a position or a move, which are kept within its floor.
    pub fn room_size(self, room_size: RoomSize) -> Self {
        let resized = Self { room_size, ..self };
        self.place.map_or(resized.moved(0.0, 0.0), |place| resized.place(place))
    }

    /// Puts the receiver at a numbered place. The first 20 lie at least half a metre apart, or 25 cm in a
    /// small room. Default 0.
    pub fn place(self, place: u32) -> Self {
        Self { place: Some(place), position: place_position(place, self.room_size.floor_metres()), ..self }
    }

    /// Puts the receiver so many metres from a corner, within [`RoomSize::floor_metres`].
    pub fn position(self, x: f64, y: f64) -> Self {
        let [length, width] = self.room_size.floor_metres();
        Self { place: None, position: [within(x, 0.0, length), within(y, 0.0, width)], ..self }
    }

    /// Moves the receiver by so many metres.
    pub fn moved(self, dx: f64, dy: f64) -> Self {
        self.position(self.position[0] + dx, self.position[1] + dy)
    }

    /// Has someone carry the receiver over the floor at 0.4 to 0.8 m/s, along a path that the recording's
    /// seed picks. The noise stays as loud as at the receiver's place, so a link is clearer where it is stronger.
    pub fn walking(self) -> Self {
        Self { is_walking: true, ..self }
    }

    /// The day of the recording. Echoes drift: slightly in a week, entirely in half a year. Default 0.
    pub fn day(self, day: u32) -> Self {
        Self { day, ..self }
    }

    /// The seed of the noise, the receiver's errors and the people's walks. Default 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The recording's length. Default 240, enough for an enrolment.
    pub fn seconds(self, seconds: u32) -> Self {
        Self { seconds: seconds.min(MAX_SECONDS), ..self }
    }

    /// Frames a second from each transmitter. Default 10, as beacons come.
    pub fn rate(self, rate: f64) -> Self {
        Self { rate: within(rate, 0.001, MAX_RATE), ..self }
    }

    /// How many transmitters are heard. Adding one leaves the others' channels as they were. Default 3.
    pub fn transmitters(self, count: u8) -> Self {
        self.hearing(0..count.min(MAX_TRANSMITTERS))
    }

    /// Hears just the transmitters with these indices, as after an access point was replaced. Each keeps its
    /// address and its channel. With none, the first is heard.
    pub fn hearing(self, indices: impl IntoIterator<Item = u8>) -> Self {
        Self { transmitters: Transmitters::new(indices), ..self }
    }

    /// How many antennas each transmitter has, 1 to 4 and 6 cm apart. Each sends a copy of a frame with its
    /// own gain and phase, and with the cyclic delay of 802.11. Default 1.
    pub fn transmit_antennas(self, count: u8) -> Self {
        Self { transmit_antennas: count.clamp(1, 4), ..self }
    }

    /// Whether the copies have the HT field's cyclic delays, up to 600 ns. By default they have the legacy
    /// field's, up to 200 ns.
    pub fn ht_field(self, ht_field: bool) -> Self {
        Self { ht_field, ..self }
    }

    /// The share of frames, 0 to 1, that are steered at three other receivers, whose spots the recording's
    /// seed picks. It takes several [`transmit_antennas`](Self::transmit_antennas). Default 0.
    pub fn beamformed(self, share: f64) -> Self {
        Self { beamformed: within(share, 0.0, 1.0), ..self }
    }

    /// How many people walk about, and disturb a link only slightly. Default 1.
    pub fn people(self, count: u8) -> Self {
        Self { people: count.min(MAX_PEOPLE), ..self }
    }

    /// Replaces the [`people`](Self::people) by so many who disturb a link as much as real ones do. One in
    /// four walks, and the others keep to a spot that the recording's seed picks.
    pub fn occupants(self, count: u8) -> Self {
        Self { people: 0, occupants: count.min(MAX_PEOPLE), ..self }
    }

    /// The ratio of each link's mean power to the noise, -20 to 80 dB. Default 28.
    pub fn snr_db(self, snr_db: f64) -> Self {
        Self { snr_db: within(snr_db, -20.0, 80.0), ..self }
    }

    /// The share of frames, 0 to 1, that are drowned in noise about as strong as the signal, guard band
    /// included. It comes in bursts of half a second, and leaves the other frames as they were. Default 0.
    pub fn bursts(self, share: f64) -> Self {
        Self { bursts: within(share, 0.0, 1.0), ..self }
    }

    /// Draws unkind filters for the receiver and for each transmitter from this seed: lopsided, rippled,
    /// notched and bent in phase. They are the same at every place and in every room. By default the radios
    /// have only a mild ripple and a fall at both edges.
    pub fn radios(self, seed: u64) -> Self {
        Self { radios: Some(seed), ..self }
    }

    /// The receiver, which sets the shape of the default filter. Default the Raspberry Pi's.
    pub fn chip(self, chip: Chip) -> Self {
        Self { chip, ..self }
    }

    /// The bandwidth of the receiver and of every frame. Default 20 MHz.
    pub fn width(self, width: Width) -> Self {
        Self { width, ..self }
    }

    /// The primary channel. Default 6 at 20 MHz and on an ESP32, otherwise 36.
    pub fn channel(self, channel: u8) -> Self {
        self.channels([channel])
    }

    /// Deals up to 16 primary channels out to the transmitters in turn, by their indices. The receiver hears all.
    pub fn channels(self, listed: impl IntoIterator<Item = u8>) -> Self {
        let mut channels = [0; MAX_CHANNELS];
        channels.iter_mut().zip(listed).for_each(|(slot, channel)| *slot = channel.max(1));
        Self { channels, ..self }
    }

    /// How many receive antennas, 6 cm apart. Default 1.
    pub fn antennas(self, count: u8) -> Self {
        Self { antennas: count.clamp(1, MAX_ANTENNAS), ..self }
    }

    /// The recording, in order of time. Frames are made on demand.
    pub fn frames(&self) -> Frames {
        Frames::new(self)
    }

    fn primary_channel(&self, transmitter: u8) -> u8 {
        let low_band = self.width == Width::Mhz20 || self.chip == Chip::Esp32;
        let listed = self.channels.into_iter().filter(|&channel| channel != 0);
        listed.cycle().nth(transmitter.into()).unwrap_or(if low_band { 6 } else { 36 })
    }

    /// Whether bodies come near enough to shade echoes, and to make the gain control work.
    fn has_near_bodies(&self) -> bool {
        self.occupants > 0 || self.is_walking
    }

    /// One seed used at two places, or on two days, must still give unrelated noise.
    fn recording_random(&self) -> Random {
        let [x, y] = self.position.map(f64::to_bits);
        Random::new(&[self.seed, self.room, x, y, self.day.into()])
    }
}

/// A set of transmitters' indices, a bit for each. It is never empty.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Transmitters([u64; 4]);

impl Transmitters {
    fn new(indices: impl IntoIterator<Item = u8>) -> Self {
        let mut words = [0; 4];
        for index in indices.into_iter().map(|index| index.min(MAX_TRANSMITTERS - 1)) {
            words[usize::from(index / 64)] |= 1 << (index % 64);
        }
        Self(if words == [0; 4] { [1, 0, 0, 0] } else { words })
    }

    fn indices(self) -> impl Iterator<Item = u8> {
        (0..MAX_TRANSMITTERS).filter(move |index| self.0[usize::from(index / 64)] >> (index % 64) & 1 == 1)
    }

    fn count(self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }
}

/// Unlike `clamp`, this turns NaN into a number.
fn within(value: f64, low: f64, high: f64) -> f64 {
    value.max(low).min(high)
}

/// Steps of the plastic number's inverse powers spread any count of places evenly over the floor.
fn place_position(place: u32, floor: [f64; 2]) -> [f64; 2] {
    const STEPS: [f64; 2] = [0.754_877_666_246_693, 0.569_840_290_998_053];
    const WALL_GAP: f64 = 0.5;
    [0, 1].map(|axis| {
        let share = (0.4 + STEPS[axis] * f64::from(place)).fract();
        WALL_GAP + share * (floor[axis] - 2.0 * WALL_GAP)
    })
}
