//! Every message between the TA, the bridge, the sensor and the server.
#![no_main]

use cba_proto::{attestation, pta, sensor, server, tee, wire};
use serde::{Serialize, de::DeserializeOwned};

fn check<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value: T = wire::decode(bytes).ok()?;
    let again = wire::encode(&value).unwrap();
    assert!(again.len() <= bytes.len());
    assert_eq!(wire::encode(&wire::decode::<T>(&again).unwrap()).unwrap(), again);
    Some(value)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    check::<server::Hello>(bytes);
    check::<server::Reply>(bytes);
    check::<sensor::Request>(bytes);
    check::<sensor::Reply>(bytes);
    check::<pta::Page>(bytes);
    check::<tee::Status>(bytes);
    check::<attestation::Key>(bytes);
    if let Some(server::Upload::Frames(frames)) = check(bytes) {
        for frame in frames.iter().filter(|frame| frame.is_consistent()) {
            assert!(frame.link.subcarriers().all(|k| frame.link.width.position(k) < frame.bins.len()));
            assert!(wire::encode(frame).unwrap().len() <= frame.encoded_len());
        }
    }
});
