//! Backups, restores and the move to PostgreSQL.

use std::fs;

use cba_proto::{
    csi::Frame,
    invite::{Invite, KeySet, Signed},
    server::{Refusal, Reply, Request},
    text::Block,
};
use serde_json::Value;

use crate::{
    elsewhere, here,
    kit::{Cluster, Device, Fleet, Server, eventually, fresh, recording, walk},
    pairing,
};

on_both_stores!(a_backup_restores_to_sqlite, a_backup_restores_to_postgres);

/// Something in every table, and what the operator saw of it.
struct Life {
    door: Device,
    revoked: Device,
    unused: Invite,
    attempt: [u8; 16],
    frames: Vec<Frame>,
    reports: [String; 4],
    audit: Vec<Value>,
}

fn reports(fleet: &Fleet) -> [String; 4] {
    ["devices --state enrolled,revoked", "show door --json", "explain door", "keys"]
        .map(|line| fleet.run(line))
}

impl Life {
    fn live(fleet: &Fleet, server: &Server) -> Self {
        pairing(fleet, "pairing");
        let mut door = Device::registered(fleet, server, "door --sensor pairing");
        door.calibrate(&walk()).unwrap();
        door.enrol(fresh(), &recording(0, 120)).unwrap();
        let revoked = Device::registered(fleet, server, "gone");
        let (unused, attempt, frames) = (fleet.invite("later"), fresh(), here());
        fleet.run("revoke gone");
        fleet.run("rotate signing --overlap 0s");
        door.attempt(attempt, false, &frames).unwrap();
        door.prove(&elsewhere()).unwrap_err();
        Self { door, revoked, unused, attempt, frames, reports: reports(fleet), audit: fleet.audit() }
    }

    fn goes_on(mut self, fleet: &Fleet) {
        assert_eq!(reports(fleet), self.reports);
        let is_restored = !fleet.audited("restore").is_empty();
        assert!(fleet.audit().starts_with(&self.audit));
        let server = fleet.serve();
        (self.door.address, self.revoked.address, self.door.config) = (server.address, server.address, None);
        assert!(self.door.attempt(self.attempt, false, &[]).is_ok());
        assert!(self.door.config.as_ref().unwrap().pairing.is_some());
        assert_eq!(self.door.prove(&self.frames), Err(Refusal::Replayed));
        assert!(self.door.prove(&here()).is_ok());
        assert_eq!(self.revoked.sync(), Err(Refusal::Revoked));
        assert_eq!(
            Device::new(&self.unused.keys, server.address).register(&self.unused).is_ok(),
            !is_restored
        );
        Device::registered(fleet, &server, "new");
    }
}

fn back_up_and_restore(fleet: &Fleet, options: &str) {
    let (server, restored) = (fleet.serve(), Fleet::empty());
    let life = Life::live(fleet, &server);
    fleet.run("backup -o copy");
    fleet.tells(2, "backup -o copy", "exists");
    fleet.tells(2, "restore copy", "already holds a server");
    fleet.run("revoke door");
    fs::rename(fleet.path("copy"), restored.path("copy")).unwrap();
    restored.run(&format!("restore copy{options}"));
    life.goes_on(&restored);
}

fn a_backup_restores_to_sqlite(fleet: &Fleet) {
    back_up_and_restore(fleet, "");
}

fn a_backup_restores_to_postgres(fleet: &Fleet) {
    let Some(cluster) = Cluster::shared() else { return };
    back_up_and_restore(fleet, &format!(" --database {}", cluster.database()));
}

#[test]
fn postgres_takes_over_a_fleet_from_sqlite() {
    let Some(cluster) = Cluster::shared() else { return };
    let (fleet, occupied) = (Fleet::new(None), cluster.database());
    let (server, line) = (fleet.serve(), format!("move --database {}", cluster.database()));
    let life = Life::live(&fleet, &server);
    fleet.tells(75, &line, "in use by another cba-server");
    drop(server);
    Fleet::new(Some(&occupied));
    fleet.tells(2, &format!("move --database {occupied}"), "already holds a fleet");
    fleet.run(&line);
    fleet.tells(2, &line, "on PostgreSQL already");
    fs::remove_file(fleet.path("S/fleet.db.moved")).unwrap();
    life.goes_on(&fleet);
}

#[test]
fn a_server_whose_directory_was_swapped_serves_the_old_one_no_more() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    fleet.run("backup -o copy");
    fs::rename(fleet.path("S"), fleet.path("old")).unwrap();
    fleet.run("restore copy");
    fleet.run("revoke door");
    let request = Request::Prove { attempt: fresh(), nonce: fresh(), deferred: false };
    assert!(matches!(device.open(request), Ok((_, Reply::Fault))));
    assert!(server.log().contains("replaced while in use"));
    eventually(|| server.get("/readyz").starts_with("HTTP/1.1 503").then_some(()));
    drop(server);
    let _server = fleet.serve_at(device.address);
    assert_eq!(device.sync(), Err(Refusal::Revoked));
}

#[test]
fn a_backup_says_when_its_operator_key_is_a_former_one() {
    let fleet = Fleet::new(None);
    assert!(!fleet.tells(0, "backup -o before", "wrote").contains("operator"));
    fleet.run("hand-over --new-key new");
    fleet.tells(0, "backup -o after", "operator.key is not the fleet's present operator key");

    // The way back from a backup that is older than a hand-over.
    let restored = Fleet::empty();
    restored.run(&format!("restore {}", fleet.path("before").display()));
    restored.run(&format!("hand-over --new-key {}", fleet.path("new").display()));
    let signer = |fleet: &Fleet| Signed::<KeySet>::from_text(&fleet.run("keys")).unwrap().open().unwrap().0;
    assert_eq!(signer(&restored), signer(&fleet));
}

#[test]
fn a_bad_backup_restores_nothing() {
    let (fleet, restored) = (Fleet::new(None), Fleet::empty());
    fleet.run("backup -o copy");
    let (sound, database) =
        (fs::read(fleet.path("copy")).unwrap(), fs::read(fleet.path("S/fleet.db")).unwrap());
    for (bytes, words) in
        [(&b"text"[..], "is no backup"), (&database, "is no backup"), (&sound[..20_000], "damaged")]
    {
        fs::write(restored.path("copy"), bytes).unwrap();
        restored.tells(2, "restore copy", words);
    }
    fs::write(restored.path("copy"), sound).unwrap();
    restored.run("restore copy");
    assert_eq!(restored.run("keys"), fleet.run("keys"));
}
