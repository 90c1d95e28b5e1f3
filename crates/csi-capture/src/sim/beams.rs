//! Frames that a transmitter steers at other receivers. What we hear of them changes with where those are.

use num_complex::Complex64;

use super::{
    Simulation,
    channel::{Channel, Ends},
    people::Body,
    radio::Tuning,
    random::{Random, Stream},
    room::{Point, Room},
    sender::Sender,
};

/// The receivers in a recording. They take turns of this length.
const RECEIVERS: usize = 3;
const TURN_SECONDS: f64 = 3.0;

/// For each transmit antenna, a factor for each subcarrier.
type Weights = Vec<Vec<Complex64>>;

#[derive(Clone, Debug)]
pub(super) struct Beams {
    /// From each transmit antenna by itself.
    channels: Vec<Channel>,
    receivers: [Weights; RECEIVERS],
}

impl Beams {
    pub(super) fn new(
        simulation: &Simulation,
        room: &Room,
        tuning: Tuning,
        transmitter: u8,
        antenna: Point,
    ) -> Self {
        let channels =
            |antenna, shade_echoes| channels(simulation, room, tuning, transmitter, antenna, shade_echoes);
        let mut random = Random::new(&[simulation.seed, Stream::Receivers as u64, transmitter.into()]);
        let receivers = std::array::from_fn(|_| {
            let spot = room.size.map(|side| random.between(0.1 * side, 0.9 * side));
            steer(&Vec::from_iter(channels(spot, false).iter().map(|channel| channel.spectrum(&[]))))
        });
        Self { channels: channels(antenna, simulation.has_near_bodies()), receivers }
    }

    /// Moves our antenna. The other receivers stay.
    pub(super) fn move_to(
        &mut self,
        simulation: &Simulation,
        room: &Room,
        tuning: Tuning,
        transmitter: u8,
        antenna: Point,
    ) {
        self.channels =
            channels(simulation, room, tuning, transmitter, antenna, simulation.has_near_bodies());
    }

    /// The channel of a frame that is steered at this time.
    pub(super) fn spectrum(&self, seconds: f64, bodies: &[(Body, Point)]) -> Vec<Complex64> {
        let weights = &self.receivers[(seconds / TURN_SECONDS) as usize % RECEIVERS];
        let mut sum = vec![Complex64::ZERO; weights[0].len()];
        for (channel, weights) in self.channels.iter().zip(weights) {
            for ((sum, value), weight) in sum.iter_mut().zip(channel.spectrum(bodies)).zip(weights) {
                *sum += value * weight;
            }
        }
        sum
    }
}

/// From each transmit antenna by itself.
fn channels(
    simulation: &Simulation,
    room: &Room,
    tuning: Tuning,
    transmitter: u8,
    antenna: Point,
    shade_echoes: bool,
) -> Vec<Channel> {
    let senders = Sender::row(simulation.room, transmitter, simulation.transmit_antennas, true);
    let ends =
        senders.map(|sender| Ends { transmitter, senders: std::iter::once(sender.undelayed()), antenna });
    ends.map(|ends| Channel::new(room, tuning, ends, shade_echoes)).collect()
}

/// The weights at which the copies arrive in phase. As in 802.11's feedback, the last antenna's are real.
fn steer(heard: &[Vec<Complex64>]) -> Weights {
    let last = &heard[heard.len() - 1];
    let weight = |(at, value): (usize, &Complex64)| {
        let power = heard.iter().map(|spectrum| spectrum[at].norm_sqr()).sum::<f64>() / heard.len() as f64;
        value.conj() * Complex64::cis(last[at].arg()) / power.sqrt()
    };
    heard.iter().map(|spectrum| spectrum.iter().enumerate().map(weight).collect()).collect()
}
