//! What a server needs in a container: settings from the environment, keys from a secret, and backups through pipes.

use std::{
    fs::{self, File},
    os::unix::fs::PermissionsExt,
};

use crate::kit::{Cluster, Device, Fleet};

#[test]
fn a_replica_needs_only_the_environment_and_a_secret() {
    let Some(cluster) = Cluster::shared() else { return };
    let (url, replica) = (cluster.database(), Fleet::empty());
    let (fleet, key) = (Fleet::new(Some(&url)), replica.path("secret"));
    fs::create_dir(replica.path("S")).unwrap();
    fs::copy(fleet.path("S/sealing.key"), &key).unwrap();
    let serve = |mode| {
        fs::set_permissions(&key, PermissionsExt::from_mode(mode)).unwrap();
        let mut serve = replica.command("serve");
        serve.envs([
            ("CBA_SERVER_DATABASE", &*url),
            ("CBA_SERVER_LISTEN", "127.0.0.1:0"),
            ("CBA_SERVER_METRICS", "off"),
        ]);
        serve.env("CBA_SERVER_SEALING_KEY", &key).env("CBA_SERVER_PORT", "tcp://127.0.0.1:7443");
        serve
    };
    for mode in [0o444, 0o640, 0o460] {
        assert!(
            String::from_utf8(serve(mode).output().unwrap().stderr).unwrap().contains("other users can read")
        );
    }
    Device::enrolled(&fleet, &replica.serve_with(serve(0o440)), "door");
}

#[test]
fn a_backup_goes_through_a_pipe_and_leaves_no_file() {
    let (fleet, scratch) = (Fleet::new(None), tempfile::tempdir().unwrap());
    fleet.invite("door");
    let backup = fleet.command("backup -o -").env("TMPDIR", scratch.path()).output().unwrap();
    assert!(
        backup.status.success()
            && !fleet.path("-").exists()
            && scratch.path().read_dir().unwrap().next().is_none()
    );
    for length in [0, backup.stdout.len() / 2, backup.stdout.len()] {
        let restored = Fleet::empty();
        fs::write(restored.path("piped"), &backup.stdout[..length]).unwrap();
        let restore = restored
            .command("restore -")
            .stdin(File::open(restored.path("piped")).unwrap())
            .output()
            .unwrap();
        let is_whole = length == backup.stdout.len();
        assert_eq!((restore.status.success(), restored.path("S/sealing.key").exists()), (is_whole, is_whole));
        assert!(!is_whole || restored.run("keys") == fleet.run("keys"));
    }
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert!(
        !fleet.command("backup -o -").stdout(writer).output().unwrap().status.success(),
        "its reader has failed"
    );
}
