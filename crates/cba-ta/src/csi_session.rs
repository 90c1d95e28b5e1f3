//! Records rounds through the CSI pseudo TA's commands, and the bridge's where it has them.

use alloc::{collections::VecDeque, vec::Vec};

use cba_platform::{Param, Params, Peer, Platform};
use cba_proto::{
    csi::{Frame, Width},
    pta::{self, Page, reason},
    server::{Config, Refusal, Upload},
    settings::{Round, Settings},
    tee::{Code, MAX_OUTPUT_LEN},
    wire::{self, MAX_BATCH_FRAMES, MAX_MESSAGE_LEN},
};
use zeroize::Zeroizing;

use crate::{
    failure::Failure,
    turn::{pause, unless_cancelled},
};

/// How long after a round's end the TA gives up. The pseudo TA has no deadline of its own.
const GRACE_MILLIS: u64 = 10_000;
/// More for the bridge, so that its own time-out on the sensor, which names the cause, comes first.
const BRIDGE_GRACE_MILLIS: u64 = 25_000;
const POLL_MILLIS: u32 = 50;
/// CROSSCON's sensor sets "done" before it has copied all its records.
const COPY_MILLIS: u32 = 200;
/// What the pseudo TA's 8 MiB hold. It does not check a READ against that.
const MAX_RECORDS: u32 = 31_416;
/// The pseudo TA cannot be asked for its sensor's channel; this is the default of its own TA.
const PSEUDO_TA_CHANNEL: u8 = 11;

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Enrol,
    Prove,
    Heartbeat,
}

pub(crate) struct CsiSession<P: Platform> {
    platform: P,
    source: P::Peer,
    is_bridge: bool,
    settings: Settings,
    /// Packed addresses; empty for no filter.
    filter: Vec<u8>,
    rounds: VecDeque<Round>,
    exhausted: bool,
}

impl<P: Platform> CsiSession<P> {
    pub(crate) fn open(platform: &P, config: &Config, purpose: Purpose) -> Result<Self, Failure> {
        let mut source = platform.open_csi().map_err(|code| match code {
            Code::OUT_OF_MEMORY => Failure::NoMemoryForCsi,
            code => Failure::CsiSource(code),
        })?;
        let is_bridge = match source.invoke(pta::RELEASE, &mut Params::default()) {
            Err(Code::NOT_SUPPORTED) => false,
            released => released.map(|()| true).map_err(Failure::CsiSource)?,
        };
        let settings = config.settings;
        let (rounds, filter) = match purpose {
            Purpose::Enrol => (settings.enrol_rounds().collect(), Vec::new()),
            Purpose::Prove => (
                settings.prove_rounds().collect(),
                config.transmitters.iter().flat_map(|mac| mac.0).collect(),
            ),
            // With no filter, so that the server hears of new transmitters.
            Purpose::Heartbeat => (settings.prove_rounds().collect(), Vec::new()),
        };
        let mut session = Self {
            platform: platform.clone(),
            source,
            is_bridge,
            settings,
            filter,
            rounds,
            exhausted: false,
        };
        match &config.pairing {
            Some(pairing) if is_bridge => {
                // A connect cannot be cut short, and in the bridge it would hold up every single-instance
                // TA. So a sensor that is away is found out here.
                let address = &pairing.sensor.address;
                platform.connect(address).map_err(|error| Failure::SensorAway(address.clone(), error))?;
                session.call(pta::PAIR, [Param::Input(Zeroizing::new(wire::try_encode(pairing)?))])?;
            }
            _ if !is_bridge && settings.width > Some(Width::Mhz20) => return Err(Failure::NarrowOnly),
            _ => {}
        }
        Ok(session)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.exhausted || self.rounds.is_empty()
    }

    /// Adds what the sensor has said to the server's reason.
    pub(crate) fn explain(&self, refusal: Refusal) -> Failure {
        match refusal {
            Refusal::TooLittleEvidence | Refusal::Unfit(_) if self.exhausted => {
                Failure::RefusedAtEndOfReplay(refusal)
            }
            _ => Failure::Refused(refusal),
        }
    }

    /// Records the next round, and hands over its frames and its end, one framed message at a time.
    pub(crate) fn round(&mut self, mut sink: impl FnMut(&[u8])) -> Result<(), Failure> {
        unless_cancelled(&self.platform)?;
        if let Some(round) = self.rounds.pop_front() {
            let records = self.capture(round)?;
            let mut deliver = |mut frames: Vec<Frame>| {
                for frame in &mut frames {
                    frame.millis =
                        1000 * u32::from(round.start) + frame.millis.min(1000 * u32::from(round.seconds));
                }
                if let Some(batch) = wire::Batch::try_from(frames).ok().filter(|batch| !batch.is_empty()) {
                    sink(&wire::try_frame(&Upload::Frames(batch))?);
                }
                Ok(())
            };
            if self.is_bridge {
                self.read_frames(&mut deliver)
            } else {
                self.read_records(records, &mut deliver)
            }?;
        }
        sink(&wire::try_frame(if self.is_finished() { &Upload::End } else { &Upload::RoundEnd })?);
        Ok(())
    }

    /// Runs a capture to its end, and gives the number of records.
    fn capture(&mut self, round: Round) -> Result<u32, Failure> {
        self.call(pta::ZERO_ALL, [])?;
        if self.filter.is_empty() {
            self.call(pta::DISABLE_MAC_FILTER, [])?;
        } else {
            self.call(pta::SET_MAC_FILTER, [Param::input(&self.filter)])?;
        }
        let Settings { channel, width, .. } = self.settings;
        let (start, channel, mhz) = match self.is_bridge {
            true => (pta::START_SPREAD, channel.unwrap_or(0), width.map_or(0, Width::mhz)),
            false => (pta::START, channel.unwrap_or(PSEUDO_TA_CHANNEL), 20),
        };
        self.call(
            start,
            [channel.into(), mhz.into(), round.seconds.into(), round.samples.into()].map(Param::ValueIn),
        )?;
        let grace = if self.is_bridge { BRIDGE_GRACE_MILLIS } else { GRACE_MILLIS };
        let deadline = self.platform.millis() + 1000 * u64::from(round.seconds) + grace;
        loop {
            use Param::ValueOut;
            match self.call(pta::CHECK, [0; 3].map(ValueOut))? {
                [ValueOut(1), ValueOut(reason::QUOTA..=reason::FULL), ValueOut(records), _] => {
                    return Ok(records);
                }
                [ValueOut(1), ValueOut(reason), ..] => return Err(self.diagnose(Failure::Capture(reason))),
                _ if self.platform.millis() >= deadline => return Err(Failure::CaptureOverdue),
                _ => pause(&self.platform, POLL_MILLIS)?,
            }
        }
    }

    fn read_frames(
        &mut self,
        deliver: &mut impl FnMut(Vec<Frame>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut first = 0;
        loop {
            let params = [Param::output(MAX_MESSAGE_LEN + 16), Param::ValueIn(first)];
            let [page, ..] = match self.call(pta::POLL_FRAMES, params) {
                // The bridge gives up on the sensor in time.
                Err(Failure::CsiSource(Code::BUSY)) => {
                    pause(&self.platform, POLL_MILLIS)?;
                    continue;
                }
                polled => polled?,
            };
            let Page { frames, total, exhausted } =
                wire::decode(page.written()).map_err(|_| Failure::CsiSource(Code::BAD_FORMAT))?;
            drop(page);
            self.exhausted = exhausted;
            first += frames.len() as u32;
            let is_last = frames.is_empty() || first >= total.min(MAX_RECORDS);
            deliver(frames.into())?;
            if is_last {
                return Ok(());
            }
        }
    }

    fn read_records(
        &mut self,
        count: u32,
        deliver: &mut impl FnMut(Vec<Frame>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        const RECORD_LEN: usize = pta::record_len(Width::Mhz20);
        let (count, channel) =
            (count.min(MAX_RECORDS) as usize, self.settings.channel.unwrap_or(PSEUDO_TA_CHANNEL));
        self.platform.sleep(COPY_MILLIS);
        for first in (0..count).step_by(MAX_BATCH_FRAMES) {
            // READ fills whatever buffer it gets, so ask for no more than there is.
            let room = Param::output(RECORD_LEN * MAX_BATCH_FRAMES.min(count - first));
            let [records, ..] = self
                .call(pta::READ, [room, Param::ValueIn((first * RECORD_LEN) as u32), Param::ValueOut(0)])?;
            deliver(
                records
                    .written()
                    .chunks(RECORD_LEN)
                    .filter_map(|record| pta::from_record(record, channel))
                    .collect(),
            )?;
        }
        Ok(())
    }

    fn call<const N: usize>(&mut self, command: u32, given: [Param; N]) -> Result<Params, Failure> {
        let mut given = given.into_iter();
        let mut params = core::array::from_fn(|_| given.next().unwrap_or_default());
        match self.source.invoke(command, &mut params) {
            Ok(()) => Ok(params),
            Err(Code::BUSY) => Err(Failure::CsiSource(Code::BUSY)),
            // Another caller has had the radio since this session's last round.
            Err(Code::ACCESS_CONFLICT) => Err(Failure::NoTurn),
            Err(code) => Err(self.diagnose(Failure::CsiSource(code))),
        }
    }

    /// The bridge's own account of a failure, where there is one.
    fn diagnose(&mut self, otherwise: Failure) -> Failure {
        let mut params = Params::default();
        params[0] = Param::output(MAX_OUTPUT_LEN);
        let answered = self.is_bridge && self.source.invoke(pta::DIAGNOSE, &mut params).is_ok();
        wire::decode(params[0].written()).ok().filter(|_| answered).map_or(otherwise, Failure::Reported)
    }
}

impl<P: Platform> Drop for CsiSession<P> {
    fn drop(&mut self) {
        if self.is_bridge {
            // The next recording releases it too, so a failure here leaves only an idle connection.
            let _ = self.source.invoke(pta::RELEASE, &mut Params::default());
        }
    }
}
