//! The command entry, with whatever a caller may pass.

use cba_platform::Param;
use cba_proto::tee::{self, Code};
use cba_tests::Fleet;
use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};

use crate::{NONCE, REFUSED};

#[test]
fn sizes_are_those_of_the_original() {
    let fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door");
    let params =
        device.invoke(tee::PROVE, [Param::input(&NONCE), Param::output(512), Param::ValueOut(0)]).unwrap();
    let (padded, &Param::ValueOut(len)) = (params[1].written(), &params[2]) else { panic!("{params:?}") };
    let (proof, padding) = padded.split_at(len as usize);
    assert!(
        padded.len() == 512 && len < 128 && proof.last() != Some(&0) && padding.iter().all(|&byte| byte == 0)
    );

    let input = Param::input;
    device.invoke(tee::VERIFY, [input(&[1; 20]), input(proof)]).unwrap();
    for (command, params, code) in [
        (tee::GET_NONCE, vec![Param::output(15)], Code::SHORT_BUFFER),
        (tee::GET_NONCE, vec![Param::output(17)], Code::BAD_PARAMETERS),
        (tee::ENROLL, vec![Param::ValueIn(0)], Code::BAD_PARAMETERS),
        (tee::PROVE, vec![input(&[1; 17]), Param::output(512)], Code::BAD_PARAMETERS),
        (tee::PROVE, vec![input(&NONCE), Param::output(511)], Code::SHORT_BUFFER),
        (tee::PROVE, vec![input(&NONCE), Param::output(usize::MAX)], Code::BAD_PARAMETERS),
        (tee::VERIFY, vec![input(&[1; 15]), input(proof)], Code::BAD_PARAMETERS),
        (tee::VERIFY, vec![input(&NONCE), input(&[0; 513])], Code::BAD_PARAMETERS),
        (tee::VERIFY, vec![input(&NONCE), input(proof), Param::output(1)], Code::SHORT_BUFFER),
        (tee::VERIFY, vec![input(&NONCE), input(&[1; 64])], REFUSED),
        (tee::HEARTBEAT, vec![Param::output(0)], Code::SHORT_BUFFER),
        (tee::HEARTBEAT, vec![Param::ValueOut(0)], Code::BAD_PARAMETERS),
        (tee::CERTIFY, vec![input(&[0x30]), Param::output(2048)], Code::SHORT_BUFFER),
        (tee::CERTIFY, vec![input(&[0x30; 2049]), Param::output(4096)], Code::BAD_PARAMETERS),
        (tee::PROVE_LIVE, vec![input(&NONCE), input(&[0; 3]), Param::output(512)], Code::BAD_PARAMETERS),
        (tee::PROVE_LIVE, vec![input(&NONCE), input(&[0; 4]), Param::output(126)], Code::SHORT_BUFFER),
        (tee::LAST_REFUSAL, vec![Param::output(8), Param::ValueIn(0)], Code::BAD_PARAMETERS),
        (tee::ASSESS, vec![Param::output(1)], Code::SHORT_BUFFER),
        (tee::SET_OPTIONS, vec![input(&[4])], Code::BAD_PARAMETERS),
        (tee::FORGET, vec![Param::ValueIn(0)], Code::BAD_PARAMETERS),
        (tee::ATTESTATION_KEY, vec![Param::ValueOut(0)], Code::BAD_PARAMETERS),
        (tee::CALIBRATE, vec![], Code::BAD_PARAMETERS),
        (tee::CALIBRATE, vec![Param::output(8191)], Code::SHORT_BUFFER),
        (4, vec![], Code::NOT_SUPPORTED),
    ] {
        assert_eq!(device.invoke(command, params).unwrap_err().code, code, "command {command}");
    }
}

#[test]
fn no_call_panics_verifies_or_changes_the_device() {
    let fleet = Fleet::start("");
    let mut device = fleet.blank_device("peer");
    device.provision(&fleet.operate("keys")).unwrap();
    let before = device.status();
    let device = std::cell::RefCell::new(device);

    let size = || prop_oneof![Just(16usize), Just(512), 0usize..600];
    let param = (0u8..8, size(), size().prop_flat_map(|len| vec(any::<u8>(), len)));
    let call = (prop_oneof![0u32..5, 0x100u32..0x10f], vec(param, 0..=4));
    let config =
        Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&call, |(command, params)| {
        let params = params.into_iter().map(|(kind, size, bytes)| match kind {
            0 => Param::ValueIn(size as u32),
            1 => Param::ValueOut(0),
            2..5 => Param::input(&bytes),
            _ => Param::output(size),
        });
        match device.borrow_mut().invoke(command, params) {
            // A device that only verifies has nothing to clear or to forget.
            Ok(_) => prop_assert!(
                [
                    tee::GET_NONCE,
                    tee::STATUS,
                    tee::LAST_FAILURE,
                    tee::LAST_REFUSAL,
                    tee::CLEAR_QUEUE,
                    tee::FORGET,
                    tee::SET_OPTIONS
                ]
                .contains(&command)
            ),
            Err(failed) => prop_assert!(!failed.message.is_empty()),
        }
        Ok(())
    });
    outcome.unwrap();
    let mut after = device.into_inner().status();
    after.last_failure_time = None;
    assert_eq!(after, before);
}
