//! Whole proofs a second against bare mTLS handshakes a second. Prints one JSON object.
//!
//! The server is the real binary with its default configuration; all CSI is simulated. The
//! measurements take turns, so that other load on the machine falls on all of them alike.

mod bare;
#[path = "../../tests/kit/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod kit;
mod load;
mod population;
mod roster;

use std::time::Duration;

use clap::Parser;
use load::Tally;
use population::Population;
use roster::Roster;
use serde_json::json;

#[derive(Parser)]
struct Options {
    /// The size of the watched fleet
    #[arg(long, default_value_t = 500)]
    devices: usize,
    /// Leave out the new fleets of 1,000 and 10,000 devices, which take minutes to enrol
    #[arg(long)]
    watched_only: bool,
    /// Turns of 2,000 connections for each measurement
    #[arg(long, default_value_t = 5)]
    turns: usize,
    /// Leave out PostgreSQL
    #[arg(long)]
    sqlite_only: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

const TURN: usize = 2000;

/// The server's, so that the yardstick has it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let options = Options::parse();
    if !options.bench {
        return;
    }
    let cluster = if options.sqlite_only { None } else { kit::Cluster::new() };
    let watched = Roster::enrolled(options.devices).watched();
    let mut rosters = vec![("sqlite", watched.copy(None)), ("sqlite_uncached", watched.copy(None))];
    rosters[1].1.fleet.set("cache_mib = 0");
    rosters.extend(cluster.as_ref().map(|cluster| ("postgres", watched.copy(Some(&cluster.database())))));
    if !options.watched_only {
        rosters
            .extend([("sqlite_new", Roster::enrolled(1000)), ("sqlite_new_large", Roster::enrolled(10_000))]);
    }
    let mut fleets: Vec<_> =
        rosters.into_iter().map(|(name, roster)| (name, Population::new(roster), Tally::default())).collect();
    let (bare, mut handshakes) = (bare::Server::start(), Tally::default());
    for turn in 1..=options.turns {
        eprintln!("turn {turn} of {}", options.turns);
        for (_, population, proofs) in &mut fleets {
            // What a database does after its last proof must not slow the yardstick.
            std::thread::sleep(Duration::from_millis(1500));
            handshakes.add(TURN, |_| bare.handshake());
            population.prove(TURN, proofs);
        }
    }
    let mut figures =
        json!({ "proofs_bare_handshakes": handshakes.figures(), "proofs_clients": kit::CLIENTS });
    let rate = |wanted| fleets.iter().find(|(name, ..)| *name == wanted).map(|(.., proofs)| proofs.rate());
    for (name, rate, yardstick) in [
        ("proofs_vs_handshakes", rate("sqlite"), Some(handshakes.rate())),
        ("postgres_proofs_vs_handshakes", rate("postgres"), Some(handshakes.rate())),
        ("proofs_large_fleet_vs_small", rate("sqlite_new_large"), rate("sqlite_new")),
    ] {
        if let Some((rate, yardstick)) = rate.zip(yardstick) {
            figures[name] = round(rate / yardstick).into();
        }
    }
    for (name, population, proofs) in &fleets {
        let own = &mut figures[format!("proofs_{name}")];
        *own = proofs.figures();
        own["vs_handshakes"] = round(proofs.rate() / handshakes.rate()).into();
        population.describe(own);
    }
    println!("{figures}");
}

fn round(number: f64) -> f64 {
    (number * 1000.0).round() / 1000.0
}

fn millis(time: Duration) -> f64 {
    round(time.as_secs_f64() * 1000.0)
}
