//! A failure or a power cut at each storage and network step in turn.

use cba_proto::tee::{Code, Stage};
use cba_tests::{Device, Fault, Fleet};

use crate::{NO_RATE_LIMIT, NONCE, REFUSED};

/// Runs `case` with each kind of fault at each step, until a run has no step left to strike.
///
/// `case` gets a name of its own and a function that arms a device, and says whether the fault struck.
fn at_every_step(
    least_steps: usize,
    least_writes: usize,
    mut case: impl FnMut(&str, &dyn Fn(&Device)) -> bool,
) {
    for fault in [Fault::Fail, Fault::FailAfter, Fault::Crash, Fault::CrashAfter, Fault::CrashWithin] {
        let struck = |step: &usize| {
            let name = format!("{fault:?}-{step}");
            println!("{name}");
            case(&name, &|device| device.rig.fault_after(*step, fault))
        };
        let steps = (0..1000).take_while(struck).count();
        let least_steps = if fault == Fault::CrashWithin { least_writes } else { least_steps };
        assert!((least_steps..1000).contains(&steps), "{steps} steps");
    }
}

fn reboot(device: &mut Device) -> bool {
    let struck = device.rig.has_fired();
    device.reboot();
    struck
}

#[test]
fn provision_can_be_repeated() {
    let fleet = Fleet::start("");
    fleet.move_to(0);
    at_every_step(4, 2, |name, arm| {
        let (mut device, invite) = (fleet.blank_device(name), fleet.invite(name));
        arm(&device);
        let acknowledged = device.provision(&invite).is_ok();
        let struck = reboot(&mut device);
        if !acknowledged {
            device.provision(&invite).unwrap();
        }
        assert_eq!(device.status().stage, Stage::Invited);
        struck
    });
}

fn enrol_again_if_need_be(fleet: &Fleet, device: &mut Device, arm: &dyn Fn(&Device)) -> bool {
    fleet.move_to(0);
    arm(device);
    let acknowledged = device.enrol().is_ok();
    let struck = reboot(device);
    if !acknowledged {
        device.enrol().unwrap();
        device.enrol().unwrap_err().is(REFUSED, "already enrolled");
    }
    assert_eq!(device.status().stage, Stage::Enrolled);
    assert!(!device.claims(&NONCE).deferred);
    struck
}

#[test]
fn enroll_can_be_repeated() {
    let fleet = Fleet::start("");
    at_every_step(50, 6, |name, arm| {
        enrol_again_if_need_be(&fleet, &mut fleet.invited_device(&format!("{name} --enrol-seconds 60")), arm)
    });
}

#[test]
fn enroll_with_a_second_invite_can_be_repeated() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    at_every_step(50, 6, |_, arm| {
        device.provision(&fleet.invite("door --replace --enrol-seconds 60")).unwrap();
        enrol_again_if_need_be(&fleet, &mut device, arm)
    });
}

/// This loses each reply in turn, too.
#[test]
fn prove_can_be_repeated() {
    let fleet = Fleet::start(NO_RATE_LIMIT);
    let mut device = fleet.enrolled_device("door --prove-seconds 10");
    at_every_step(20, 0, |_, arm| {
        fleet.move_to(0);
        arm(&device);
        let first = device.prove(&NONCE);
        let struck = reboot(&mut device);
        match first {
            Ok(proof) => assert!(!device.verify(&NONCE, &proof).unwrap().deferred),
            Err(queued) if queued.code == Code::COMMUNICATION => {
                // Only the queued measurement can prove from here.
                fleet.move_to(1);
                assert!(device.claims(&NONCE).deferred);
            }
            Err(_) => assert_eq!(device.claims(&NONCE).device.as_str(), "door"),
        }
        assert_eq!(device.status().queue, []);
        struck
    });
}

#[test]
fn queueing_can_be_repeated() {
    let mut fleet = Fleet::start(NO_RATE_LIMIT);
    let mut device = fleet.enrolled_device("door --prove-seconds 6");
    fleet.stop_server();
    at_every_step(20, 4, |name, arm| {
        fleet.move_to(0);
        arm(&device);
        let acknowledged = device.prove(&NONCE).unwrap_err().code == Code::COMMUNICATION;
        let struck = reboot(&mut device);
        if !acknowledged {
            device.prove(&NONCE).unwrap_err().is(Code::COMMUNICATION, "is queued");
        }
        fleet.start_server();
        assert!(device.claims(&NONCE).deferred, "{name}");
        fleet.stop_server();
        struck
    });
}

#[test]
fn collecting_loses_no_queued_measurement() {
    let fleet = Fleet::start(NO_RATE_LIMIT);
    let mut device = fleet.enrolled_device("door --prove-seconds 10");
    at_every_step(12, 4, |_, arm| {
        fleet.move_to(0);
        // Once a cut write is mended, the first step reads the state, and the second connects.
        device.flush().unwrap();
        device.rig.fault_after(1, Fault::Fail);
        device.prove(&NONCE).unwrap_err().is(Code::COMMUNICATION, "is queued");
        device.reboot();
        fleet.move_to(1);
        arm(&device);
        let first = device.prove(&NONCE);
        let struck = reboot(&mut device);
        let is_still_queued = !device.status().queue.is_empty();
        assert!(first.is_ok() || is_still_queued);
        let proof = if is_still_queued { device.prove(&NONCE) } else { first };
        assert!(device.verify(&NONCE, &proof.unwrap()).unwrap().deferred);
        struck
    });
}

#[test]
fn renewal_can_be_repeated() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    at_every_step(12, 2, |_, arm| {
        // A certificate from a retired CA is good for nothing but its renewal.
        fleet.operate("rotate ca --overlap 0s");
        fleet.operate("retire ca");
        arm(&device);
        let acknowledged = device.flush().is_ok();
        let struck = reboot(&mut device);
        if !acknowledged {
            device.flush().unwrap();
        }
        assert!(!device.claims(&NONCE).deferred);
        struck
    });
}

#[test]
fn forget_can_be_repeated_and_never_frees_the_device() {
    let (fleet, foreign) = (Fleet::start(""), Fleet::start("").invite("door"));
    let mut device = fleet.blank_device("door");
    at_every_step(20, 2, |_, arm| {
        device.provision(&fleet.invite("door --replace")).unwrap();
        // Silence is enough to get a key and a certificate.
        device.enrol().unwrap_err();
        arm(&device);
        let acknowledged = device.forget().is_ok();
        let struck = reboot(&mut device);
        device.provision(&foreign).unwrap_err().is(Code::ACCESS_DENIED, "another operator");
        if !acknowledged {
            device.forget().unwrap();
        }
        assert_eq!(device.status().stage, Stage::VerifyOnly);
        assert!(!device.dir.join("key-1").exists());
        struck
    });
}

#[test]
fn one_cut_within_a_write_after_another_loses_no_state() {
    let fleet = Fleet::start("");
    let (mut device, keys) = (fleet.enrolled_device("door"), fleet.operate("keys"));
    for (first, second) in (0..2).flat_map(|first| (0..3).map(move |second| (first, second))) {
        for steps in [first, second] {
            device.rig.fault_after(steps, Fault::CrashWithin);
            let _ = device.provision(&keys);
            device.reboot();
            assert_eq!(device.status().stage, Stage::Enrolled, "{first}, {second}");
        }
        device.provision(&keys).unwrap();
    }
    device.claims(&NONCE);
}
