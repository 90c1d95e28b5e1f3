//! What a release stored must work in every later one. A fixture is never rewritten.
//!
//! `fixtures/v1` holds a server's folder and a software TEE with simulated measurements in its queue:
//! one proved, one refused and one waiting. Each later folder holds that TEE as its format stores it.
//! Their keys protect nothing.

use std::{fs, path::Path};

use cba_platform::{Platform, soft::SoftPlatform};
use cba_proto::{
    invite::{Invite, Signed},
    tee::{Code, QueuedState, Stage},
    text::Block,
    wire,
};
use cba_tests::{Device, Running, own_address, run};
use tempfile::TempDir;

use crate::REFUSED;

const DATE: u64 = 1_800_000_000;

pub(crate) fn copy_private(from: &Path, to: &Path) {
    cba_cli::create_private_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_private(&entry.path(), &target);
        } else {
            cba_cli::write_private(&target, &fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

/// A copy of the server's folder and of one format's device, and the address at which that finds its server.
fn open(format: &str) -> (TempDir, Device, String) {
    let (dir, address) = (tempfile::tempdir().unwrap(), own_address());
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures");
    copy_private(&fixtures.join("v1/S"), &dir.path().join("S"));
    copy_private(&fixtures.join(format).join("door"), &dir.path().join("door"));
    let device = Device::boot(&dir.path().join("door"));
    device.rig.set_date(DATE);
    device.rig.detour(&address);
    (dir, device, address)
}

fn serve(dir: &TempDir, address: &str) -> Running {
    Running::start(dir.path(), &format!("cba-server serve --dir S --listen {address}"))
}

#[test]
fn a_device_and_its_server_of_format_1_carry_on() {
    carry_on("v1", None);
}

#[test]
fn a_device_of_each_later_format_carries_on() {
    ["v2", "v3"].iter().for_each(|format| carry_on(format, Some(DATE)));
}

fn carry_on(format: &str, last_failure_time: Option<u64>) {
    let (dir, mut device, address) = open(format);
    let status = device.status();
    assert_eq!((status.stage, status.device.unwrap().as_str()), (Stage::Enrolled, "door"));
    assert_eq!(status.last_failure_time, last_failure_time);
    let states: Vec<_> = status.queue.iter().map(|entry| entry.state).collect();
    assert_eq!(states, [QueuedState::Proved, QueuedState::Refused, QueuedState::Waiting]);
    assert!(cba_ca::Client::soft(&device.dir).unwrap().last_failure().unwrap().contains("is queued"));

    assert!(device.claims(&[1; 16]).deferred);
    device.prove(&[2; 16]).unwrap_err().is(REFUSED, "does not match");
    let _server = serve(&dir, &address);
    assert!(device.claims(&[3; 16]).deferred);
}

#[test]
fn another_devices_invite_that_format_1_holds_is_never_redeemed() {
    let (dir, mut device, _) = open("v1");
    let text = run(dir.path(), "cba-server invite window --dir S").done();
    let (_, invite) = Signed::<Invite>::from_text(&text).unwrap().open().unwrap();
    let platform = SoftPlatform::new(&device.dir).unwrap();
    let mut state = platform.read("state", 1 << 16).unwrap().unwrap();
    // No invite, then a queue of three, then the first nonce.
    let none = state.windows(18).position(|bytes| bytes[..2] == [0, 3] && bytes[2..] == [1; 16]).unwrap();
    state.splice(none..=none, wire::encode(&Some((invite, None::<u8>))).unwrap());
    platform.write("state", &state).unwrap();

    let status = device.status();
    assert_eq!((status.stage, status.device.unwrap().as_str()), (Stage::Enrolled, "door"));
    device.enrol().unwrap_err().is(Code::ACCESS_DENIED, "the invite is for window");
    assert_eq!(device.claims(&[1; 16]).device.as_str(), "door");
}

#[test]
fn silence_that_format_1_has_queued_never_reaches_the_server() {
    let (dir, mut device, address) = open("v1");
    let platform = SoftPlatform::new(&device.dir).unwrap();
    let header = platform.read("queued-2", 1 << 20).unwrap().unwrap()[..17].to_vec();
    platform
        .write("queued-2", &[header, wire::frame(&cba_proto::server::Upload::End).unwrap()].concat())
        .unwrap();
    let server = serve(&dir, &address);
    device.flush().unwrap();
    device.prove(&[3; 16]).unwrap_err().is(REFUSED, "too little was heard");
    assert!(server.log().contains("sync") && !server.log().contains("prove"), "{}", server.log());
}

#[test]
#[ignore = "writes a fixture for a new format version into the folder that CBA_FIXTURE names"]
fn write_a_fixture() {
    let (dir, mut device, address) = open("v1");
    // An update gives it an address that has worked. The waiting measurement must not go with it.
    let measurement = fs::read(device.dir.join("queued-2")).unwrap();
    let server = serve(&dir, &address);
    run(dir.path(), "cba-server configure door --enrol-seconds 100 --dir S").done();
    device.invoke(cba_proto::tee::ASSESS, [cba_platform::Param::output(8192)]).unwrap();
    drop(server);
    device.prove(&[3; 16]).unwrap_err().is(Code::COMMUNICATION, "is queued");
    assert_eq!(fs::read(device.dir.join("queued-2")).unwrap(), measurement);
    copy_private(&device.dir, &Path::new(&std::env::var("CBA_FIXTURE").unwrap()).join("door"));
}
