//! HEARTBEAT, called directly.

use std::{
    fs,
    sync::{Arc, Mutex},
    time::SystemTime,
};

use cba_platform::{Caller, Params, TrustedApp, soft::SoftPlatform};
use cba_proto::{
    pta,
    tee::{Beat, Code, QueuedState},
};
use cba_tests::{Device, Fault, Fleet, Session, own_address};
use csi_pta_bridge::Bridge;

use crate::{NONCE, REFUSED};

fn last_write(device: &Device) -> Option<SystemTime> {
    fs::read_dir(&device.dir).unwrap().map(|file| file.unwrap().metadata().unwrap().modified().unwrap()).max()
}

/// A heartbeat whose first round has been judged.
fn midway(device: &mut Device) -> Session {
    let mut session = Session::default();
    for _ in 0..2 {
        assert_eq!(device.beat(&mut session), Ok(Beat::Unfinished));
    }
    session
}

#[test]
fn a_heartbeat_is_never_queued_and_writes_nothing() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let written = last_write(&device);
    assert_eq!(device.heartbeat(), Ok(Beat::Accepted));
    fleet.move_to(1);
    device.heartbeat().unwrap_err().is(REFUSED, "does not match");
    let mut session = midway(&mut device);
    fleet.stop_server();
    assert_eq!(device.beat(&mut session), Ok(Beat::Unfinished), "it looks for another server");
    device.beat(&mut session).unwrap_err().is(Code::COMMUNICATION, "closed the connection");
    device.heartbeat().unwrap_err().is(Code::COMMUNICATION, "refused the connection");
    assert_eq!((device.status().queue.len(), last_write(&device)), (0, written));
}

#[test]
fn a_heartbeat_fails_over_sends_the_queue_and_takes_updates() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --prove-seconds 20");
    fleet.operate(&format!("addresses {} {}", own_address(), fleet.address));
    assert_eq!(device.heartbeat(), Ok(Beat::Accepted));
    assert_eq!(device.status().servers.len(), 2);
    fleet.stop_server();
    device.prove(&NONCE).unwrap_err().is(Code::COMMUNICATION, "is queued");
    fleet.start_server();
    assert_eq!(device.heartbeat(), Ok(Beat::Accepted));
    assert_eq!(device.status().queue[0].state, QueuedState::Proved);
}

#[test]
fn a_heartbeat_gives_way_to_a_proof_and_is_no_failure_but_a_guess() {
    let fleet = Fleet::start("max_failures = 1\n");
    let mut device = fleet.enrolled_device("door");
    let mut session = midway(&mut device);
    assert!(fleet.operate("show door --json").contains(r#""unaccepted_attempts": 1"#));
    assert!(!device.claims(&NONCE).deferred);
    assert_eq!(device.beat(&mut session), Ok(Beat::GaveWay));
    assert_eq!(device.beat(&mut session), Ok(Beat::Unfinished), "the session can start another");
}

#[test]
fn a_heartbeat_goes_on_around_calls_that_need_no_radio() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let proof = device.prove(&NONCE).unwrap();
    let mut session = midway(&mut device);
    let mut beats = std::iter::repeat_with(|| {
        device.verify(&NONCE, &proof).unwrap();
        device.beat(&mut session).unwrap()
    });
    assert_eq!(beats.find(|beat| *beat != Beat::Unfinished), Some(Beat::Accepted));
}

#[test]
fn a_heartbeat_ends_with_its_session_a_long_pause_or_a_later_heartbeat() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let [mut first, closed, mut last] = [(); 3].map(|()| midway(&mut device));
    assert_eq!(device.beat(&mut first), Ok(Beat::GaveWay));
    device.close(closed);
    assert_ne!(device.beat(&mut last), Ok(Beat::GaveWay), "only its own session ends a heartbeat");
    let mut paused = midway(&mut device);
    device.rig.skip(10_001);
    assert_eq!(device.beat(&mut paused), Ok(Beat::GaveWay));
}

#[test]
fn a_fault_at_any_step_of_a_heartbeat_spoils_only_that_one() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    for steps in 0.. {
        device.reboot();
        fleet.move_to(0);
        device.rig.fault_after(steps, Fault::Fail);
        let result = device.heartbeat();
        if !device.rig.has_fired() {
            assert!(steps > 10 && result == Ok(Beat::Accepted), "{steps}: {result:?}");
            break;
        }
        assert_eq!(device.heartbeat(), Ok(Beat::Accepted), "after {result:?} at step {steps}");
        assert!(device.status().queue.is_empty());
    }
}

/// The bridge, with a list of the commands that it got.
struct Logged(Bridge<SoftPlatform>, Arc<Mutex<Vec<u32>>>);

impl TrustedApp for Logged {
    type Session = csi_pta_bridge::Session;

    fn open(&mut self, caller: Caller) -> Result<Self::Session, Code> {
        self.0.open(caller)
    }

    fn invoke(&mut self, session: &mut Self::Session, command: u32, params: &mut Params) -> Result<(), Code> {
        self.1.lock().unwrap().push(command);
        self.0.invoke(session, command, params)
    }

    fn close(&mut self, _: Self::Session) {}
}

#[test]
fn a_call_records_one_round_of_every_transmitter_and_closing_frees_the_radio() {
    let fleet = Fleet::start("");
    let (dir, commands) = (fleet.enrolled_device("door").dir, Arc::default());
    let bridge = Logged(Bridge::new(SoftPlatform::new(&dir).unwrap()), Arc::clone(&commands));
    let mut device = Device::boot_with(&dir, bridge);
    let session = midway(&mut device);
    device.close(session);
    let commands = commands.lock().unwrap();
    let counts = [pta::START_SPREAD, pta::DISABLE_MAC_FILTER, pta::SET_MAC_FILTER]
        .map(|wanted| commands.iter().filter(|&&command| command == wanted).count());
    assert_eq!((counts, commands.last()), ([1, 1, 0], Some(&pta::RELEASE)));
}
