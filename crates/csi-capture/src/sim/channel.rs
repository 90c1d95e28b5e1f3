//! The channel between one transmitter and one receive antenna, with and without people.

use num_complex::Complex64;

use super::{
    people::Body,
    radio::Tuning,
    room::{Echo, Path, Point, Room},
    sender::Sender,
};

/// How many of the strongest echoes a body can shade. They hold most of the power, and each costs time in
/// every frame.
const SHADED_ECHOES: usize = 16;

#[derive(Clone, Debug)]
pub(super) struct Channel {
    tuning: Tuning,
    antenna: Point,
    copies: Vec<FrameCopy>,
    /// The echoes of all copies in the empty room.
    echoes: Vec<Complex64>,
}

/// The paths from one transmit antenna that people change.
#[derive(Clone, Debug)]
struct FrameCopy {
    sender: Sender,
    source: Point,
    direct: Path,
    shaded: Vec<Echo>,
}

/// The two ends of a channel.
pub(super) struct Ends<Senders> {
    pub(super) transmitter: u8,
    pub(super) senders: Senders,
    pub(super) antenna: Point,
}

impl Channel {
    pub(super) fn new(
        room: &Room,
        tuning: Tuning,
        ends: Ends<impl Iterator<Item = Sender>>,
        shade_echoes: bool,
    ) -> Self {
        let Ends { transmitter, senders, antenna } = ends;
        let mut echoes = tuning.silence();
        let copies = senders.map(|sender| {
            let mut paths = room.paths(transmitter, sender.offset, antenna);
            tuning.add(paths.echoes.iter().map(|echo| sender.send(echo.path)), &mut echoes);
            let mut shaded = Vec::new();
            if shade_echoes {
                let weakness = |echo: &Echo| -echo.path.gain.norm_sqr();
                let count = SHADED_ECHOES.min(paths.echoes.len() - 1);
                paths.echoes.select_nth_unstable_by(count, |a, b| weakness(a).total_cmp(&weakness(b)));
                shaded.extend(&paths.echoes[..count]);
            }
            FrameCopy { sender, source: paths.source, direct: paths.direct, shaded }
        });
        Self { tuning, antenna, copies: copies.collect(), echoes }
    }

    /// The length of the direct path from the first transmit antenna.
    pub(super) fn metres(&self) -> f64 {
        self.copies[0].direct.metres
    }

    /// The channel with these bodies in the room.
    pub(super) fn spectrum(&self, bodies: &[(Body, Point)]) -> Vec<Complex64> {
        let passes = |from, to| bodies.iter().map(move |(body, position)| body.shade(from, to, *position));
        let mut spectrum = self.echoes.clone();
        for &FrameCopy { sender, source, direct, ref shaded } in &self.copies {
            let off_bodies = (bodies.iter())
                .map(|(body, position)| Path::echo(source, *position, self.antenna, body.echo.into()));
            let gain = passes(source, self.antenna).fold(direct.gain, |gain, share| gain * share);
            // The spectrum already holds each echo whole, so what the bodies take is subtracted.
            let losses = shaded.iter().filter_map(|echo| {
                let legs = passes(source, echo.leaves_for).chain(passes(echo.comes_from, self.antenna));
                let loss = 1.0 - legs.product::<f64>();
                (loss > 1e-4).then(|| Path { gain: echo.path.gain * -loss, ..echo.path })
            });
            let paths = off_bodies.chain([Path { gain, ..direct }]).chain(losses);
            self.tuning.add(paths.map(|path| sender.send(path)), &mut spectrum);
        }
        spectrum
    }
}
