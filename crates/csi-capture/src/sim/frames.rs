//! Turns a simulation into frames.

use cba_proto::csi::{Band, Chip, Frame, Link};
use num_complex::Complex64;

use super::{
    Simulation,
    beams::Beams,
    carrier::{Carrier, Step},
    channel::{Channel, Ends},
    filter::filter,
    people::{Body, Person},
    radio::{ANTENNA_SPACING_METRES, LIGHT_METRES_PER_SECOND, Tuning, delayed},
    random::{Random, Stream},
    room::{Point, Room},
    sender::Sender,
    transmitter,
};

/// The amplitude that the gain control aims at, about what a Raspberry Pi reports.
const TARGET_AMPLITUDE: f64 = 800.0;
/// The signal strength one metre from a transmitter.
const DBM_AT_ONE_METRE: f64 = -38.0;
/// Standard deviations of the receiver's errors in each frame.
const GAIN_ERROR_DB: f64 = 1.5;
const TIMING_ERROR_SECONDS: f64 = 30e-9;
const RSSI_ERROR_DB: f64 = 0.7;
/// Noise comes and goes in steps of this length.
const BURST_SECONDS: f64 = 0.5;
/// The least and greatest amplitude of a burst, as a share of the signal's.
const BURST_AMPLITUDE: [f64; 2] = [0.7, 1.6];

/// The frames of a [`Simulation`].
#[derive(Clone, Debug)]
pub struct Frames {
    simulation: Simulation,
    room: Room,
    carrier: Option<Carrier>,
    /// Each transmitter's antennas in turn.
    links: Vec<Heard>,
    people: Vec<Person>,
    random: Random,
    /// How many frames have been made.
    count: u64,
    /// The WiFi frame whose antennas are being reported.
    reception: Reception,
}

/// What lies between one transmitter and one antenna.
#[derive(Clone, Debug)]
struct Heard {
    link: Link,
    /// The transmitter's.
    index: u8,
    tuning: Tuning,
    channel: Channel,
    beams: Option<Beams>,
    filter: Vec<Complex64>,
    /// The mean amplitude in the empty room, at the simulation's position. It sets the noise of a walk too.
    level: f64,
}

/// What all antennas share in one WiFi frame.
#[derive(Clone, Copy, Debug, Default)]
struct Reception {
    seconds: f64,
    gain: Complex64,
    timing_error: f64,
    is_steered: bool,
    step: Option<Step>,
    /// The amplitude of a burst of noise as a share of the signal's, or 0.
    burst: f64,
}

impl Frames {
    pub(super) fn new(simulation: &Simulation) -> Self {
        let room = Room::new(simulation.room, simulation.room_size, simulation.day);
        let links = (simulation.transmitters.indices())
            .flat_map(|index| (0..simulation.antennas).map(move |antenna| (index, antenna)))
            .map(|(index, antenna)| Heard::new(simulation, &room, index, antenna))
            .collect();
        let mut random = simulation.recording_random();
        let mut people: Vec<_> =
            (0..simulation.people).map(|_| Person::passer_by(room.size, &mut random)).collect();
        people.extend((0..simulation.occupants).map(|_| Person::occupant(room.size, &mut random)));
        let path = Random::new(&[simulation.seed, Stream::Walk as u64, simulation.room]);
        let carrier = simulation.is_walking.then(|| Carrier::new(simulation.room_size.floor_metres(), path));
        Self {
            simulation: *simulation,
            room,
            carrier,
            links,
            people,
            random,
            count: 0,
            reception: Reception::default(),
        }
    }

    /// Transmitters take turns, each at some moment of its own slot, so that time never runs backwards.
    fn receive(&mut self) -> Reception {
        let slot = self.count / u64::from(self.simulation.antennas);
        let slots_per_second = self.simulation.rate * f64::from(self.simulation.transmitters.count());
        let gain = 10_f64.powf(GAIN_ERROR_DB * self.random.normal() / 20.0);
        let share = self.simulation.beamformed;
        let seconds = (slot as f64 + self.random.between(0.0, 0.2)) / slots_per_second;
        // A stream of its own leaves the other frames as they were, and hits both of an ESP32's fields.
        let period = (slot as f64 / slots_per_second / BURST_SECONDS) as u64;
        let mut bursts =
            Random::new(&[self.simulation.seed, Stream::Bursts as u64, self.simulation.room, period]);
        Reception {
            seconds,
            gain: Complex64::from_polar(gain, self.random.angle()),
            timing_error: TIMING_ERROR_SECONDS * self.random.normal(),
            is_steered: share > 0.0 && self.random.between(0.0, 1.0) < share,
            step: self.carrier.as_mut().map(|carrier| carrier.walk_until(seconds)),
            burst: bursts.sometimes(self.simulation.bursts, BURST_AMPLITUDE[0], BURST_AMPLITUDE[1]),
        }
    }

    fn measure(&mut self, index: usize) -> Frame {
        let (random, reception) = (&mut self.random, self.reception);
        if let Some(step) = reception.step {
            self.links[index].move_to(&self.simulation, &self.room, step.receiver);
        }
        let Heard { link, channel, beams, filter, level, .. } = &self.links[index];
        let bodies = self.people.iter().map(|person| (person.body, person.position(reception.seconds)));
        let bodies: Vec<_> = bodies.chain(reception.step.map(|step| (Body::PASSER_BY, step.body))).collect();
        let spectrum = match beams {
            Some(beams) if reception.is_steered => beams.spectrum(reception.seconds, &bodies),
            _ => channel.spectrum(&bodies),
        };
        let amplitude = mean_amplitude(&spectrum);
        let dbm = DBM_AT_ONE_METRE + 20.0 * amplitude.log10() + RSSI_ERROR_DB * random.normal();

        // A receiver starts its clock at the first path, give or take its error.
        let delay = reception.timing_error - channel.metres() / LIGHT_METRES_PER_SECOND;
        // The gain control makes up for a walk, or a crowd that shades the link, until the noise is what it hears.
        let floor = level * 10_f64.powf(-self.simulation.snr_db.max(0.0) / 20.0);
        let controlled = if self.simulation.has_near_bodies() { amplitude.max(floor) } else { *level };
        let errors = delayed(reception.gain * (TARGET_AMPLITUDE / controlled), delay);
        let noise = level * 10_f64.powf(-self.simulation.snr_db / 20.0);
        let noise = noise.max(reception.burst * amplitude) * 0.5_f64.sqrt();
        let mut bins: Vec<_> = (spectrum.iter().zip(filter).zip(errors))
            .map(|((value, filter), error)| {
                let heard =
                    (value * filter + noise * Complex64::new(random.normal(), random.normal())) * error;
                [heard.re as i16, heard.im as i16]
            })
            .collect();
        bins.rotate_left(spectrum.len() / 2);
        Frame { link: *link, millis: (reception.seconds * 1e3) as u32, rssi: Some(dbm.round() as i8), bins }
    }
}

impl Iterator for Frames {
    type Item = Frame;

    fn next(&mut self) -> Option<Frame> {
        let end = f64::from(self.simulation.seconds);
        let index = (self.count % self.links.len() as u64) as usize;
        if self.links[index].link.antenna == 0 && self.reception.seconds < end {
            self.reception = self.receive();
        }
        (self.reception.seconds < end).then(|| {
            self.count += 1;
            self.measure(index)
        })
    }
}

impl Heard {
    fn new(simulation: &Simulation, room: &Room, index: u8, antenna: u8) -> Self {
        let Simulation { chip, width, position, .. } = *simulation;
        let tuning = Tuning::new(simulation.primary_channel(index), width);
        let link = Link {
            transmitter: transmitter(index),
            chip,
            generation: if matches!(chip, Chip::Esp32 | Chip::Intel5300) { 0 } else { 3 },
            // Logs of the Intel 5300 name no channel.
            channel: if chip == Chip::Intel5300 { 0 } else { simulation.primary_channel(index) },
            width,
            band: Band::full(width),
            antenna,
        };
        let antenna = antenna_position(position, antenna);
        let channel = channel(simulation, room, tuning, index, antenna);
        let level = mean_amplitude(&channel.spectrum(&[]));
        let beams =
            (simulation.beamformed > 0.0).then(|| Beams::new(simulation, room, tuning, index, antenna));
        Self { link, index, tuning, channel, beams, filter: filter(simulation.radios, &link, index), level }
    }

    fn move_to(&mut self, simulation: &Simulation, room: &Room, receiver: Point) {
        let antenna = antenna_position(receiver, self.link.antenna);
        self.channel = channel(simulation, room, self.tuning, self.index, antenna);
        if let Some(beams) = &mut self.beams {
            beams.move_to(simulation, room, self.tuning, self.index, antenna);
        }
    }
}

fn antenna_position([x, y]: Point, antenna: u8) -> Point {
    [x + ANTENNA_SPACING_METRES * f64::from(antenna), y]
}

fn channel(simulation: &Simulation, room: &Room, tuning: Tuning, transmitter: u8, antenna: Point) -> Channel {
    let senders =
        Sender::row(simulation.room, transmitter, simulation.transmit_antennas, simulation.ht_field);
    Channel::new(room, tuning, Ends { transmitter, senders, antenna }, simulation.has_near_bodies())
}

fn mean_amplitude(spectrum: &[Complex64]) -> f64 {
    (spectrum.iter().map(Complex64::norm_sqr).sum::<f64>() / spectrum.len() as f64).sqrt()
}
