//! Fleets to measure: new ones, and ones that have been watched for long.

use std::path::Path;

use cba_proto::{
    server::{Reply, Request},
    settings::Settings,
};
use csi_capture::sim::Simulation;
use csi_match::replay::MAX_CHUNKS;

use crate::kit::{Device, Fleet, enrolment_rounds, fresh, in_parallel, radio};

/// Devices share this many simulated rooms. Each still has its own key, template and history.
const ROOMS: usize = 10;
/// The numbers under which the store keeps refused recordings, accepted heartbeats and proofs, and the chunks
/// that it keeps of each.
const SHELVES: [(u8, usize); 3] = [(2, 16), (4, 32), (1, MAX_CHUNKS)];

/// The room of the device with this index, with nobody in it.
pub(crate) fn room(device: usize) -> Simulation {
    let rate = Settings::default().samples_per_second.into();
    Simulation::default().room((device % ROOMS) as u64).rate(rate).occupants(0)
}

/// A fleet whose server is stopped, and its devices.
pub(crate) struct Roster {
    pub(crate) fleet: Fleet,
    pub(crate) devices: Vec<Device>,
}

/// Not in the system's temporary directory, which may be in memory.
fn disk() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR"))
}

impl Roster {
    pub(crate) fn enrolled(size: usize) -> Self {
        eprintln!("enrolling {size} devices");
        let fleet = Fleet::under(disk(), None);
        let server = fleet.serve();
        let record = |index| room(index).seconds(100).frames().collect::<Vec<_>>();
        let enrolments = in_parallel(ROOMS, |index| enrolment_rounds(&record(index)));
        let devices = in_parallel(size, |index| {
            let mut device = Device::calibrated(&fleet, &server, &index.to_string(), room(index));
            let reply = device.exchange(Request::Enrol { attempt: fresh() }, &enrolments[index % ROOMS]);
            assert!(matches!(reply, Ok(Reply::Done)), "{reply:?}");
            device
        });
        drop(server);
        Self { fleet, devices }
    }

    /// Gives every device a template that has settled for a day, and a full replay history. One device in each
    /// room fills its history through the server, and the others get copies of that.
    pub(crate) fn watched(self) -> Self {
        eprintln!("settling them, and filling their histories");
        let database = rusqlite::Connection::open(self.fleet.path("S/fleet.db")).unwrap();
        let templates = in_parallel(ROOMS, |index| cba_benches::settled(room(index)).unwrap().to_bytes());
        for (index, template) in templates.iter().enumerate() {
            let sql = "UPDATE templates SET template = ?1 WHERE device % ?2 = ?3";
            database.execute(sql, (template, ROOMS, index)).unwrap();
        }
        let server = self.fleet.set("max_heartbeats = 1000").serve();
        in_parallel(ROOMS, |index| {
            let mut device = Device { address: server.address, ..self.devices[index].clone() };
            let database = rusqlite::Connection::open(self.fleet.path("S/fleet.db")).unwrap();
            for (shelf, quota) in SHELVES {
                let mut radio = radio(
                    room(index).place((shelf == 2).into()).seed(u64::MAX - u64::from(shelf)).seconds(100_000),
                );
                let sql = "SELECT COUNT(*) FROM history WHERE device = ?1 AND shelf = ?2";
                while database
                    .query_row(sql, (index.to_string(), shelf), |row| row.get::<_, usize>(0))
                    .unwrap()
                    < quota
                {
                    assert!(!radio.is_used_up(), "the history does not fill");
                    let proof = Request::Prove { attempt: fresh(), nonce: fresh(), deferred: false };
                    device.record(if shelf == 1 { &proof } else { &Request::Heartbeat }, &mut radio);
                }
            }
        });
        drop(server);
        database.execute("DELETE FROM history WHERE shelf > 0 AND device + 0 >= ?1", [ROOMS]).unwrap();
        let copy =
            "INSERT INTO history SELECT name, shelf, serial, resumable, fingerprints FROM devices, history
                    WHERE shelf > 0 AND name + 0 >= ?1 AND device = CAST(name % ?1 AS TEXT)";
        database.execute(copy, [ROOMS]).unwrap();
        let sql = "SELECT COUNT(*), SUM(LENGTH(fingerprints)) FROM history WHERE shelf > 0";
        let (chunks, bytes): (usize, usize) = database.query_row(sql, [], |row| row.try_into()).unwrap();
        assert_eq!(chunks, SHELVES.iter().map(|(_, quota)| quota).sum::<usize>() * self.devices.len());
        eprintln!("each history has {} KiB", bytes / self.devices.len() / 1024);
        self
    }

    /// The same devices in another directory, and maybe in PostgreSQL.
    pub(crate) fn copy(&self, database: Option<&str>) -> Self {
        let fleet = Fleet::empty_under(disk());
        self.fleet.run(&format!("backup -o {}", fleet.path("backup").display()));
        fleet.run(&format!(
            "restore backup{}",
            database.map(|url| format!(" --database {url}")).unwrap_or_default()
        ));
        Self { fleet, devices: self.devices.clone() }
    }
}
