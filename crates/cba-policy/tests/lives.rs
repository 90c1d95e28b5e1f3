//! Seeded random lives of a device: commands, recordings, moves, restarts, restores and steps of the clock.
//! The matcher is modelled as never wrong, so every fault that shows here is one of the rules.

use std::{sync::LazyLock, time::Duration};

use cba_policy::*;
use cba_proto::{PublicKey, distance::RoundTrip, server::Refusal};
use csi_capture::sim::{RoomSize, Simulation};
use csi_match::{Enrolment, Template};
use fastrand::Rng;
use serde_json::{Value, json};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const RULES: Rules = Rules {
    failures: Limit { most: 3, window_seconds: 900 },
    heartbeats_an_hour: 20,
    silent_after: Duration::from_mins(20),
    unconfirmed_after: Duration::from_hours(1),
    live_grace: Duration::from_mins(1),
    place_certificate_lifetime: Duration::from_hours(1),
};

static TEMPLATE: LazyLock<Template> = LazyLock::new(|| {
    let mut enrolment = Enrolment::new();
    enrolment.add(&Vec::from_iter(
        Simulation::default().room_size(RoomSize::Large).transmitters(3).rate(4.0).seconds(40).frames(),
    ));
    enrolment.finish().unwrap()
});
static STORED: LazyLock<NewTemplate> = LazyLock::new(|| NewTemplate::of(&TEMPLATE, TemplateId([0; 16])));
static KEYS: LazyLock<[PublicKey; 3]> = LazyLock::new(|| {
    [1, 2, 3].map(|byte| {
        let key = p256::ecdsa::SigningKey::from_slice(&[byte; 32]).unwrap();
        PublicKey::from_sec1(key.verifying_key().to_encoded_point(false).as_bytes()).unwrap()
    })
});

/// What the database holds, and the site of the template that is in it.
#[derive(Clone)]
struct Stored {
    device: Device,
    listening: Listening,
    enrolled_at: u32,
    announced: Value,
    /// Whether a recording from another site has been refused since the last live match.
    is_refuted: bool,
}

struct World {
    random: Rng,
    unix: u64,
    stored: Stored,
    backup: Stored,
    site: u32,
    key: PublicKey,
    token: [u8; 32],
    /// When a command or an invite last allowed an enrolment that has not been spent.
    allowed: Option<u64>,
    /// Each with the site that its frames are of.
    recordings: Vec<(Trial, ExchangeId, u32)>,
    effects: Vec<Effect>,
}

impl World {
    /// With a device that has been enrolled at site 0.
    fn new(seed: u64) -> Self {
        let (unix, device) = (2_000_000_000, Device::new("door".parse().unwrap()));
        let listening = Listening::beginning(unix);
        let stored = Stored { device, listening, enrolled_at: 0, announced: Value::Null, is_refuted: false };
        let mut world = Self {
            random: Rng::with_seed(seed),
            unix,
            backup: stored.clone(),
            stored,
            site: 0,
            key: KEYS[0],
            token: [0; 32],
            allowed: None,
            recordings: Vec::new(),
            effects: Vec::new(),
        };
        world.invite(false).unwrap();
        world.redeem().unwrap();
        world.enrol().unwrap();
        world
    }

    fn id<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.random.u8(..))
    }

    /// Every event passes these checks.
    fn apply<T>(&mut self, event: impl FnOnce(&mut Step) -> T) -> T {
        let (before, stored) = (self.stored.device.clone(), &mut self.stored);
        let (answer, effects) = step(&mut stored.device, &RULES, stored.listening.at(self.unix), event);
        let mut is_replaced = false;
        let is_match = effects.iter().any(|effect| match effect {
            Effect::Score(score) => score.outcome == Outcome::Accepted,
            Effect::Verdict(_, decision) => decision.outcome == Outcome::Accepted && !decision.deferred,
            Effect::Audit(event, _) => *event == "enrol",
            _ => false,
        });
        for effect in &effects {
            match effect {
                Effect::Alert("device.place_replaced", _) => is_replaced = true,
                Effect::Alert("device.presence", data) => {
                    assert_ne!(data["presence"], stored.announced, "an alert must be news");
                    assert!(data["presence"] != "in_place" || is_match || !stored.is_refuted, "{data}");
                    assert_eq!(
                        data["previous"],
                        if is_replaced { Value::Null } else { stored.announced.take() }
                    );
                    stored.announced = data["presence"].clone();
                }
                _ => {}
            }
        }
        assert_eq!(
            stored.announced,
            json!(stored.device.presence.map(Presence::name)),
            "each change is announced"
        );
        let has_audit = |wanted| {
            effects.iter().any(|effect| matches!(effect, Effect::Audit(event, _) if *event == wanted))
        };
        let after = &stored.device;
        assert!(
            before.settling == after.settling
                || has_audit("settle")
                || has_audit("register")
                || has_audit("delete")
        );
        assert_eq!(is_replaced, before.has_enrolled && has_audit("enrol"));
        assert!(
            after.place_certificate.is_some() || before.place_certificate.is_none() || has_audit("delete")
        );
        self.effects = effects;
        answer
    }

    fn invite(&mut self, may_replace: bool) -> Result<bool, Denied> {
        let settling = if self.random.bool() { Settling::Off } else { Settling::FromEnrolment(DAY) };
        let (token, expires, offer) =
            (self.id(), self.unix + DAY, Offer { terms: Terms::default(), settling });
        let is_new = !self.stored.device.has_enrolled && !self.stored.device.revoked;
        let invited = self.apply(|step| step.invite(token, expires, offer, (None, None), may_replace));
        assert_eq!(invited.is_ok(), may_replace || is_new);
        invited.inspect(|_| self.token = token)
    }

    fn redeem(&mut self) -> Result<(), Refusal> {
        let (token, key, is_unspent) =
            (self.token, KEYS[self.random.usize(..3)], self.stored.device.offer().is_some());
        let peer = ([127, 0, 0, 1], 1).into();
        let applicant = Applicant {
            key,
            shown: Err(Refusal::AttestationMissing),
            endorsed_by: None,
            is_software: false,
            peer,
        };
        self.apply(|step| step.redeem(&token, applicant, 0))?;
        (self.key, self.allowed) = (key, if is_unspent { Some(self.unix) } else { self.allowed });
        Ok(())
    }

    fn reset(&mut self, keeps_place: bool) {
        self.apply(|step| step.reset(keeps_place));
        self.allowed = Some(self.unix);
    }

    fn enrol(&mut self) -> Result<(), Refusal> {
        let (attempt, key, mut template) = (AttemptId(self.id()), self.key, STORED.clone());
        template.id = TemplateId(self.id());
        self.apply(|step| {
            let before = step.device().clone();
            before.authorise(&key).and_then(|()| step.enrol(&before, attempt, &template, Site::default()))
        })?;
        let allowed = self.allowed.take().expect("only the operator's word lets a device enrol");
        assert!(self.unix.abs_diff(allowed) < DAY, "and that expires");
        assert_eq!(self.stored.device.offer(), None, "no earlier invite can replace the place");
        (self.stored.enrolled_at, self.stored.is_refuted) = (self.site, false);
        self.recordings.clear();
        Ok(())
    }

    fn begin(&mut self, purpose: Purpose) -> Result<(), Refusal> {
        let (key, exchange) = (self.key, ExchangeId { host: [0; 4], process: [0; 4], serial: self.id() });
        let trial =
            self.apply(|step| step.begin(key, exchange, purpose).and_then(|trial| step.count(trial)))?;
        self.recordings.push((trial, exchange, self.site));
        Ok(())
    }

    fn proof(&mut self, deferred: bool) -> Purpose {
        Purpose::Proof { attempt: AttemptId(self.id()), nonce: self.id(), deferred }
    }

    /// Ends the newest recording. Every recording offers a lesson.
    fn decide(&mut self, is_replay: bool) -> Option<Result<Ruling, Refusal>> {
        let (trial, _, site) = self.recordings.pop()?;
        let (is_home, mut learnt) = (site == self.stored.enrolled_at, STORED.clone());
        learnt.id = TemplateId(self.id());
        let refused = ["Mismatch", "TooLittleEvidence"][site as usize / 2 % 2];
        let outcome = if is_home || is_replay { "Accepted" } else { refused };
        let verdict = json!({ "outcome": outcome, "score": 9.0, "threshold": 5.0, "seconds": 4.0 });
        let (verdict, explanation) = (serde_json::from_value(verdict).unwrap(), Default::default());
        let details = RefusalDetails { verdict, explanation, earlier_guesses: 0, is_heartbeat: false };
        let judgement = Judgement {
            details,
            learnt: Some(learnt),
            recorded: Duration::from_secs(4),
            signs: Signs::default(),
        };
        let ruling = self.apply(|step| step.decide(trial, &judgement, is_replay, None));
        match &ruling {
            Ok(Ruling::Refused(_)) => self.stored.is_refuted |= !is_home,
            Ok(granted) => {
                assert!(is_home && !is_replay && !self.stored.device.revoked, "{granted:?}");
                let is_deferred =
                    matches!(granted, Ruling::Proof(grant) if grant.claims(self.key.id()).0.deferred);
                self.stored.is_refuted &= is_deferred;
            }
            Err(_) => {}
        }
        Some(ruling)
    }

    fn heartbeat(&mut self) -> Result<Ruling, Refusal> {
        self.begin(Purpose::Heartbeat(Want::Certificate(KEYS[0])))?;
        self.decide(false).unwrap()
    }

    /// Minutes in which a server runs, or any other time by which its clock is set.
    fn pass(&mut self, seconds: i64) {
        let steps = if (60..3600).contains(&seconds) { seconds / 20 } else { 1 };
        for _ in 0..steps {
            self.unix = self.unix.saturating_add_signed(seconds / steps);
            self.stored.listening = self.stored.listening.note(self.unix, true);
        }
        self.apply(|step| step.tick());
    }

    fn restart(&mut self, away_seconds: u64) {
        self.unix += away_seconds;
        self.stored.listening = self.stored.listening.note(self.unix, false);
        for (_, exchange, _) in std::mem::take(&mut self.recordings) {
            self.apply(|step| step.abandon(exchange));
        }
    }

    fn restore(&mut self) {
        // What was seen since the backup stays true.
        let restored =
            Stored { is_refuted: self.stored.is_refuted || self.backup.is_refuted, ..self.backup.clone() };
        (self.stored, self.allowed, self.recordings) = (restored, None, Vec::new());
        self.apply(|step| step.restore(None, TemplateId([9; 16])));
        let device = &self.stored.device;
        assert_eq!(
            (device.permit, device.settles(), device.open_offer(0), &device.allowance),
            (None, None, None, &None)
        );
        self.restart(0);
    }

    fn happen(&mut self) {
        let (flag, id) = (self.random.bool(), TemplateId(self.id()));
        let (key, event) = (self.key, self.random.u8(..40));
        match event {
            0..=9 => drop(self.heartbeat()),
            10..=13 => {
                let purpose = self.proof(event == 10);
                self.begin(purpose).map(|()| self.decide(event == 11 && flag)).ok();
            }
            14 if flag => {
                drop(self.begin(Purpose::Heartbeat(Want::Share(Unsealing {
                    key: KEYS[0].id(),
                    blinded: KEYS[1],
                }))))
            }
            14 => drop(self.begin(Purpose::Heartbeat(Want::Nothing))),
            15 => drop(self.decide(false)),
            16 => drop(self.recordings.pop().map(|(trial, ..)| self.apply(|step| step.cut_off(trial)))),
            17 => self.apply(|step| step.miss(&key, Cause::ServerBusy)),
            18..=23 => self.pass([60, 300, 900][usize::from(event % 3)]),
            24 => {
                let seconds = self.random.choice([HOUR, 2 * DAY, 400 * DAY]).unwrap() as i64;
                self.pass(if flag { seconds } else { -seconds });
            }
            25 => self.restart(if flag { 5 } else { 6 * HOUR }),
            26 | 27 => self.site = if flag { self.stored.enrolled_at } else { self.random.u32(1..) },
            28 => drop(self.apply(|step| step.settle(Duration::from_secs(if flag { 600 } else { 7 * DAY })))),
            29 => drop(self.apply(|step| step.end_settling("settle"))),
            30 => self
                .apply(|step| if flag { step.confirm(None, id) } else { step.discard(None, id, "settle") }),
            31 => self.apply(|step| step.unlock()),
            32 => self.reset(flag),
            33 => drop(self.invite(flag)),
            34 => drop(self.redeem()),
            35 | 36 => drop(self.enrol()),
            37 if self.random.u8(..4) == 0 => {
                self.apply(|step| if flag { step.revoke() } else { step.delete() })
            }
            37 if flag => drop(self.apply(|step| step.allow(Duration::from_hours(4), "refit"))),
            37 => {
                let ruling = self.apply(|step| step.excuse(KEYS[0], Refusal::Mismatch, None));
                let device = &self.stored.device;
                let is_allowed =
                    device.allowance.as_ref().is_some_and(|one| self.unix < one.until) && !device.revoked;
                assert!(matches!(
                    (ruling, is_allowed),
                    (Ruling::Certificate(_), true) | (Ruling::Refused(_), false)
                ));
            }
            38 => self.backup = self.stored.clone(),
            39 if flag => self.restore(),
            39 => {
                if let Some((trial, ..)) = self.recordings.pop() {
                    self.stored.is_refuted = true;
                    self.apply(|step| step.too_far(trial, RoundTrip(20_000)));
                }
            }
            _ => {}
        }
    }
}

fn lives() -> impl Iterator<Item = World> {
    (0..2000).map(|seed| {
        println!("seed {seed}");
        let mut world = World::new(seed);
        (0..seed % 150).for_each(|_| world.happen());
        world
    })
}

/// The checks of `apply`, `enrol`, `decide` and `restore` run in every test. This shows that they met all.
#[test]
fn a_moved_device_is_never_signed_for_nor_back_in_place_and_each_change_is_announced_once() {
    let ends = Vec::from_iter(lives().map(|world| (world.stored.device.presence, world.stored.is_refuted)));
    let presences =
        [Presence::Unconfirmed, Presence::Locked, Presence::Silent, Presence::Settling, Presence::InPlace];
    assert!(presences.iter().all(|&presence| ends.contains(&(Some(presence), true))));
}

#[test]
fn an_honest_device_always_has_a_way_back_by_the_step_that_its_refusal_names() {
    for mut world in lives() {
        world.site = world.stored.enrolled_at;
        world.restart(0);
        for _ in 0..5 {
            match world.heartbeat().map(drop) {
                Ok(()) => break,
                Err(Refusal::TooManyHeartbeats { retry_seconds }) => world.pass(retry_seconds.into()),
                Err(Refusal::NotEnrolled) if world.enrol() == Err(Refusal::EnrolmentClosed) => {
                    world.reset(false)
                }
                Err(Refusal::NotEnrolled) => {}
                Err(Refusal::Revoked | Refusal::UnknownDevice) => {
                    world.invite(true).unwrap();
                    world.redeem().unwrap();
                }
                Err(other) => panic!("{other}"),
            }
        }
        assert!(matches!(world.stored.device.presence, Some(Presence::InPlace | Presence::Settling)));
        let purpose = world.proof(false);
        world.begin(purpose).unwrap();
        assert!(matches!(world.decide(false), Some(Ok(Ruling::Proof(_)))));
    }
}

#[test]
fn a_move_or_a_silence_is_announced_in_time_however_often_the_server_restarts() {
    for (mut world, beats) in lives()
        .filter(|world| world.stored.device.valid_place().is_some())
        .zip([true, false].into_iter().cycle())
    {
        (world.site, world.key) =
            (world.stored.enrolled_at.wrapping_add(1), world.stored.device.key.unwrap());
        for _ in 0..if beats { 13 } else { 5 } {
            world.restart(DAY / 24);
            beats.then(|| world.heartbeat());
            world.pass(300);
        }
        assert_eq!(world.stored.announced, if beats { "unconfirmed" } else { "silent" });
    }
}

#[test]
fn neither_an_outage_nor_a_busy_server_makes_a_device_silent_and_one_miss_then_is_no_news() {
    let mut world = World::new(0);
    let (key, before) = (world.key, world.stored.announced.clone());
    world.restart(6 * HOUR);
    world.pass(5);
    world.site = 1;
    assert!(matches!(world.heartbeat(), Ok(Ruling::Refused(_))));
    for _ in 0..8 {
        world.apply(|step| step.miss(&key, Cause::ServerBusy));
        world.pass(300);
        assert_eq!(world.stored.announced, before);
    }
}

#[test]
fn a_clock_that_jumps_and_returns_leaves_no_trace_in_the_presence() {
    let mut world = World::new(0);
    let before = world.stored.announced.clone();
    world.stored.listening = world.stored.listening.note(world.unix + 3 * HOUR, true);
    world.pass(10);
    world.site = 1;
    assert!(matches!(world.heartbeat(), Ok(Ruling::Refused(_))));
    assert_eq!(world.stored.announced, before);
}

#[test]
fn lost_codes_and_one_restore_are_no_copies_and_taking_turns_is_told_once_a_day() {
    let (mut world, mut fresh) = (World::new(0), 0);
    let mut call = |world: &mut World, code: &mut u64, is_software| {
        fresh += 1;
        *code = world.apply(|step| step.roll_code(is_software, *code, fresh)).unwrap();
        world.effects.iter().any(|effect| matches!(effect, Effect::Alert("device.copied", _)))
    };
    let mut own = 0;
    for _ in 0..3 {
        assert!(!call(&mut world, &mut own.clone(), true) && !call(&mut world, &mut own, true));
    }
    own = 1;
    assert!((0..3).all(|_| !call(&mut world, &mut own, true)));
    let mut copies = [own; 2];
    for _ in 0..2 {
        world.pass(DAY as i64);
        // The second claims a real TEE.
        assert_eq!((0..20).filter(|turn| call(&mut world, &mut copies[turn % 2], turn % 2 == 0)).count(), 1);
    }
}

#[test]
fn a_recording_teaches_only_the_settling_in_which_it_began() {
    let teaches = |is_discarded: bool| {
        let mut world = World::new(0);
        world.apply(|step| step.settle(Duration::from_hours(1))).unwrap();
        world.site = 1;
        world.begin(Purpose::Heartbeat(Want::Nothing)).unwrap();
        if is_discarded {
            world.apply(|step| step.discard(None, TemplateId([9; 16]), "settle"));
            world.apply(|step| step.settle(Duration::from_hours(1))).unwrap();
        }
        world.decide(false);
        world.effects.iter().any(|effect| matches!(effect, Effect::Template(_)))
    };
    assert_eq!([false, true].map(teaches), [true, false]);
}

#[test]
fn proofs_wait_for_the_oldest_failure_and_one_that_was_cut_off_has_few_tries() {
    let mut world = World::new(0);
    let cut_off = |world: &mut World, purpose| {
        world.begin(purpose)?;
        let (trial, ..) = world.recordings.pop().unwrap();
        world.apply(|step| step.cut_off(trial));
        Ok(())
    };
    let [first, second, third, fourth, queued] =
        [false, false, false, false, true].map(|deferred| world.proof(deferred));
    (0..8).for_each(|_| cut_off(&mut world, first).unwrap());
    assert_eq!(cut_off(&mut world, first), Err(Refusal::RateLimited { retry_seconds: 900 }));
    world.pass(100);
    cut_off(&mut world, second).unwrap();
    let waits = Err(Refusal::RateLimited { retry_seconds: 800 });
    assert_eq!(
        [queued, third, fourth].map(|purpose| cut_off(&mut world, purpose)),
        [waits.clone(), Ok(()), waits]
    );
    assert_eq!(world.stored.device.attempts.unaccepted, 10);
    for step in [800, -(DAY as i64)] {
        world.pass(step);
        let purpose = world.proof(false);
        assert_eq!(cut_off(&mut world, purpose), Ok(()));
    }
}
