//! Tests of the `cba-server` binary, through its commands and its port. All CSI here is simulated.

/// Runs each of the functions on a new fleet, once on each kind of store.
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test] fn $test() {
                super::$test(&crate::kit::Fleet::new(None));
            })*
        }
        mod postgres {
            $(#[test] fn $test() {
                let Some(cluster) = crate::kit::Cluster::shared() else { return };
                super::$test(&crate::kit::Fleet::new(Some(&cluster.database())));
            })*
        }
    };
}

mod allowances;
mod api;
mod apply;
mod attestation;
mod audit_log;
mod backups;
mod calibration;
mod causes;
mod certificates;
mod containers;
mod damage;
mod distance;
mod failover;
mod faults;
mod fixture;
mod guesses;
mod heartbeats;
mod identity;
#[path = "../kit/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the benchmark uses the rest")]
mod kit;
mod labels;
mod learning;
mod limits;
mod liveness;
mod logging_in;
mod operating;
mod page;
mod presence;
mod proofs;
mod rate_limit;
mod re_enrolment;
mod recovery;
mod replicas;
mod report;
mod rotation;
mod settling;
mod stolen;
mod templates;
mod webhooks;

use cba_proto::{
    csi::Frame,
    pairing::{Pairing, Sensor},
    server::{Reply, Request, Upload},
    settings::PROVE_ROUND_SECONDS,
    text::Block,
    wire::{self, Secret},
};
use kit::{Client, Device, Fleet};

fn here() -> Vec<Frame> {
    kit::recording(0, 60)
}

fn elsewhere() -> Vec<Frame> {
    kit::recording(1, 60)
}

/// A recording of the enrolled place, with only the transmitters that the device's template has.
fn of_enrolled(device: &Device) -> Vec<Frame> {
    let enrolled = &device.config.as_ref().unwrap().transmitters;
    here().into_iter().filter(|frame| enrolled.contains(&frame.link.transmitter)).collect()
}

/// A live proof that the server has asked to record.
#[track_caller]
fn begin(device: &mut Device, attempt: [u8; 16]) -> Client {
    begin_request(device, Request::Prove { attempt, nonce: attempt, deferred: false })
}

#[track_caller]
fn begin_request(device: &mut Device, request: Request) -> Client {
    let (client, reply) = device.open(request).unwrap();
    assert!(matches!(reply, Reply::Record), "{reply:?}");
    client
}

/// Sends a round of one frame, which decides nothing.
fn undecided_round(device: &mut Device, client: &mut Client, frames: &[Frame]) -> Reply {
    client.send(&Upload::Frames(wire::next_batch(&frames[..1]))).unwrap();
    device.upload(client, &[wire::frame(&Upload::RoundEnd).unwrap()]).unwrap()
}

/// A live proof whose first round is behind it.
#[track_caller]
fn midway(device: &mut Device, attempt: [u8; 16], frames: &[Frame]) -> Client {
    let mut client = begin(device, attempt);
    let reply = undecided_round(device, &mut client, frames);
    assert!(matches!(reply, Reply::Record), "{reply:?}");
    client
}

fn finish(device: &mut Device, client: &mut Client, frames: &[Frame]) -> Reply {
    device.upload(client, kit::rounds(frames, PROVE_ROUND_SECONDS)).unwrap()
}

/// Sends the whole recording as the last round, so that the server sees all of it and must decide.
fn finish_at_once(device: &mut Device, client: &mut Client, frames: &[Frame]) -> Reply {
    device.upload(client, kit::rounds(frames, u16::MAX)).unwrap()
}

/// Writes a new sensor's pairing to a file.
fn pairing(fleet: &Fleet, file: &str) -> Pairing {
    let key = cba_proto::PublicKey::from_sec1(kit::new_key().public_key_raw()).unwrap();
    let secret = Secret::new([kit::fresh(), kit::fresh()].concat().try_into().unwrap());
    let pairing = Pairing { sensor: Sensor { address: "127.0.0.1:7444".parse().unwrap(), key }, secret };
    std::fs::write(fleet.path(file), pairing.to_text().unwrap()).unwrap();
    pairing
}
