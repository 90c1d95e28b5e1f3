//! The commands.

use alloc::vec::Vec;

use cba_platform::{Caller, Output, Param, Params, Platform, TrustedApp};
use cba_proto::{
    csi::{Mac, Width},
    pairing::{Holder, Pairing},
    pta::{self, Page, reason},
    sensor::{Capture, End, Summary},
    tee::Code,
    wire::{self, Batch, Transmitters},
};

use crate::{
    records::Records,
    sensor::{Sensor, SensorError},
};

/// The longest READ.
const MAX_READ_LEN: usize = 256 * 1024;

/// The bridge.
pub struct Bridge<P: Platform> {
    sensor: Sensor<P>,
    filter: Option<Transmitters>,
    running: bool,
    /// The reason and the count that CHECK reports, once "done" is set.
    report: Option<(u32, u32)>,
    /// The round that the sensor holds. Like the pseudo TA's records, it outlives ZERO_ALL.
    round: Option<Summary>,
    records: Records,
    failure: Option<SensorError>,
    /// Counts each PAIR and RELEASE.
    pairings: u64,
}

/// What the bridge keeps for one caller.
#[derive(Default)]
pub struct Session {
    /// The number of the pairing that it has made.
    pairing: Option<u64>,
}

impl<P: Platform> Bridge<P> {
    /// A bridge that is paired with no sensor yet.
    pub fn new(platform: P) -> Self {
        Self {
            sensor: Sensor::new(platform),
            filter: None,
            running: false,
            report: None,
            round: None,
            records: Records::new(Width::Mhz20),
            failure: None,
            pairings: 0,
        }
    }

    /// The arguments are cut to their widths, as the pseudo TA does.
    fn start(&mut self, [channel, mhz, seconds, samples]: [u32; 4], spread: bool) {
        let (mhz, channel) = (mhz as u8, Some(channel as u8).filter(|&channel| channel != 0));
        let width = Width::from_mhz(mhz.into());
        if spread {
            self.report = None;
        }
        self.forget_round();
        self.records = Records::new(width.unwrap_or(Width::Mhz20));
        let progress = if width.is_some() || (spread && mhz == 0) {
            let (seconds, samples, filter) = (seconds as u16, samples as u8, self.filter.clone());
            self.sensor.start(Capture { channel, width, seconds, samples, filter, spread })
        } else {
            Err(SensorError::Bandwidth(mhz))
        };
        self.note(progress);
    }

    fn pair(&mut self, session: &mut Session, pairing: Option<(Pairing, Holder)>) {
        self.pairings += 1;
        session.pairing = pairing.is_some().then_some(self.pairings);
        self.sensor.pair(pairing);
        self.forget_round();
    }

    fn forget_round(&mut self) {
        (self.running, self.round, self.failure) = (false, None, None);
        self.records = Records::new(Width::Mhz20);
    }

    fn note(&mut self, progress: Result<Option<Summary>, SensorError>) {
        self.running = matches!(progress, Ok(None));
        match progress {
            Ok(None) => {}
            Ok(Some(round)) => {
                let reason = match round.end {
                    End::Quota => reason::QUOTA,
                    End::Time => reason::TIME,
                    End::Full => reason::FULL,
                };
                (self.report, self.round) = (Some((reason, round.records)), Some(round));
            }
            Err(failure) => (self.report, self.failure) = (Some((failure.reason(), 0)), Some(failure)),
        }
    }

    fn check(&mut self) -> [u32; 3] {
        if self.running {
            let progress = self.sensor.check();
            self.note(progress);
        }
        self.report.map_or([0; 3], |(reason, records)| [1, reason, records])
    }

    fn read(&mut self, output: &mut Output, offset: u32) -> Result<u32, Code> {
        let (len, count) = (output.capacity(), self.round.map_or(0, |round| round.records));
        if len > MAX_READ_LEN {
            return Err(Code::BAD_PARAMETERS);
        }
        let bytes = self.records.read(offset as usize, len, count, |first| self.sensor.fetch(first, true));
        output.set(bytes.map_err(|failure| self.fail(failure))?)?;
        Ok(len as u32)
    }

    fn read_frames(&mut self, output: &mut Output, first: u32, waits: bool) -> Result<(), Code> {
        let Summary { frames: total, exhausted, .. } = self.round.ok_or(Code::BAD_STATE)?;
        let frames = match (first < total, waits) {
            (true, true) => self.sensor.fetch(first, false).map(Some),
            (true, false) => self.sensor.poll_frames(first, false),
            (false, _) => Ok(Some(Batch::default())),
        };
        let frames = frames.map_err(|failure| self.fail(failure))?.ok_or(Code::BUSY)?;
        output.set(wire::encode(&Page { frames, total, exhausted }).map_err(|_| Code::GENERIC)?)
    }

    fn fail(&mut self, failure: SensorError) -> Code {
        self.failure.insert(failure).code()
    }
}

impl<P: Platform> TrustedApp for Bridge<P> {
    type Session = Session;

    fn open(&mut self, caller: Caller) -> Result<Session, Code> {
        if caller == Caller::CbaTa { Ok(Session::default()) } else { Err(Code::ACCESS_DENIED) }
    }

    fn invoke(&mut self, session: &mut Session, command: u32, params: &mut Params) -> Result<(), Code> {
        use Param::{Input, None as No, Output, ValueIn, ValueOut};
        // A heartbeat that was paused must not disturb the recording that has taken its place.
        if command != pta::PAIR && session.pairing.is_some_and(|own| own != self.pairings) {
            return Err(Code::ACCESS_CONFLICT);
        }
        match (command, params) {
            (pta::CHECK, [ValueOut(done), ValueOut(reason), ValueOut(records), No]) => {
                [*done, *reason, *records] = self.check();
            }
            (pta::READ, [Output(output), ValueIn(offset), ValueOut(copied), No]) => {
                *copied = self.read(output, *offset)?;
            }
            (pta::SET_MAC_FILTER, [Input(packed), No, No, No]) => {
                let addresses: Vec<Mac> = packed.as_chunks().0.iter().copied().map(Mac).collect();
                self.filter = Some(addresses.try_into().map_err(|_| Code::BAD_PARAMETERS)?);
            }
            (pta::DISABLE_MAC_FILTER, [No, No, No, No]) => self.filter = None,
            (
                pta::START | pta::START_SPREAD,
                [ValueIn(channel), ValueIn(mhz), ValueIn(seconds), ValueIn(samples)],
            ) => {
                self.start([*channel, *mhz, *seconds, *samples], command == pta::START_SPREAD);
            }
            (pta::ZERO_ALL, [No, No, No, No]) => (self.report, self.filter) = (None, None),
            (pta::PAIR, [Input(pairing), No, No, No]) => {
                self.pair(session, Some(wire::decode(pairing).map_err(|_| Code::BAD_PARAMETERS)?));
            }
            (pta::READ_FRAMES | pta::POLL_FRAMES, [Output(output), ValueIn(first), No, No]) => {
                self.read_frames(output, *first, command == pta::READ_FRAMES)?;
            }
            (pta::POLL_CHANNELS, [Output(output), ValueIn(mhz), No, No]) => {
                let polled = self.sensor.poll_channels(Width::from_mhz(*mhz));
                let channels = polled.map_err(|failure| self.fail(failure))?.ok_or(Code::BUSY)?;
                output.set(wire::encode(&channels).map_err(|_| Code::GENERIC)?)?;
            }
            (pta::POLL_ROUND_TRIP, [Output(output), ValueIn(0), No, No]) => {
                let polled = self.sensor.poll_round_trip();
                let round_trip = polled.map_err(|failure| self.fail(failure))?.ok_or(Code::BUSY)?;
                output.set(wire::encode(&round_trip).map_err(|_| Code::GENERIC)?)?;
            }
            (pta::DIAGNOSE, [Output(output), No, No, No]) => {
                let failure = self.failure.as_ref().ok_or(Code::ITEM_NOT_FOUND)?;
                let report = wire::encode(&(failure.code(), self.sensor.describe(failure)));
                output.set(report.map_err(|_| Code::GENERIC)?)?;
            }
            (pta::RELEASE, [No, No, No, No]) => self.pair(session, None),
            (pta::CHECK..=pta::ZERO_ALL | pta::PAIR..=pta::POLL_ROUND_TRIP, _) => {
                return Err(Code::BAD_PARAMETERS);
            }
            _ => return Err(Code::NOT_SUPPORTED),
        }
        Ok(())
    }

    fn close(&mut self, _: Session) {}
}
