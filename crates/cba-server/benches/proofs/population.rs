//! A running server with enrolled devices.

use std::{
    fs,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use cba_proto::{
    server::{Refusal, Reply, Request},
    settings::PROVE_ROUND_SECONDS,
};
use serde_json::Value;

use crate::{
    kit::{Device, Fleet, Server, fresh, in_parallel, rounds},
    load::Tally,
    roster::{Roster, room},
    round,
};

/// The server usually decides well before the end of a recording this long.
const PROOF_SECONDS: u32 = 12;
/// Above those of the recordings that the devices have settled on.
const FIRST_SEED: usize = 1000;

pub(crate) struct Population {
    server: Server,
    _fleet: Fleet,
    devices: Vec<Device>,
    proofs: usize,
    accepted: AtomicU64,
    rounds: AtomicU64,
    timed_proofs: usize,
    timed_cpu_seconds: f64,
}

impl Population {
    pub(crate) fn new(Roster { fleet, mut devices }: Roster) -> Self {
        let (server, size) = (fleet.serve(), devices.len());
        devices.iter_mut().for_each(|device| device.address = server.address);
        let (accepted, rounds, timed_proofs, timed_cpu_seconds) = Default::default();
        let mut population = Self {
            server,
            _fleet: fleet,
            devices,
            proofs: 0,
            accepted,
            rounds,
            timed_proofs,
            timed_cpu_seconds,
        };
        // Every device proves once, which fills the cache as far as it goes.
        (0..size)
            .step_by(crate::TURN)
            .for_each(|done| population.prove(crate::TURN.min(size - done), &mut Tally::default()));
        (population.timed_proofs, population.timed_cpu_seconds) = Default::default();
        population
    }

    /// The devices take turns, which is the worst order for a cache. No frame is sent twice. Two people are
    /// in the room for a third of the proofs, as they were while it settled.
    pub(crate) fn prove(&mut self, count: usize, tally: &mut Tally) {
        let device = |index| (self.proofs + index) % self.devices.len();
        let recordings = in_parallel(count, |index| {
            let number = self.proofs + index;
            let room = room(device(index)).occupants(if number.is_multiple_of(3) { 2 } else { 0 });
            let frames: Vec<_> =
                room.seed((FIRST_SEED + number) as u64).seconds(PROOF_SECONDS).frames().collect();
            rounds(&frames, PROVE_ROUND_SECONDS)
        });
        let cpu_before = self.cpu_seconds();
        tally.add(count, |index| {
            let (mut device, nonce) = (self.devices[device(index)].clone(), fresh());
            let (mut client, mut reply) =
                device.open(Request::Prove { attempt: nonce, nonce, deferred: false }).unwrap();
            for round in recordings[index].chunks(1) {
                if matches!(reply, Reply::Record) {
                    reply = device.upload(&mut client, round).unwrap();
                    self.rounds.fetch_add(1, Relaxed);
                }
            }
            match reply {
                Reply::Proof(_) => self.accepted.fetch_add(1, Relaxed),
                Reply::Refused(Refusal::Mismatch | Refusal::TooLittleEvidence) => 0,
                other => panic!("no verdict of the matcher: {other:?}"),
            };
        });
        self.timed_cpu_seconds += self.cpu_seconds() - cpu_before;
        self.timed_proofs += count;
        self.proofs += count;
    }

    fn process_file(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.server.child.id())).unwrap()
    }

    fn cpu_seconds(&self) -> f64 {
        let ticks = self
            .process_file("stat")
            .split(' ')
            .skip(13)
            .take(2)
            .map(|ticks| ticks.parse::<f64>().unwrap())
            .sum::<f64>();
        ticks / 100.0
    }

    pub(crate) fn describe(&self, figures: &mut Value) {
        let status = self.process_file("status");
        let peak_kib: f64 =
            status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        let per_proof = |total: &AtomicU64| round(total.load(Relaxed) as f64 / self.proofs as f64);
        figures["devices"] = self.devices.len().into();
        figures["peak_memory_mib"] = (peak_kib / 1024.0).round().into();
        figures["server_cpu_ms"] = round(1000.0 * self.timed_cpu_seconds / self.timed_proofs as f64).into();
        figures["accepted"] = per_proof(&self.accepted).into();
        figures["rounds"] = per_proof(&self.rounds).into();
    }
}
