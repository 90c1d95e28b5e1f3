//! A device that speaks the protocol directly, on simulated CSI.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cba_proto::{
    Claims, Nonce,
    csi::Frame,
    invite::{Invite, KeySet},
    server::{Config, Der, Hello, Refusal, Reply, Request, Upload},
    settings::{ENROL_ROUND_SECONDS, PROVE_ROUND_SECONDS, Round, Settings},
    wire,
};
use csi_capture::{Replay, sim::Simulation};

use super::{Client, Fleet, Identity, Server};

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// An attempt or a nonce that nothing else uses.
pub(crate) fn fresh() -> [u8; 16] {
    let hash = ring::digest::digest(&ring::digest::SHA256, &unique().to_le_bytes());
    hash.as_ref()[..16].try_into().unwrap()
}

pub(crate) fn new_key() -> rcgen::KeyPair {
    rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

/// A new simulated recording, at the default sampling rate. Devices enrol at place 0.
pub(crate) fn recording(place: u32, seconds: u32) -> Vec<Frame> {
    let rate = Settings::default().samples_per_second.into();
    Simulation::default().place(place).seed(unique()).seconds(seconds).rate(rate).frames().collect()
}

/// A new simulated recording of place 0, with too many people for a match.
pub(crate) fn crowded() -> Vec<Frame> {
    let rate = Settings::default().samples_per_second.into();
    Simulation::default()
        .moved(0.05, 0.0)
        .occupants(8)
        .seed(unique())
        .seconds(60)
        .rate(rate)
        .frames()
        .collect()
}

/// A new simulated recording of a sensor that is carried around the room, for as long as a walk may take.
pub(crate) fn walk() -> Vec<Frame> {
    let (rate, seconds) =
        (Settings::default().samples_per_second.into(), csi_match::Walk::MAX_SECONDS.into());
    Simulation::default().walking().seed(unique()).seconds(seconds).rate(rate).frames().collect()
}

/// The bytes of each round of a recording.
pub(crate) fn rounds(frames: &[Frame], seconds: u16) -> Vec<Vec<u8>> {
    cut(frames, |frame| frame.millis / (1000 * u32::from(seconds)))
}

/// The rounds that the server asks of an enrolment on one channel, whose first are short.
fn enrolment_schedule() -> Vec<Round> {
    let Settings { enrol_seconds, samples_per_second, .. } = Settings::default();
    let (short, long) = (ENROL_ROUND_SECONDS / 2, ENROL_ROUND_SECONDS);
    let wary = (0..2 * long).step_by(short.into()).map(|start| (start, short));
    let all = wary.chain((2 * long..enrol_seconds).step_by(long.into()).map(|start| (start, long)));
    all.map(|(start, seconds)| Round { start, seconds, samples: seconds as u8 * samples_per_second })
        .collect()
}

/// The bytes of each of those.
pub(crate) fn enrolment_rounds(frames: &[Frame]) -> Vec<Vec<u8>> {
    let schedule = enrolment_schedule();
    cut(frames, |frame| schedule.partition_point(|round| 1000 * u32::from(round.start) <= frame.millis))
}

fn cut<N: PartialEq>(frames: &[Frame], number: impl Fn(&Frame) -> N) -> Vec<Vec<u8>> {
    let mut parts: Vec<_> = frames.chunk_by(|a, b| number(a) == number(b)).collect();
    let last = parts.pop().unwrap_or_default();
    let ends = parts.into_iter().map(|part| (part, Upload::RoundEnd)).chain([(last, Upload::End)]);
    ends.map(|(frames, end)| round(frames, &end)).collect()
}

fn round(mut frames: &[Frame], end: &Upload) -> Vec<u8> {
    let mut bytes = Vec::new();
    while !frames.is_empty() {
        let batch = wire::next_batch(frames);
        frames = &frames[batch.len()..];
        bytes.extend(wire::frame(&Upload::Frames(batch)).unwrap());
    }
    [bytes, wire::frame(end).unwrap()].concat()
}

/// A recording from which each exchange takes only the rounds that it needs, as from a sensor.
pub(crate) type Radio =
    Replay<Box<dyn Iterator<Item = Result<(Duration, Frame), csi_capture::Error>> + Send>>;

pub(crate) fn radio(simulation: Simulation) -> Radio {
    Replay::new(Box::new(
        simulation.frames().map(|frame| Ok((Duration::from_millis(frame.millis.into()), frame))),
    ))
}

/// The bytes of `schedule[number]`, from the radio's next frames.
pub(crate) fn record_round(radio: &mut Radio, schedule: &[Round], number: usize) -> Vec<u8> {
    let Round { start, seconds, samples } = schedule[number];
    let mut frames = radio.round(&csi_capture::Request::spread(seconds, samples)).unwrap().frames;
    frames.iter_mut().for_each(|frame| frame.millis += 1000 * u32::from(start));
    let is_last = radio.is_used_up() || number + 1 == schedule.len();
    round(&frames, if is_last { &Upload::End } else { &Upload::RoundEnd })
}

/// The bytes of each round of an exchange.
pub(crate) trait Rounds: IntoIterator<Item: AsRef<[u8]>> {}
impl<T: IntoIterator<Item: AsRef<[u8]>>> Rounds for T {}

/// A request for a certificate, which tries to choose its own name.
pub(crate) fn csr(key: &rcgen::KeyPair) -> Der {
    let mut params = rcgen::CertificateParams::default();
    params.distinguished_name.push(rcgen::DnType::CommonName, "a name of my own choice");
    params.serialize_request(key).unwrap().der().to_vec().try_into().unwrap()
}

#[derive(Clone)]
pub(crate) struct Device {
    pub(crate) address: SocketAddr,
    pub(crate) key: Arc<rcgen::KeyPair>,
    pub(crate) certificate: Option<Der>,
    pub(crate) keys: KeySet,
    pub(crate) config: Option<Config>,
    pub(crate) identity: Identity,
}

impl Device {
    /// With a new key and no certificate.
    pub(crate) fn new(keys: &KeySet, address: SocketAddr) -> Self {
        let (key, identity) = (new_key().into(), Identity::new(&keys.tls, None));
        Self { address, key, certificate: None, keys: keys.clone(), config: None, identity }
    }

    /// `arguments` are those of `invite`.
    pub(crate) fn registered(fleet: &Fleet, server: &Server, arguments: &str) -> Self {
        let invite = fleet.invite(arguments);
        let mut device = Self::new(&invite.keys, server.address);
        assert_eq!(device.register(&invite), Ok(()));
        device
    }

    pub(crate) fn enrolled(fleet: &Fleet, server: &Server, arguments: &str) -> Self {
        let mut device = Self::registered(fleet, server, arguments);
        assert_eq!(device.enrol(fresh(), &recording(0, 120)), Ok(()));
        device
    }

    /// Registered, and carried around the room of this place.
    pub(crate) fn calibrated(fleet: &Fleet, server: &Server, arguments: &str, place: Simulation) -> Self {
        let mut device = Self::registered(fleet, server, arguments);
        let walk = place.rate(Settings::default().samples_per_second.into()).walking().seed(77).seconds(70);
        device.calibrate(&Vec::from_iter(walk.frames())).unwrap();
        device
    }

    /// Calibrated and then enrolled, as an installer is told to.
    pub(crate) fn installed(fleet: &Fleet, server: &Server, arguments: &str) -> Self {
        let mut device = Self::calibrated(fleet, server, arguments, Simulation::default());
        assert_eq!(device.enrol(fresh(), &recording(0, 120)), Ok(()));
        device
    }

    /// Takes a change of the keys or the certificate into use.
    pub(crate) fn reload(&mut self) {
        self.identity =
            Identity::new(&self.keys.tls, self.certificate.as_deref().map(|der| (der, &*self.key)));
    }

    pub(crate) fn hello(&self, request: Request) -> Hello {
        let config_revision = self.config.as_ref().map_or(0, |config| config.revision);
        Hello::new(self.keys.serial, config_revision, request)
    }

    /// The next reply, after storing any update.
    pub(crate) fn reply(&mut self, client: &mut Client) -> io::Result<Reply> {
        let update = match client.receive()? {
            Reply::Update(update) => update,
            reply => return Ok(reply),
        };
        self.config = update.config.or(self.config.take());
        if update.keys.is_some() || update.certificate.is_some() {
            self.keys = update.keys.map_or(self.keys.clone(), |signed| signed.open().unwrap().1);
            self.certificate = update.certificate.or(self.certificate.take());
            self.reload();
        }
        client.receive()
    }

    pub(crate) fn connect(&self) -> io::Result<Client> {
        self.identity.connect(self.address)
    }

    pub(crate) fn open(&mut self, request: Request) -> io::Result<(Client, Reply)> {
        let mut client = self.connect()?;
        self.ask(&mut client, request).map(|reply| (client, reply))
    }

    /// The first reply, once any radio is described: one that cannot be tuned.
    fn ask(&mut self, client: &mut Client, request: Request) -> io::Result<Reply> {
        client.send(&self.hello(request))?;
        match self.reply(client)? {
            Reply::DescribeRadio { .. } => client.send(&Upload::Radio(Default::default()))?,
            reply => return Ok(reply),
        }
        self.reply(client)
    }

    /// Takes and sends rounds for as long as the server asks.
    pub(crate) fn upload(&mut self, client: &mut Client, rounds: impl Rounds) -> io::Result<Reply> {
        for round in rounds {
            client.send_bytes(round.as_ref())?;
            match self.reply(client)? {
                Reply::Record | Reply::Visit(_) => {}
                reply => return Ok(reply),
            }
        }
        Ok(Reply::Record)
    }

    pub(crate) fn exchange(&mut self, request: Request, rounds: &[Vec<u8>]) -> io::Result<Reply> {
        self.exchange_over(&mut self.connect()?, request, rounds)
    }

    pub(crate) fn exchange_over(
        &mut self,
        client: &mut Client,
        request: Request,
        rounds: impl Rounds,
    ) -> io::Result<Reply> {
        match self.ask(client, request)? {
            Reply::Record | Reply::Visit(_) => self.upload(client, rounds),
            reply => Ok(reply),
        }
    }

    /// An exchange with the default settings.
    pub(crate) fn record(&mut self, request: &Request, radio: &mut Radio) -> Reply {
        let schedule: Vec<Round> = match request {
            Request::Enrol { .. } => enrolment_schedule(),
            _ => Settings::default().prove_rounds().collect(),
        };
        let rounds = (0..schedule.len()).map(|number| record_round(radio, &schedule, number));
        self.exchange_over(&mut self.connect().unwrap(), request.clone(), rounds).unwrap()
    }

    #[track_caller]
    fn done(&mut self, request: Request, rounds: &[Vec<u8>]) -> Result<(), Refusal> {
        match self.exchange(request, rounds).unwrap() {
            Reply::Done => Ok(()),
            Reply::Refused(refusal) => Err(refusal),
            other => panic!("unexpected {other:?}"),
        }
    }

    pub(crate) fn registration(&self, invite: &Invite) -> Request {
        Request::Register { token: invite.token.clone(), csr: csr(&self.key) }
    }

    #[track_caller]
    pub(crate) fn register(&mut self, invite: &Invite) -> Result<(), Refusal> {
        self.done(self.registration(invite), &[])
    }

    #[track_caller]
    pub(crate) fn sync(&mut self) -> Result<(), Refusal> {
        self.done(Request::Sync, &[])
    }

    #[track_caller]
    pub(crate) fn enrol(&mut self, attempt: [u8; 16], frames: &[Frame]) -> Result<(), Refusal> {
        self.done(Request::Enrol { attempt }, &enrolment_rounds(frames))
    }

    /// A calibration on one channel, of which the server has asked for the first round.
    #[track_caller]
    pub(crate) fn begin_calibration(&mut self) -> Result<Client, Refusal> {
        match self.open(Request::Calibrate).unwrap() {
            (client, Reply::Visit(_)) => Ok(client),
            (_, Reply::Refused(refusal)) => Err(refusal),
            (_, other) => panic!("unexpected {other:?}"),
        }
    }

    /// Gives the server's summary.
    #[track_caller]
    pub(crate) fn finish_calibration(
        &mut self,
        client: &mut Client,
        frames: &[Frame],
    ) -> Result<String, Refusal> {
        for round in rounds(frames, PROVE_ROUND_SECONDS) {
            match self.upload(client, [round]).unwrap() {
                Reply::Progress(..=100) => assert!(matches!(self.reply(client), Ok(Reply::Visit(_)))),
                Reply::Assessment(summary) => return Ok(summary),
                Reply::Refused(refusal) => return Err(refusal),
                other => panic!("unexpected {other:?}"),
            }
        }
        panic!("the server wants more than the last round")
    }

    #[track_caller]
    pub(crate) fn calibrate(&mut self, frames: &[Frame]) -> Result<String, Refusal> {
        let mut client = self.begin_calibration()?;
        self.finish_calibration(&mut client, frames)
    }

    #[track_caller]
    pub(crate) fn heartbeat(&mut self, frames: &[Frame]) -> Result<(), Refusal> {
        self.done(Request::Heartbeat, &rounds(frames, PROVE_ROUND_SECONDS))
    }

    /// The claims of a proof that verifies under the keys that the device knows.
    #[track_caller]
    pub(crate) fn verdict(&self, nonce: &Nonce, reply: Reply) -> Result<Claims, Refusal> {
        match reply {
            Reply::Proof(proof) => Ok(cba_verifier::Verifier::new(&self.keys.signing)
                .claims_of_any_device(nonce, &proof)
                .unwrap()),
            Reply::Refused(refusal) => Err(refusal),
            other => panic!("unexpected {other:?}"),
        }
    }

    /// Uses the attempt as its nonce too.
    #[track_caller]
    pub(crate) fn attempt(
        &mut self,
        attempt: [u8; 16],
        deferred: bool,
        frames: &[Frame],
    ) -> Result<Claims, Refusal> {
        let request = Request::Prove { attempt, nonce: attempt, deferred };
        let reply = self.exchange(request, &rounds(frames, PROVE_ROUND_SECONDS)).unwrap();
        self.verdict(&attempt, reply)
    }

    #[track_caller]
    pub(crate) fn prove(&mut self, frames: &[Frame]) -> Result<Claims, Refusal> {
        self.attempt(fresh(), false, frames)
    }
}
