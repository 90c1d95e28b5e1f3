//! Turns a simulation into frames.

use cba_proto::csi::{Band, Chip, Frame, Link};
use num_complex::Complex64;

use super::{
    Simulation,
    beams::Beams,
    channel::{Channel, Ends},
    people::Person,
    radio::{ANTENNA_SPACING_METRES, LIGHT_METRES_PER_SECOND, Tuning, delayed},
    random::Random,
    room::Room,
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

/// The frames of a [`Simulation`].
#[derive(Clone, Debug)]
pub struct Frames {
    simulation: Simulation,
    /// Each transmitter's antennas in turn.
    links: Vec<Heard>,
    people: Vec<Person>,
    random: Random,
    /// How many frames have been made.
    count: u64,
    /// The WiFi frame whose antennas are being reported.
    reception: Reception,
}

/// What stays the same between one transmitter and one antenna.
#[derive(Clone, Debug)]
struct Heard {
    link: Link,
    channel: Channel,
    beams: Option<Beams>,
    filter: Vec<f64>,
    /// The mean amplitude in the empty room.
    level: f64,
}

/// What all antennas share in one WiFi frame.
#[derive(Clone, Copy, Debug, Default)]
struct Reception {
    seconds: f64,
    gain: Complex64,
    timing_error: f64,
    is_steered: bool,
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
        Self { simulation: *simulation, links, people, random, count: 0, reception: Reception::default() }
    }

    /// Transmitters take turns, each at some moment of its own slot, so that time never runs backwards.
    fn receive(&mut self) -> Reception {
        let slot = self.count / u64::from(self.simulation.antennas);
        let slots_per_second = self.simulation.rate * f64::from(self.simulation.transmitters.count());
        let gain = 10_f64.powf(GAIN_ERROR_DB * self.random.normal() / 20.0);
        let share = self.simulation.beamformed;
        Reception {
            seconds: (slot as f64 + self.random.between(0.0, 0.2)) / slots_per_second,
            gain: Complex64::from_polar(gain, self.random.angle()),
            timing_error: TIMING_ERROR_SECONDS * self.random.normal(),
            is_steered: share > 0.0 && self.random.between(0.0, 1.0) < share,
        }
    }

    fn measure(&mut self, index: usize) -> Frame {
        let Heard { link, channel, beams, filter, level } = &self.links[index];
        let (random, reception) = (&mut self.random, self.reception);
        let bodies = self.people.iter().map(|person| (person.body, person.position(reception.seconds)));
        let bodies: Vec<_> = bodies.collect();
        let spectrum = match beams {
            Some(beams) if reception.is_steered => beams.spectrum(reception.seconds, &bodies),
            _ => channel.spectrum(&bodies),
        };
        let dbm =
            DBM_AT_ONE_METRE + 20.0 * mean_amplitude(&spectrum).log10() + RSSI_ERROR_DB * random.normal();

        // A receiver starts its clock at the first path, give or take its error.
        let delay = reception.timing_error - channel.metres() / LIGHT_METRES_PER_SECOND;
        // The gain control makes up for a crowd that shades the link, until the noise is what it hears.
        let floor = level * 10_f64.powf(-self.simulation.snr_db.max(0.0) / 20.0);
        let controlled =
            if self.simulation.occupants > 0 { mean_amplitude(&spectrum).max(floor) } else { *level };
        let errors = delayed(reception.gain * (TARGET_AMPLITUDE / controlled), delay);
        let noise = level * 10_f64.powf(-self.simulation.snr_db / 20.0) * 0.5_f64.sqrt();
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
        let Simulation { chip, width, position: [x, y], .. } = *simulation;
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
        let antenna = [x + ANTENNA_SPACING_METRES * f64::from(antenna), y];
        let senders = Sender::row(simulation.room, index, simulation.transmit_antennas, simulation.ht_field);
        let ends = Ends { transmitter: index, senders, antenna };
        let channel = Channel::new(room, tuning, ends, simulation.occupants > 0);
        let level = mean_amplitude(&channel.spectrum(&[]));
        let beams =
            (simulation.beamformed > 0.0).then(|| Beams::new(simulation, room, tuning, index, antenna));
        Self { link, channel, beams, filter: tuning.filter(chip, index), level }
    }
}

fn mean_amplitude(spectrum: &[Complex64]) -> f64 {
    (spectrum.iter().map(Complex64::norm_sqr).sum::<f64>() / spectrum.len() as f64).sqrt()
}
