//! Keeps a radio working and shares what it hears among the running rounds.
//!
//! The radio is read between rounds too, so that no round gets a frame from before its start.

use std::{
    sync::mpsc::{Receiver, TryRecvError},
    thread,
    time::{Duration, Instant},
};

use cba_proto::{csi::Frame, sensor::Fault};
use csi_capture::Sampler;

use super::{Heard, RECEIVE_WAIT, Radio, RadioError, Tuning, Unreadable};
use crate::{
    error::Error,
    log::{Throttle, log},
    rounds::{Job, Round, RoundQueue, WIDTHS},
};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long a radio may be out of order before rounds fail. A replug or a restart of the firmware is shorter.
const GRACE: Duration = Duration::from_secs(10);

/// Arms the radio, and gives it a thread.
pub(crate) fn record(mut radio: Box<dyn Radio>) -> Result<RoundQueue, Error> {
    let tuning = radio.tuning_for(Tuning::default());
    radio.arm(tuning, &mut |_| ())?;
    let channels = WIDTHS.map(|width| radio.channels(width));
    let station = Station {
        radio,
        tuning,
        rounds: Vec::new(),
        outage: None,
        last_sign_of_life: Instant::now(),
        is_quiet: false,
        has_given_frames: false,
        damage: Throttle::default(),
        silence: Throttle::default(),
        unreadable: Unreadable::default(),
    };
    RoundQueue::spawn(channels, move |jobs| station.run(&jobs)).map_err(Error::Thread)
}

struct Station {
    radio: Box<dyn Radio>,
    tuning: Tuning,
    rounds: Vec<Running>,
    outage: Option<Outage>,
    /// When the radio was last armed or gave a frame on its channel.
    last_sign_of_life: Instant,
    /// The present silence has been logged.
    is_quiet: bool,
    has_given_frames: bool,
    damage: Throttle,
    silence: Throttle,
    unreadable: Unreadable,
}

struct Outage {
    cause: RadioError,
    since: Instant,
    last_try: Instant,
}

struct Running {
    job: Job,
    sampler: Sampler,
    start: Instant,
    wanted: Tuning,
    heard_wanted: bool,
    heard_unreadable: bool,
    /// Where the last frame from another channel came from.
    heard_instead: Option<Tuning>,
}

impl Station {
    fn run(mut self, jobs: &Receiver<Job>) {
        loop {
            match jobs.try_recv() {
                Ok(job) if job.is_wanted() => self.begin(job),
                Ok(_) | Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => return,
            }
            if self.outage.is_some() {
                thread::sleep(RECEIVE_WAIT);
            } else {
                self.listen();
            }
            self.end_rounds();
            self.revive();
        }
    }

    fn begin(&mut self, mut job: Job) {
        let asked = Tuning { channel: job.request.channel, width: job.request.width };
        let tuning = self.radio.tuning_for(asked);
        if tuning != self.tuning {
            if let Err(error) = self.radio.arm(tuning, &mut |_| ()) {
                job.finish(Err(Fault::Radio(error.to_string())));
                // A failed attempt may have left the radio anywhere.
                return self.arm();
            }
            (self.tuning, self.outage, self.last_sign_of_life) = (tuning, None, Instant::now());
            self.is_quiet = false;
            for round in self.rounds.drain(..) {
                let cause =
                    format!("another recording moved it to {tuning}; give each device its own sensor");
                round.job.finish(Err(Fault::Radio(cause)));
            }
        }
        let wanted =
            Tuning { channel: asked.channel.or(tuning.channel), width: asked.width.or(tuning.width) };
        (job.request.channel, job.request.width) = (wanted.channel, wanted.width);
        let (sampler, start) = (Sampler::new(&job.request), Instant::now());
        self.rounds.push(Running {
            job,
            sampler,
            start,
            wanted,
            heard_wanted: false,
            heard_unreadable: false,
            heard_instead: None,
        });
    }

    fn listen(&mut self) {
        match self.radio.receive(&mut Vec::new()) {
            Ok(Some(Heard::Frames(frames))) => {
                let now = Instant::now();
                frames.iter().for_each(|frame| self.share(now, frame));
            }
            Ok(Some(Heard::Unusable(flaw))) => {
                // Before the first frame, one bad line may be an accident or the firmware's habit.
                let accident = self.has_given_frames.then(|| flaw.among_good_ones());
                self.unreadable.add(flaw);
                if let Some(cause) = self.unreadable.cause().or(accident) {
                    self.damage.log(format_args!("skipped a measurement: {cause}"));
                }
                self.rounds.iter_mut().for_each(|round| round.heard_unreadable = true);
            }
            Ok(Some(Heard::Other) | None) => {}
            Err(error) => self.fail(error, Instant::now()),
        }
    }

    fn share(&mut self, now: Instant, frame: &Frame) {
        (self.unreadable, self.has_given_frames) = (Unreadable::default(), true);
        if self.tuning.admits(&frame.link) {
            self.last_sign_of_life = Instant::now();
            if std::mem::take(&mut self.is_quiet) {
                log("the radio hears frames again");
            }
        }
        for round in &mut self.rounds {
            if round.wanted.admits(&frame.link) {
                round.heard_wanted = true;
            } else {
                round.heard_instead = Some(Tuning::of(&frame.link));
            }
            round.sampler.offer(now.duration_since(round.start), frame);
        }
    }

    fn end_rounds(&mut self) {
        self.rounds.retain(|round| round.job.is_wanted());
        if let Some(outage) = self.outage.as_ref().filter(|outage| outage.since.elapsed() > GRACE) {
            self.rounds
                .drain(..)
                .for_each(|round| round.job.finish(Err(Fault::Radio(outage.cause.to_string()))));
        }
        // An empty round would hide an outage, so it waits to see how that ends.
        let is_over = |round: &mut Running| {
            round.sampler.ended(round.start.elapsed()).is_some()
                && (round.heard_wanted || self.outage.is_none())
        };
        let ended: Vec<_> = self.rounds.extract_if(.., is_over).collect();
        for round in ended {
            let fault = if round.heard_wanted { None } else { self.explain_silence(&round) };
            round.job.finish(fault.map_or_else(|| Ok(Round::new(round.sampler.finish(), false)), Err));
        }
    }

    /// The fault, if there is one, behind a round that heard nothing that it wanted.
    fn explain_silence(&mut self, round: &Running) -> Option<Fault> {
        let can_be_armed_again = self.radio.patience().is_some();
        // Such a radio gets the time to find its way back.
        let may_recover = can_be_armed_again && !self.is_quiet;
        if let Some(instead) = round.heard_instead.filter(|_| !may_recover) {
            let advice = self.radio.advice_on_wrong_channel();
            return Some(Fault::Radio(format!("it hears {instead}, not {}; {advice}", round.wanted)));
        }
        if round.heard_unreadable {
            return self.unreadable.cause().map(Fault::Capture);
        }
        // The others are told of when they are set up again.
        if !can_be_armed_again {
            self.silence.log(format_args!("a round heard nothing; {}", self.radio.advice_on_silence()));
        }
        None
    }

    fn revive(&mut self) {
        match (&self.outage, self.radio.patience()) {
            (Some(outage), _) if outage.last_try.elapsed() >= RETRY_INTERVAL => self.arm(),
            (None, Some(patience)) if self.last_sign_of_life.elapsed() >= patience => {
                if !std::mem::replace(&mut self.is_quiet, true) {
                    self.rounds.iter_mut().for_each(|round| round.heard_instead = None);
                    let advice = self.unreadable.cause().unwrap_or_else(|| self.radio.advice_on_silence());
                    log(format_args!(
                        "the radio is quiet on {}, so it is set up again; {advice}",
                        self.tuning
                    ));
                }
                self.arm();
            }
            _ => {}
        }
    }

    fn arm(&mut self) {
        let began = Instant::now();
        match self.radio.arm(self.tuning, &mut |_| ()) {
            Ok(()) if self.outage.take().is_some() => log("the radio works again"),
            Ok(()) => {}
            Err(error) => self.fail(error, began),
        }
        self.last_sign_of_life = Instant::now();
    }

    fn fail(&mut self, cause: RadioError, since: Instant) {
        let earlier = self.outage.take();
        if earlier.as_ref().is_none_or(|earlier| earlier.cause.to_string() != cause.to_string()) {
            log(&cause);
        }
        let since = earlier.map_or(since, |earlier| earlier.since);
        self.outage = Some(Outage { cause, since, last_try: Instant::now() });
    }
}
