//! How the operator's commands and the page grow from 1,000 devices to 10,000. Prints one JSON object.
//!
//! A shop has four devices and a sensor. Each device is a copy of one enrolled device, with its day of heartbeats.

#[path = "../tests/kit/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod kit;

use std::{fs, time::Instant};

use cba_proto::{
    PublicKey,
    pairing::{Pairing, Sensor},
    text::Block,
    wire::{self, Secret},
};
use kit::{Device, Fleet, Server, new_key, recording};
use serde_json::{Map, Value, json};

const SIZES: [usize; 2] = [1_000, 10_000];
const TURNS: usize = 5;

fn manifest(fleet: &Fleet, size: usize, grace: usize) {
    let sensors: String = (0..size / 4).map(|shop| format!("shop-{shop} = 'pairings/{shop}'\n")).collect();
    let device =
        |index| format!("[devices.d{index:04}]\nsensor = 'shop-{0}'\nlabels = {{ shop = {0} }}\n", index / 4);
    let devices: String = (0..size).map(device).collect();
    fs::write(
        fleet.path("fleet.toml"),
        format!("[defaults]\ngrace = '{grace}h'\n[sensors]\n{sensors}{devices}"),
    )
    .unwrap();
}

fn with_files(size: usize) -> Fleet {
    let fleet = Fleet::new(None);
    fs::create_dir(fleet.path("pairings")).unwrap();
    for shop in 0..size / 4 {
        let (address, key) =
            ("127.0.0.1:7444".parse().unwrap(), PublicKey::from_sec1(new_key().public_key_raw()).unwrap());
        let pairing = Pairing { sensor: Sensor { address, key }, secret: Secret::new([7; 32]) };
        fs::write(fleet.path(&format!("pairings/{shop}")), pairing.to_text().unwrap()).unwrap();
    }
    manifest(&fleet, size, 1);
    fleet
}

fn enrolled(size: usize) -> (Fleet, Server) {
    let fleet = with_files(size);
    let server = fleet.serve();
    let mut model = Device::calibrated(&fleet, &server, "model", Default::default());
    // The enrolment ends this one, and no two records may hold the same.
    fleet.invite("model");
    model.enrol(kit::fresh(), &recording(0, 120)).and_then(|()| model.heartbeat(&recording(0, 60))).unwrap();
    drop(server);
    // A record starts with its name, so copies under names of the same length are records too.
    let copy = "WITH RECURSIVE numbers (n) AS (VALUES (0) UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < $1)
                INSERT INTO devices SELECT printf('d%04d', n), NULL, unhex('05' || hex(printf('d%04d', n)) || hex(substr(record, 7)))
                FROM numbers, devices WHERE name = 'model'";
    let tally = "INSERT INTO tallies SELECT name, day - 1, $1 FROM devices, tallies WHERE device = 'model'";
    let day = wire::encode(&Vec::from_iter((0..288).map(|beat| (300_u64 * beat, None::<u8>)))).unwrap();
    let database = rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap();
    assert_eq!(
        [database.execute(copy, [size]).unwrap(), database.execute(tally, [day]).unwrap()],
        [size, size + 1]
    );
    fleet.run("apply fleet.toml");
    let server = fleet.serve();
    (fleet, server)
}

fn timed(work: impl FnOnce() -> String, least_len: usize) -> f64 {
    let started = Instant::now();
    assert!(work().len() >= least_len);
    started.elapsed().as_secs_f64()
}

fn main() {
    let fleets = SIZES.map(enrolled);
    let mut figures = Map::new();
    for what in ["apply_new", "apply_changed", "apply_same", "list", "report", "page"] {
        let once = |turn: usize, index: usize| {
            let (size, (fleet, server)) = (SIZES[index], &fleets[index]);
            match what {
                "apply_new" => {
                    let fleet = with_files(size);
                    timed(|| fleet.run("apply fleet.toml"), size)
                }
                "apply_changed" => {
                    manifest(fleet, size, turn + 2);
                    timed(|| fleet.run("apply fleet.toml"), size)
                }
                "apply_same" => timed(|| fleet.tells(0, "apply fleet.toml", "nothing changed"), 1),
                "list" => timed(|| fleet.run("devices"), size),
                "report" => timed(|| fleet.run("report"), size),
                _ => timed(|| server.get("/"), 10_000),
            }
        };
        // The sizes take turns, and the median counts.
        let turns = Vec::from_iter((0..TURNS).map(|turn| [0, 1].map(|index| once(turn, index))));
        let [small, large] = [0, 1].map(|index| {
            let mut seconds = Vec::from_iter(turns.iter().map(|turn| turn[index]));
            seconds.sort_by(f64::total_cmp);
            seconds[TURNS / 2]
        });
        figures.insert(format!("{what}_10k_vs_1k"), json!(large / small));
        figures.insert(format!("{what}_10k_seconds"), json!(large));
    }
    println!("{}", Value::from(figures));
}
