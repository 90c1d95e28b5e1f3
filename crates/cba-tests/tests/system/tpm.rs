//! Keys in a TPM, which is swtpm here.

use std::{
    fs,
    path::Path,
    process::{Child, Command},
    time::Duration,
};

use cba_tests::{Fleet, Running};

use crate::fixtures::copy_private;

/// Its socket has its name.
struct Swtpm(Child);

impl Swtpm {
    fn start(fleet: &Fleet, name: &str) -> Option<Self> {
        fs::create_dir_all(fleet.dir().join(format!("{name}.state"))).unwrap();
        let _ = fs::remove_file(fleet.dir().join(name));
        let line = format!(
            "socket --tpm2 --tpmstate dir={name}.state --server type=unixio,path={name} --flags not-need-init,startup-clear"
        );
        let started = Command::new("swtpm").args(line.split(' ')).current_dir(fleet.dir()).spawn().map(Self);
        let mut tpm = started.map_err(|_| cba_testkit::skip("swtpm is not installed")).ok()?;
        while std::os::unix::net::UnixStream::connect(fleet.dir().join(name)).is_err() {
            assert!(tpm.0.try_wait().unwrap().is_none(), "swtpm has ended");
            std::thread::sleep(Duration::from_millis(20));
        }
        Some(tpm)
    }
}

impl Drop for Swtpm {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

const OWN: &str = "CBA_TPM=own cba --tee tpm:door";

fn join(fleet: &Fleet, cba: &str) -> cba_tests::Outcome {
    fleet.run(&format!("{cba} provision invite")).done();
    fleet.run(&format!("{cba} enroll"))
}

#[test]
fn a_copy_of_the_folder_is_of_no_use_without_its_tpm() {
    let fleet = Fleet::start("");
    let (Some(own), Some(_other)) = (Swtpm::start(&fleet, "own"), Swtpm::start(&fleet, "other")) else {
        return;
    };
    fleet.move_to(0);
    fleet.write("invite", fleet.invite("door"));
    join(&fleet, OWN).done();
    fleet.write("sealed", fleet.run(&format!("{OWN} seal <invite")).done());
    for file in fs::read_dir(fleet.dir().join("door")).unwrap() {
        let bytes = fs::read(file.unwrap().path()).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains(&fleet.address));
    }
    fleet.run("CBA_TPM=other cba --tee tpm:door unseal <sealed").failed(2, "another TPM");
    fleet.run("cba --tee soft:door unseal <sealed").failed(2, "tpm:");

    drop(own);
    fleet.run(&format!("{OWN} status")).failed(2, "cannot be used");
    let _restarted = Swtpm::start(&fleet, "own");
    let opened = fleet.run(&format!("{OWN} unseal <sealed")).exited(0).0;
    assert_eq!(opened, fs::read_to_string(fleet.dir().join("invite")).unwrap());
    // Nobody has checked that it is a TPM.
    assert!(fleet.operate("show door --json").contains(r#""assurance": "software""#));
    fleet.run("cba-server configure door --assurance tpm --dir S").failed(2, "endorsement key");
}

#[test]
fn only_the_named_tpm_gets_its_assurance_which_is_less_than_a_tees() {
    let fleet = Fleet::start("");
    let (Some(_own), Some(_other)) = (Swtpm::start(&fleet, "own"), Swtpm::start(&fleet, "other")) else {
        return;
    };
    fleet.move_to(0);
    fleet.write("ek.pem", fleet.run(&format!("{OWN} attestation-key")).done());
    let invite = "cba-server invite door --dir S --sensor pairing.txt";
    for wrong in ["--assurance tpm", "--assurance tee --endorsement-key ek.pem"] {
        fleet.run(&format!("{invite} {wrong}")).failed(2, "endorsement key");
    }
    fleet.write("invite", fleet.run(&format!("{invite} --endorsement-key ek.pem")).done());
    for impostor in ["CBA_TPM=other cba --tee tpm:thief", "cba --tee soft:copy"] {
        join(&fleet, impostor).failed(1, "a certain TPM");
    }
    join(&fleet, OWN).done();

    let nonce = "1".repeat(32);
    let proof = fleet.run(&format!("{OWN} prove {nonce}")).done();
    let verify =
        |level: &str| fleet.run(&format!("{OWN} verify {nonce} {proof} --device door --assurance {level}"));
    assert!(["software", "tpm"].iter().all(|level| verify(level).done().contains("tpm")));
    verify("tee").failed(1, "assurance");
    fleet.run("cba-server configure door --assurance tee --dir S").failed(2, "cannot be raised");
}

/// `fixtures/sealed-1` holds a server's folder, a TPM's state, a device's folder, and what that device sealed.
const FIXTURE: [&str; 3] = ["F", "own.state", "door"];

/// The device knows this address, which no other test uses.
fn serve_fixture(fleet: &Fleet) -> Running {
    Running::start(fleet.dir(), "cba-server serve --dir F --listen 127.63.0.1:20000")
}

#[test]
fn a_folder_and_a_secret_of_format_1_open() {
    let (fleet, fixture) =
        (Fleet::start(""), Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/sealed-1"));
    FIXTURE.iter().for_each(|folder| copy_private(&fixture.join(folder), &fleet.dir().join(folder)));
    fleet.write("sealed", fs::read(fixture.join("sealed")).unwrap());
    let (Some(_tpm), _server) = (Swtpm::start(&fleet, "own"), serve_fixture(&fleet)) else { return };
    fleet.run("cba-server release door --reason fixture --dir F").done();
    assert_eq!(fleet.run(&format!("{OWN} unseal <sealed")).done(), "kept");
}

#[test]
#[ignore = "writes a fixture for a new format version into the folder that CBA_FIXTURE names"]
fn write_a_sealed_fixture() {
    let fleet = Fleet::start("");
    fleet.run("cba-server init --address 127.63.0.1:20000 --dir F").done();
    let (tpm, mut server) = (Swtpm::start(&fleet, "own"), serve_fixture(&fleet));
    fleet.move_to(0);
    fleet.write("invite", fleet.run("cba-server invite door --sensor pairing.txt --dir F").done());
    join(&fleet, OWN).done();
    fleet.write("secret", "kept");
    let sealed = fleet.run(&format!("{OWN} seal <secret")).exited(0).0;
    drop((tpm, server.terminate()));
    let fixture = std::path::PathBuf::from(std::env::var("CBA_FIXTURE").unwrap());
    FIXTURE.iter().for_each(|folder| copy_private(&fleet.dir().join(folder), &fixture.join(folder)));
    fs::write(fixture.join("sealed"), sealed).unwrap();
}
