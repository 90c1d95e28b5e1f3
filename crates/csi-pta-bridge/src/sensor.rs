//! The connection to the paired sensor. No step but the connect waits for more than a moment.

use alloc::{
    format,
    string::{String, ToString},
    vec,
};

use cba_platform::{NetError, Platform};
use cba_proto::{
    csi::Width,
    distance::RoundTrip,
    pairing::{Holder, Pairing},
    pta::reason,
    sensor::{Capture, Fault, Reply, Request, Summary, VERSION},
    settings::Channels,
    tee::Code,
    wire::{Batch, MAX_MESSAGE_LEN, WireError},
};
use cba_tls::{Connection, TlsError, Trust};

/// For the handshake, and for each reply.
const TIMEOUT_MILLIS: u64 = 10_000;
/// Of a longer time between two polls the rest is the caller's doing, and not the sensor's.
const MAX_POLL_GAP_MILLIS: u64 = 2_000;

/// Why a capture failed.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SensorError {
    #[error("no sensor is paired with this device; ask the operator to run `cba-server configure --sensor`")]
    Unpaired,
    #[error("has no bandwidth of {0} MHz; use 20, 40 or 80")]
    Bandwidth(u8),
    #[error(
        "closed the connection at the greeting; check its log, and upgrade cba-sensor if it is older than this device"
    )]
    NoWelcome,
    #[error(transparent)]
    Link(#[from] TlsError),
    #[error(transparent)]
    Refused(Fault),
}

impl SensorError {
    pub(crate) fn reason(&self) -> u32 {
        match self {
            Self::Bandwidth(_) | Self::Refused(Fault::Radio(_)) => reason::RADIO_FAILED,
            Self::Refused(Fault::Capture(_)) => reason::CAPTURE_FAILED,
            _ => reason::SENSOR_FAILED,
        }
    }

    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Unpaired => Code::BAD_STATE,
            Self::Link(TlsError::WrongKey) | Self::Refused(Fault::NotPaired | Fault::Revoked) => {
                Code::SECURITY
            }
            _ => Code::CANCEL,
        }
    }
}

const OUT_OF_TURN: SensorError = SensorError::Link(TlsError::Message(WireError::Malformed));

pub(crate) struct Sensor<P: Platform> {
    platform: P,
    pairing: Option<(Pairing, Holder)>,
    link: Option<Link<P>>,
    /// The request that [`Self::poll`] is to get the reply to.
    request: Option<Request>,
}

impl<P: Platform> Sensor<P> {
    pub(crate) fn new(platform: P) -> Self {
        Self { platform, pairing: None, link: None, request: None }
    }

    pub(crate) fn pair(&mut self, pairing: Option<(Pairing, Holder)>) {
        (self.pairing, self.link, self.request) = (pairing, None, None);
    }

    pub(crate) fn describe(&self, error: &SensorError) -> String {
        match &self.pairing {
            Some((pairing, _)) => format!("sensor at {} {error}", pairing.sensor.address),
            None => SensorError::Unpaired.to_string(),
        }
    }

    /// Begins a round, and gives its summary if it has already ended.
    pub(crate) fn start(&mut self, capture: Capture) -> Result<Option<Summary>, SensorError> {
        self.ask(Request::Start(capture));
        self.check()
    }

    pub(crate) fn check(&mut self) -> Result<Option<Summary>, SensorError> {
        if self.request.is_none() {
            self.ask(Request::Check);
        }
        match self.poll()? {
            None | Some(Reply::Recording) => Ok(None),
            Some(Reply::Done(summary)) => Ok(Some(summary)),
            _ => Err(OUT_OF_TURN),
        }
    }

    /// At least one frame, once they have come: `first` must be below the round's count.
    pub(crate) fn poll_frames(
        &mut self,
        first: u32,
        one_antenna: bool,
    ) -> Result<Option<Batch>, SensorError> {
        let is_asked = matches!(self.request, Some(Request::Fetch { first: asked, first_antenna_only })
            if (asked, first_antenna_only) == (first, one_antenna));
        if !is_asked {
            self.ask(Request::Fetch { first, first_antenna_only: one_antenna });
        }
        match self.poll()? {
            None => Ok(None),
            Some(Reply::Frames(frames)) if !frames.is_empty() => Ok(Some(frames)),
            _ => Err(OUT_OF_TURN),
        }
    }

    /// As [`Self::poll_frames`], for the commands that must wait.
    pub(crate) fn fetch(&mut self, first: u32, one_antenna: bool) -> Result<Batch, SensorError> {
        loop {
            if let Some(frames) = self.poll_frames(first, one_antenna)? {
                return Ok(frames);
            }
        }
    }

    /// Where the sensor can be tuned to, once it has said so.
    pub(crate) fn poll_channels(&mut self, width: Option<Width>) -> Result<Option<Channels>, SensorError> {
        if !matches!(self.request, Some(Request::Channels(_))) {
            self.ask(Request::Channels(width));
        }
        match self.poll()? {
            None => Ok(None),
            Some(Reply::Channels(channels)) => Ok(Some(channels)),
            _ => Err(OUT_OF_TURN),
        }
    }

    /// How long the answer to one challenge took, once the sensor has said so.
    pub(crate) fn poll_round_trip(&mut self) -> Result<Option<RoundTrip>, SensorError> {
        if !matches!(self.request, Some(Request::Time)) {
            self.ask(Request::Time);
        }
        match self.poll()? {
            None => Ok(None),
            Some(Reply::RoundTrip(round_trip)) => Ok(Some(round_trip)),
            _ => Err(OUT_OF_TURN),
        }
    }

    fn ask(&mut self, request: Request) {
        self.request = Some(request);
        if let Some(link) = self.link.as_mut().filter(|link| link.awaited == Awaited::Reply) {
            link.awaited = Awaited::UnwantedReply;
        }
    }

    /// A failure drops the connection and the request, so that the next starts afresh.
    fn poll(&mut self) -> Result<Option<Reply>, SensorError> {
        let request = self.request.take().ok_or(OUT_OF_TURN)?;
        let (pairing, holder) = self.pairing.as_ref().ok_or(SensorError::Unpaired)?;
        let mut link = self.link.take().map_or_else(|| Link::begin(&self.platform, pairing), Ok)?;
        let reply = link.advance(pairing, *holder, &request, self.platform.millis()).map_err(|error| {
            let is_closed = matches!(error, SensorError::Link(TlsError::Net(NetError::Closed)));
            if is_closed && link.awaited == Awaited::Welcome { SensorError::NoWelcome } else { error }
        })?;
        (self.link, self.request) = (Some(link), reply.is_none().then_some(request));
        Ok(reply)
    }
}

struct Link<P: Platform> {
    connection: Connection<P>,
    awaited: Awaited,
    waited_millis: u64,
    polled_at: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    Handshake,
    Welcome,
    Nothing,
    Reply,
    /// The reply to a request that another has replaced.
    UnwantedReply,
}

impl<P: Platform> Link<P> {
    fn begin(platform: &P, Pairing { sensor, .. }: &Pairing) -> Result<Self, SensorError> {
        let connection = Connection::begin(platform, &sensor.address, Trust::Pinned(vec![sensor.key]), None)?;
        Ok(Self { connection, awaited: Awaited::Handshake, waited_millis: 0, polled_at: platform.millis() })
    }

    /// Goes as far towards the reply to `request` as it can now.
    fn advance(
        &mut self,
        pairing: &Pairing,
        holder: Holder,
        request: &Request,
        now: u64,
    ) -> Result<Option<Reply>, SensorError> {
        self.waited_millis += now.saturating_sub(self.polled_at).min(MAX_POLL_GAP_MILLIS);
        self.polled_at = now;
        loop {
            self.awaited = match self.awaited {
                Awaited::Handshake => {
                    if !self.connection.poll_handshake()? {
                        break;
                    }
                    let credential = pairing.secret.clone();
                    self.connection.send(&Request::Hello { version: VERSION, holder, credential })?;
                    Awaited::Welcome
                }
                Awaited::Nothing => self.connection.send(request).map(|()| Awaited::Reply)?,
                awaited => match (awaited, self.connection.poll_receive(MAX_MESSAGE_LEN)?) {
                    (_, None) => break,
                    (Awaited::UnwantedReply, _) | (Awaited::Welcome, Some(Reply::Welcome)) => {
                        Awaited::Nothing
                    }
                    (_, Some(Reply::Refused(fault))) => return Err(SensorError::Refused(fault)),
                    (Awaited::Reply, Some(Reply::Challenge(challenge))) => {
                        self.connection.send(&Request::Answer(challenge)).map(|()| Awaited::Reply)?
                    }
                    (Awaited::Reply, reply) => {
                        self.awaited = Awaited::Nothing;
                        return Ok(reply);
                    }
                    _ => return Err(OUT_OF_TURN),
                },
            };
            self.waited_millis = 0;
        }
        if self.waited_millis < TIMEOUT_MILLIS {
            Ok(None)
        } else {
            Err(TlsError::Net(NetError::Timeout).into())
        }
    }
}
