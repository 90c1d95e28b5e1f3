//! The command entries of both trusted applications, on an enrolled device with no network.
#![no_main]

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use cba_platform::{Caller, NetError, Param, Params, Peer, Platform, Socket, StorageError, TrustedApp};
use cba_proto::{
    PublicKey, Signature,
    tee::{self, Beat, Code},
    wire::{self, Address},
};
use cba_ta::Ta;
use csi_pta_bridge::Bridge;
use libfuzzer_sys::arbitrary::{Result as Drawn, Unstructured};
use zeroize::Zeroizing;

const STORED: &[u8] = include_bytes!("../../crates/cba-tests/fixtures/v1/door/state");

#[derive(Clone)]
struct Offline {
    objects: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    /// What the pseudo TA's region holds.
    records: Arc<[u8]>,
}

enum NoSocket {}

impl Socket for NoSocket {
    fn send(&mut self, _: &[u8], _: u32) -> Result<usize, NetError> {
        match *self {}
    }

    fn receive(&mut self, _: &mut [u8], _: u32) -> Result<usize, NetError> {
        match *self {}
    }
}

impl Platform for Offline {
    type Socket = NoSocket;
    type Peer = Self;
    type Lock = ();

    fn try_lock(&self) -> Result<Option<()>, StorageError> {
        Ok(Some(()))
    }

    fn is_cancelled(&self) -> bool {
        false
    }

    fn read(&self, name: &str, _: usize) -> Result<Option<Zeroizing<Vec<u8>>>, StorageError> {
        Ok(self.objects.lock().unwrap().get(name).cloned().map(Zeroizing::new))
    }

    fn write(&self, name: &str, content: &[u8]) -> Result<(), StorageError> {
        self.objects.lock().unwrap().insert(name.into(), content.into());
        Ok(())
    }

    fn delete(&self, name: &str) -> Result<(), StorageError> {
        self.objects.lock().unwrap().remove(name);
        Ok(())
    }

    fn generate_key(&self, _: &str) -> Result<PublicKey, StorageError> {
        Err(StorageError::Full)
    }

    fn sign(&self, _: &str, _: &[u8; 32]) -> Result<Signature, StorageError> {
        Err(StorageError::Corrupt)
    }

    fn random(bytes: &mut [u8]) {
        bytes.fill(1);
    }

    fn millis(&self) -> u64 {
        0
    }

    fn untrusted_time(&self) -> u64 {
        0
    }

    fn sleep(&self, _: u32) {}

    fn connect(&self, _: &Address) -> Result<NoSocket, NetError> {
        Err(NetError::Refused)
    }

    fn open_csi(&self) -> Result<Self, Code> {
        Ok(self.clone())
    }

    fn is_software(&self) -> bool {
        true
    }
}

/// A pseudo TA whose every capture is two records of the fuzzer's.
impl Peer for Offline {
    fn invoke(&mut self, command: u32, params: &mut Params) -> Result<(), Code> {
        match params {
            _ if command >= 0x100 => return Err(Code::NOT_SUPPORTED),
            [Param::ValueOut(done), Param::ValueOut(reason), Param::ValueOut(count), _] => {
                (*done, *reason, *count) = (1, 7, 2);
            }
            [Param::Output(output), ..] => {
                output.set(self.records.iter().copied().take(output.capacity()).collect())?;
            }
            _ => {}
        }
        Ok(())
    }
}

fn param(input: &mut Unstructured) -> Drawn<Param> {
    Ok(match input.int_in_range(0..=6)? {
        0 => Param::None,
        1 => Param::ValueIn(input.arbitrary()?),
        2 => Param::ValueOut(0),
        3 => Param::input(&[input.arbitrary()?; 16]),
        4 => Param::input(input.arbitrary()?),
        5 => Param::output(*input.choose(&[16, 512, 8192])?),
        _ => Param::output(input.arbitrary()?),
    })
}

fn run(bytes: &[u8]) -> Drawn<()> {
    // The software TEE puts two bytes before an object and a hash after it.
    let objects = BTreeMap::from([("state".into(), STORED[2..STORED.len() - 32].into())]);
    let platform = Offline { objects: Arc::new(Mutex::new(objects)), records: bytes.into() };
    let (mut ta, mut bridge) = (Ta::new(platform.clone()), Bridge::new(platform));
    let mut session = ta.open(Caller::Other).unwrap();
    let mut input = Unstructured::new(bytes);
    for _ in 0..20 {
        let command = input.int_in_range(0..=13)? + 0x100 * u32::from(input.arbitrary::<bool>()?);
        let mut params = [param(&mut input)?, param(&mut input)?, param(&mut input)?, param(&mut input)?];
        if input.arbitrary()? {
            let _ = bridge.invoke(&mut Default::default(), command, &mut params);
        } else if ta.invoke(&mut session, command, &mut params).is_ok() {
            // Without a server's keys, nothing else can succeed, but for a heartbeat's try at one address.
            let is_no_verdict = [tee::HEARTBEAT, tee::CERTIFY].contains(&command)
                && !params
                    .iter()
                    .any(|param| param.written().starts_with(&wire::encode(&Beat::Accepted).unwrap()));
            // The stored state has a proof that nobody has collected.
            let is_collected = command == tee::PROVE
                && STORED
                    .windows(64)
                    .any(|stored| params[1].written().windows(64).any(|given| given == stored));
            let local = [
                tee::GET_NONCE,
                tee::STATUS,
                tee::LAST_FAILURE,
                tee::LAST_REFUSAL,
                tee::CLEAR_QUEUE,
                tee::FORGET,
                tee::SET_OPTIONS,
            ];
            assert!(
                is_no_verdict || is_collected || local.contains(&command),
                "{command:#x} succeeded with {params:?}"
            );
        }
    }
    let mut status = [Param::output(tee::MAX_OUTPUT_LEN), Param::None, Param::None, Param::None];
    ta.invoke(&mut session, tee::STATUS, &mut status).unwrap();
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = run(bytes);
});
