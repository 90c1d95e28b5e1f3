//! Records rounds through the CSI pseudo TA's commands, and the bridge's where it has them.

use alloc::vec::Vec;

use cba_platform::{Param, Params, Peer, Platform};
use cba_proto::{
    csi::{Frame, Width},
    distance::RoundTrip,
    pairing::Holder,
    pta::{self, Page, reason},
    server::{Refusal, Upload},
    settings::{Channels, Radio, Visit},
    tee::{Code, MAX_OUTPUT_LEN},
    wire::{self, MAX_BATCH_FRAMES, MAX_MESSAGE_LEN},
};
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::{
    failure::Failure,
    schedule::{Purpose, Round, Schedule},
    state::State,
    thinning::Thinning,
    timing::Timing,
    turn::{pause, unless_cancelled},
};

/// How long after a round's end the TA gives up. The pseudo TA has no deadline of its own.
const GRACE_MILLIS: u64 = 10_000;
/// More for the bridge, so that its own time-out on the sensor, which names the cause, comes first.
const BRIDGE_GRACE_MILLIS: u64 = 25_000;
/// A forbidden channel is refused at once. The sensor ends a program that hangs after this long.
const HUNG_MILLIS: u64 = 5_000;
/// What CROSSCON's sensor takes to start any capture.
const SLOW_START_MILLIS: u64 = 3_000;
/// What a deadline leaves for the last frames to reach the server, and for its verdict.
const VERDICT_MILLIS: u64 = 1_000;
const POLL_MILLIS: u32 = 50;
/// A challenge that comes during the pause is answered that much later.
const TIMING_POLL_MILLIS: u32 = 1;
/// CROSSCON's sensor sets "done" before it has copied all its records.
const COPY_MILLIS: u32 = 200;
/// What the pseudo TA's 8 MiB hold. It does not check a READ against that.
const MAX_RECORDS: u32 = 31_416;
/// The pseudo TA cannot be asked for its sensor's channel; this is the default of its own TA.
const PSEUDO_TA_CHANNEL: u8 = 11;
/// Those that a survey tries on it. Each costs seconds.
const PSEUDO_TA_CHANNELS: [u8; 7] = [PSEUDO_TA_CHANNEL, 36, 1, 6, 44, 40, 48];
/// The pseudo TA has two reasons for a radio that could not be set up.
const SECOND_RADIO_REASON: u32 = 4;
const RECORD_LEN: usize = pta::record_len(Width::Mhz20);

pub(crate) struct CsiSession<P: Platform> {
    platform: P,
    source: P::Peer,
    is_bridge: bool,
    width: Option<Width>,
    /// Packed addresses; empty for no filter.
    filter: Vec<u8>,
    schedule: Schedule,
    deadline: Option<u64>,
    is_out_of_time: bool,
    timing: Option<Timing>,
    is_too_far: bool,
    exhausted: bool,
    has_recorded: bool,
    has_frames: bool,
    /// Why the radio refused the last channel of a survey, as long as it has refused all.
    radio_fault: Option<Failure>,
}

impl<P: Platform> CsiSession<P> {
    pub(crate) fn open(platform: &P, state: &State, purpose: Purpose) -> Result<Self, Failure> {
        let identity = state.identity.as_ref().ok_or(Failure::NoInvite)?;
        let setup = &identity.setup;
        let mut source = platform.open_csi().map_err(|code| match code {
            Code::OUT_OF_MEMORY => Failure::NoMemoryForCsi,
            code => Failure::CsiSource(code),
        })?;
        let is_bridge = match source.invoke(pta::RELEASE, &mut Params::default()) {
            Err(Code::NOT_SUPPORTED) => false,
            released => released.map(|()| true).map_err(Failure::CsiSource)?,
        };
        let filter = match purpose {
            Purpose::Prove => setup.transmitters.iter().flat_map(|mac| mac.0).collect(),
            // A heartbeat has none, so that the server hears of new transmitters.
            Purpose::Calibrate | Purpose::Enrol | Purpose::Heartbeat => Vec::new(),
        };
        let mut session = Self {
            platform: platform.clone(),
            source,
            is_bridge,
            width: setup.settings.width,
            filter,
            schedule: Schedule::new(purpose, setup.settings, &state.tour, !is_bridge),
            deadline: None,
            is_out_of_time: false,
            timing: Timing::of(purpose, state.round_trip_limit).filter(|_| is_bridge),
            is_too_far: false,
            exhausted: false,
            has_recorded: false,
            has_frames: false,
            radio_fault: None,
        };
        match &setup.pairing {
            Some(pairing) if is_bridge => {
                // A connect cannot be cut short, and in the bridge it would hold up every single-instance
                // TA. So a sensor that is away is found out here.
                let address = &pairing.sensor.address;
                platform.connect(address).map_err(|error| Failure::SensorAway(address.clone(), error))?;
                let paired = wire::encode(&(pairing, Holder::new(identity.device, &identity.key)))?;
                session.call(pta::PAIR, [Param::Input(Zeroizing::new(paired))])?;
            }
            _ if !is_bridge && session.width > Some(Width::Mhz20) => return Err(Failure::NarrowOnly),
            _ => {}
        }
        Ok(session)
    }

    /// Has the recording end with the last round that fits before this time.
    pub(crate) fn until(mut self, deadline: Option<u64>) -> Self {
        self.deadline = deadline;
        self
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.exhausted || self.is_out_of_time || self.is_too_far || self.schedule.seconds_left() == 0
    }

    pub(crate) fn is_too_far(&self) -> bool {
        self.is_too_far
    }

    pub(crate) fn describe(&mut self, with_channels: bool) -> Result<Radio, Failure> {
        let channels = match (with_channels, self.is_bridge) {
            (false, _) => Channels::default(),
            (true, false) => PSEUDO_TA_CHANNELS.to_vec().try_into()?,
            (true, true) => self.poll(pta::POLL_CHANNELS, self.width.map_or(0, Width::mhz).into())?,
        };
        Ok(Radio { channels, is_slow: !self.is_bridge })
    }

    /// Adds what the sensor has said to the server's reason.
    pub(crate) fn explain(&mut self, refusal: Refusal) -> Failure {
        match refusal {
            Refusal::Unfit(_) if let Some(fault) = self.radio_fault.take() => fault,
            Refusal::TooLittleEvidence | Refusal::Unfit(_) if self.exhausted => {
                Failure::RefusedAtEndOfReplay(refusal)
            }
            Refusal::TooLittleEvidence if self.is_out_of_time && self.has_frames => {
                Failure::RefusedAtDeadline(refusal)
            }
            _ => Failure::Refused(refusal),
        }
    }

    /// Records the next round, and hands over its frames and its end, one framed message at a time.
    pub(crate) fn round(
        &mut self,
        chosen: Option<Visit>,
        mut sink: impl FnMut(&[u8]),
    ) -> Result<(), Failure> {
        unless_cancelled(&self.platform)?;
        if let Some(timing) = self.timing {
            let shortest = self.time_link(timing)?;
            self.is_too_far = timing.refuses(shortest);
            sink(&wire::frame(&Upload::RoundTrip(shortest))?);
        }
        if let Some(round) = self.schedule.next(chosen).filter(|_| !self.is_too_far) {
            let began = self.platform.millis();
            let mut deliver = |mut frames: Vec<Frame>| {
                for frame in &mut frames {
                    frame.millis = 1000 * u32::from(round.start)
                        + frame.millis.min(1000 * u32::from(round.visit.seconds));
                }
                if let Some(batch) = wire::Batch::try_from(frames).ok().filter(|batch| !batch.is_empty()) {
                    sink(&wire::frame(&Upload::Frames(batch))?);
                }
                Ok(())
            };
            let hung_at = began + HUNG_MILLIS + if self.is_bridge { 0 } else { SLOW_START_MILLIS };
            match self.capture(round)? {
                Ok(records) => {
                    (self.has_recorded, self.radio_fault) = (true, None);
                    self.has_frames |= records > 0;
                    match self.is_bridge {
                        true => self.read_frames(&mut deliver)?,
                        false => self.read_records(records, round, &mut deliver)?,
                    }
                }
                // A country's rules may forbid the channel.
                Err(code @ (reason::RADIO_FAILED | SECOND_RADIO_REASON))
                    if round.visit.is_survey && self.platform.millis() < hung_at =>
                {
                    self.radio_fault = (!self.has_recorded).then(|| self.diagnose(Failure::Capture(code)));
                }
                Err(code) => return Err(self.diagnose(Failure::Capture(code))),
            }
            let (now, longer_by) = (self.platform.millis(), self.schedule.growth_after(round));
            let next_verdict = now + (now - began) + 1000 * u64::from(longer_by) + VERDICT_MILLIS;
            self.is_out_of_time = self.deadline.is_some_and(|deadline| next_verdict > deadline);
        }
        sink(&wire::frame(if self.is_finished() { &Upload::End } else { &Upload::RoundEnd })?);
        Ok(())
    }

    fn time_link(&mut self, timing: Timing) -> Result<RoundTrip, Failure> {
        let (mut shortest, mut tries, began) =
            (self.poll(pta::POLL_ROUND_TRIP, 0)?, 1, self.platform.millis());
        // A caller's time-out must not keep the refusal from the server.
        let last_try = self.deadline.map_or(u64::MAX, |deadline| deadline.saturating_sub(VERDICT_MILLIS));
        while self.platform.millis() < last_try
            && !timing.is_over(shortest, tries, self.platform.millis().saturating_sub(began))
        {
            unless_cancelled(&self.platform)?;
            (shortest, tries) = (RoundTrip::min(shortest, self.poll(pta::POLL_ROUND_TRIP, 0)?), tries + 1);
        }
        Ok(shortest)
    }

    /// Runs a capture to its end, and gives the number of records, or the reason why there are none.
    fn capture(&mut self, Round { visit, rate, .. }: Round) -> Result<Result<u32, u32>, Failure> {
        self.call(pta::ZERO_ALL, [])?;
        if self.filter.is_empty() {
            self.call(pta::DISABLE_MAC_FILTER, [])?;
        } else {
            self.call(pta::SET_MAC_FILTER, [Param::input(&self.filter)])?;
        }
        let samples = u8::try_from(u32::from(visit.seconds) * u32::from(rate)).unwrap_or(u8::MAX);
        let (start, channel, mhz, samples) = match self.is_bridge {
            true => {
                (pta::START_SPREAD, visit.channel.unwrap_or(0), self.width.map_or(0, Width::mhz), samples)
            }
            false => (pta::START, visit.channel.unwrap_or(PSEUDO_TA_CHANNEL), 20, 0),
        };
        self.call(
            start,
            [channel.into(), mhz.into(), visit.seconds.into(), samples.into()].map(Param::ValueIn),
        )?;
        let grace = if self.is_bridge { BRIDGE_GRACE_MILLIS } else { GRACE_MILLIS };
        let deadline = self.platform.millis() + 1000 * u64::from(visit.seconds) + grace;
        loop {
            use Param::ValueOut;
            match self.call(pta::CHECK, [0; 3].map(ValueOut))? {
                [ValueOut(1), ValueOut(reason::QUOTA..=reason::FULL), ValueOut(records), _] => {
                    return Ok(Ok(records));
                }
                [ValueOut(1), ValueOut(reason), ..] => return Ok(Err(reason)),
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
            let Page { frames, total, exhausted } = self.poll(pta::POLL_FRAMES, first)?;
            self.exhausted = exhausted;
            first += frames.len() as u32;
            let is_last = frames.is_empty() || first >= total.min(MAX_RECORDS);
            deliver(frames.into())?;
            if is_last {
                return Ok(());
            }
        }
    }

    /// What one of the bridge's commands gives, once it is no longer busy. It gives up on the sensor in time.
    fn poll<T: DeserializeOwned>(&mut self, command: u32, value: u32) -> Result<T, Failure> {
        let (len, millis) = match command {
            pta::POLL_ROUND_TRIP => (8, TIMING_POLL_MILLIS),
            _ => (MAX_MESSAGE_LEN + 16, POLL_MILLIS),
        };
        loop {
            match self.call(command, [Param::output(len), Param::ValueIn(value)]) {
                Err(Failure::CsiSource(Code::BUSY)) => pause(&self.platform, millis)?,
                polled => {
                    return wire::decode(polled?[0].written())
                        .map_err(|_| Failure::CsiSource(Code::BAD_FORMAT));
                }
            }
        }
    }

    fn read_records(
        &mut self,
        count: u32,
        round: Round,
        deliver: &mut impl FnMut(Vec<Frame>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let (count, channel) =
            (count.min(MAX_RECORDS) as usize, round.visit.channel.unwrap_or(PSEUDO_TA_CHANNEL));
        let (mut thinning, mut chosen, mut batch) = (Thinning::new(round.rate), Vec::new(), Vec::new());
        self.platform.sleep(COPY_MILLIS);
        for first in (0..count).step_by(MAX_BATCH_FRAMES) {
            let end = count.min(first + MAX_BATCH_FRAMES);
            for (index, record) in (first..).zip(self.read(first, end - first)?.written().chunks(RECORD_LEN))
            {
                chosen.extend(thinning.offer(index, pta::from_record(record, channel).as_ref()));
            }
            if end == count {
                chosen.extend(thinning.offer(end, None));
            }
            for (index, millis) in chosen.drain(..) {
                let frame = pta::from_record(self.read(index, 1)?.written(), channel);
                batch.extend(frame.map(|frame| Frame { millis, ..frame }));
                if batch.len() == MAX_BATCH_FRAMES {
                    deliver(core::mem::take(&mut batch))?;
                }
            }
        }
        deliver(batch)
    }

    /// READ fills whatever buffer it gets, so ask for no more records than there are.
    fn read(&mut self, first: usize, count: usize) -> Result<Param, Failure> {
        let offset = Param::ValueIn((first * RECORD_LEN) as u32);
        let [records, ..] =
            self.call(pta::READ, [Param::output(RECORD_LEN * count), offset, Param::ValueOut(0)])?;
        Ok(records)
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
