//! Crashes, and disks and databases that fail.

use std::{
    fs,
    os::unix::{
        fs::{FileExt, PermissionsExt},
        process::CommandExt,
    },
    process::Command,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use cba_proto::{
    server::{Refusal, Reply, Request},
    settings::PROVE_ROUND_SECONDS,
};

use crate::{
    here,
    kit::{Cluster, Device, Fleet, enrolment_rounds, eventually, fresh, recording, rounds},
};

#[test]
fn two_hundred_kills_under_load_lose_nothing() {
    let fleet = Fleet::new(None);
    let first = fleet.set("max_failures = 1000").serve();
    let (address, done) = (Mutex::new(first.address), AtomicBool::new(false));
    let enrolment = enrolment_rounds(&recording(0, 120));
    let (answers, interruptions) = (AtomicU32::new(0), AtomicU32::new(0));
    // Repeats a request until it is answered, as a TA does.
    let insist = |device: &mut Device, request: Request, rounds: &[Vec<u8>]| {
        let mut was_cut = false;
        let reply = eventually(|| {
            device.address = *address.lock().unwrap();
            let reply = device.exchange(request.clone(), rounds);
            was_cut |=
                reply.as_ref().is_err_and(|error| error.kind() != std::io::ErrorKind::ConnectionRefused);
            reply.ok().filter(|reply| !matches!(reply, Reply::Busy { .. } | Reply::Fault))
        });
        answers.fetch_add(1, Relaxed);
        interruptions.fetch_add(was_cut.into(), Relaxed);
        reply
    };
    let life = |name: String, is_revoked: bool| {
        let invite = fleet.invite(&name);
        let [mut device, mut rival] = [(); 2].map(|()| Device::new(&invite.keys, first.address));
        let (own, rivals) = (device.registration(&invite), rival.registration(&invite));
        assert!(matches!(insist(&mut device, own, &[]), Reply::Done));
        assert!(matches!(insist(&mut rival, rivals, &[]), Reply::Refused(Refusal::InviteUsed)));
        assert!(matches!(insist(&mut device, Request::Enrol { attempt: fresh() }, &enrolment), Reply::Done));
        let attempt = fresh();
        let request = Request::Prove { attempt, nonce: attempt, deferred: false };
        let reply = insist(&mut device, request, &rounds(&here(), PROVE_ROUND_SECONDS));
        let verdict = device.verdict(&attempt, reply);
        assert_ne!(verdict, Err(Refusal::Replayed));
        if is_revoked {
            fleet.run(&format!("revoke {name}"));
        }
        (device, rival, invite, attempt, if is_revoked { Err(Refusal::Revoked) } else { verdict })
    };
    let (server, lives) = thread::scope(|scope| {
        let (life, done) = (&life, &done);
        let workers = [0, 1, 2].map(|worker| {
            let numbers = (0..2000).take_while(|_| !done.load(Relaxed));
            scope.spawn(move || {
                numbers.map(|n| life(format!("d{worker}-{n}"), n % 3 == 0)).collect::<Vec<_>>()
            })
        });
        let mut server = fleet.serve();
        for kill in 0..200 {
            *address.lock().unwrap() = server.address;
            // Each kill follows fresh answers, so that it meets load however slow the machine is.
            let enough = answers.load(Relaxed) + 2 + kill % 2;
            eventually(|| (answers.load(Relaxed) >= enough).then_some(()));
            thread::sleep(Duration::from_millis((kill % 7).into()));
            drop(server);
            server = fleet.serve();
        }
        *address.lock().unwrap() = server.address;
        done.store(true, Relaxed);
        (server, workers.map(|worker| worker.join().unwrap()).concat())
    });
    let interruptions = interruptions.load(Relaxed);
    eprintln!("{} devices, {interruptions} requests cut by a kill", lives.len());
    assert!(lives.len() >= 100 && interruptions > 0);
    for (mut device, mut rival, invite, attempt, expected) in lives {
        (device.address, rival.address) = (server.address, server.address);
        assert!(rival.register(&invite).is_err());
        let kept =
            if expected == Err(Refusal::Revoked) { Refusal::Revoked } else { Refusal::AlreadyEnrolled };
        assert_eq!(device.enrol(fresh(), &[]), Err(kept));
        assert_eq!(device.attempt(attempt, false, &[]), expected);
    }
}

#[test]
fn a_full_disk_is_named_and_loses_nothing() {
    let fleet = Fleet::new(None);
    fs::create_dir(fleet.path("small")).unwrap();
    let on_small_disk = |script: &str| {
        let script = format!("mount -t tmpfs -o size=2m none small; cp -a S small; {script}");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-ec", &script, env!("CARGO_BIN_EXE_cba-server")]);
        command.current_dir(fleet.path("."));
        command
    };
    if !on_small_disk("true").output().is_ok_and(|output| output.status.success()) {
        return cba_testkit::skip("this user cannot mount a small file system");
    }
    for filling in [
        "head -c 2M /dev/zero >small/filler",
        "mount -o remount,nr_inodes=9 small; touch small/1 small/2 small/3 small/4",
    ] {
        for line in
            ["invite door --dir small/S", "serve --dir small/S", "init --address 127.0.0.1:1 --dir small/new"]
        {
            let output = on_small_disk(&format!(r#"{filling} || exec "$0" {line}"#)).output().unwrap();
            assert_eq!((output.status.code(), output.stdout.len()), (Some(75), 0), "{line}: {output:?}");
            let told = String::from_utf8_lossy(&output.stderr);
            assert!(
                told.contains("disk is full") || told.contains("error: cannot write small/new"),
                "{line}: {told}"
            );
        }
    }

    let mut device = Device::enrolled(&fleet, &fleet.serve(), "door");
    let server = fleet.serve_with(on_small_disk(r#"exec "$0" serve --dir small/S"#));
    let (attempt, frames, filler) =
        (fresh(), here(), format!("/proc/{}/cwd/small/filler", server.child.id()));
    device.address = server.address;
    fs::write(&filler, vec![0; 2 << 20]).unwrap_err();
    // The log may have room for a few more.
    let is_fault = |reply: &Reply| matches!(reply, Reply::Fault);
    let prove = |attempt| Request::Prove { attempt, nonce: attempt, deferred: false };
    assert!(
        (0..100).any(|_| is_fault(
            &device.exchange(prove(fresh()), &rounds(&here(), PROVE_ROUND_SECONDS)).unwrap()
        ))
    );
    assert!(is_fault(&device.exchange(prove(attempt), &rounds(&frames, u16::MAX)).unwrap()));
    assert!(server.log().contains("disk is full"));
    eventually(|| server.log().contains("not ready: the database's disk is full").then_some(()));
    let readiness = server.get("/readyz");
    assert!(readiness.starts_with("HTTP/1.1 503") && readiness.ends_with("disk is full\n"), "{readiness}");
    assert!(server.get("/metrics").contains("\ncba_ready 0\n"));
    fs::remove_file(filler).unwrap();
    eventually(|| server.get("/readyz").starts_with("HTTP/1.1 200").then_some(()));
    assert!(device.attempt(attempt, true, &frames).is_ok());
}

#[test]
fn postgres_that_cannot_grow_raises_no_threshold() {
    let Some(cluster) = Cluster::shared() else { return };
    let url = cluster.database();
    let fleet = Fleet::new(Some(&url));
    let server = fleet.serve();
    let mut device = Device::enrolled(&fleet, &server, "door");
    // As on a full disk, a device's own row can still be changed in place.
    cluster.query(
        &url,
        "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
         CREATE TRIGGER no_room BEFORE INSERT ON verdicts EXECUTE FUNCTION no_room();
         CREATE TRIGGER no_room BEFORE INSERT ON probe EXECUTE FUNCTION no_room()",
    );
    for _ in 0..5 {
        let request = Request::Prove { attempt: fresh(), nonce: fresh(), deferred: false };
        let reply = device.exchange(request, &rounds(&here(), PROVE_ROUND_SECONDS));
        assert!(matches!(reply, Ok(Reply::Fault)), "{reply:?}");
    }
    assert!(
        fleet.json("show door")["unaccepted_attempts"].as_u64().unwrap() <= 1,
        "the one that met the fault"
    );
    cluster.query(&url, "DROP FUNCTION no_room CASCADE");
    eventually(|| server.get("/readyz").starts_with("HTTP/1.1 200").then_some(()));
    assert!(device.prove(&here()).is_ok());
}

#[test]
fn a_read_only_directory_is_named() {
    let fleet = Fleet::new(None);
    // Root may write anywhere, so another user runs a copy of the program.
    let nobody = rustix::process::getuid().is_root().then_some(65534);
    let files = fs::read_dir(fleet.path("S")).unwrap().map(|file| file.unwrap().path());
    files
        .chain([fleet.path("S"), fleet.path(".")])
        .for_each(|path| std::os::unix::fs::chown(path, nobody, None).unwrap());
    assert!(
        Command::new("cp")
            .arg(env!("CARGO_BIN_EXE_cba-server"))
            .arg(fleet.path("program"))
            .status()
            .unwrap()
            .success()
    );
    fs::set_permissions(fleet.path("S"), PermissionsExt::from_mode(0o500)).unwrap();
    for (line, words) in [
        ("serve --dir S", "read-only"),
        ("invite door --dir S", "read-only"),
        ("init --address 127.0.0.1:1 --dir S/new", "may write there"),
    ] {
        let mut command = Command::new(fleet.path("program"));
        nobody.map(|user| command.uid(user));
        let output = command.args(line.split(' ')).current_dir(fleet.path(".")).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && stderr.contains(words), "{line}: {stderr}");
    }
    fs::set_permissions(fleet.path("S"), PermissionsExt::from_mode(0o700)).unwrap();
}

#[test]
fn a_damaged_database_is_named() {
    let fleet = Fleet::new(None);
    fleet.invite("door");
    let path = fleet.path("S/fleet.db");
    // A free page holds nothing to damage.
    rusqlite::Connection::open(&path).unwrap().execute_batch("VACUUM").unwrap();
    let sound = fs::read(&path).unwrap();
    for offset in (0..sound.len()).step_by(4096) {
        fs::write(&path, &sound).unwrap();
        fs::File::options()
            .write(true)
            .open(&path)
            .unwrap()
            .write_all_at(&[0x55; 4096], offset as u64)
            .unwrap();
        fleet.tells(2, "serve", "the database is damaged");
    }
    fs::write(&path, &sound[..sound.len() / 2]).unwrap();
    fleet.tells(2, "devices", "cba-server restore");
    fs::write(&path, "").unwrap();
    fleet.tells(2, "devices", "holds no fleet");
    fs::remove_file(&path).unwrap();
    fleet.tells(2, "serve", "holds no fleet");
}

#[test]
fn one_damaged_record_stops_only_its_device() {
    let fleet = Fleet::new(None);
    let server = fleet.serve();
    let [mut damaged, mut sound] = ["a", "b"].map(|name| Device::enrolled(&fleet, &server, name));
    let database = rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap();
    database
        .execute("UPDATE templates SET template = substr(template, 1, 9) WHERE device = 'a'", [])
        .unwrap();
    let request = Request::Prove { attempt: fresh(), nonce: fresh(), deferred: false };
    assert!(matches!(damaged.exchange(request, &[]), Ok(Reply::Fault)));
    assert!(server.log().contains("the template is damaged"));
    assert!(sound.prove(&here()).is_ok());
}

#[test]
fn wrong_exposed_and_newer_files_are_named() {
    let (fleet, other) = (Fleet::new(None), Fleet::new(None));
    fleet.tells(2, "init --address 127.0.0.1:1", "already holds a server");
    fs::copy(other.path("S/sealing.key"), fleet.path("S/sealing.key")).unwrap();
    fleet.tells(2, "serve", "does not open this fleet's keys");
    fleet.tells(2, "rotate ca", "does not open this fleet's keys");
    fs::set_permissions(other.path("S/sealing.key"), PermissionsExt::from_mode(0o640)).unwrap();
    other.tells(2, "serve", "chmod 600");

    let database = rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap();
    database.execute("UPDATE cba_schema SET version = 999", []).unwrap();
    fleet.tells(2, "devices", "schema version 999");
    other.set("max_failure = 3");
    let lines = fs::read_to_string(other.path("S/server.toml")).unwrap().lines().count();
    other.tells(2, "devices", &format!("server.toml, line {lines}: unknown field `max_failure`"));
    Fleet::empty().tells(2, "keys", "cba-server init");
}
