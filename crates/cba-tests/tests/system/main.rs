//! The whole system on the software TEE. What runs in the secure world is also tested in QEMU, by xtask.

mod attacks;
mod attestation;
mod calibration;
mod certificates;
mod channels;
mod commands;
mod concurrency;
mod copies;
mod faults;
mod fixtures;
mod formats;
mod heartbeats;
mod lifecycle;
mod model_server;
mod owners;
mod parameters;
mod pseudo_ta;
mod queue;
mod sealing;
mod sensors;
mod storage;
mod tls_servers;
mod tpm;
mod typed;
mod watch;

use cba_proto::{Nonce, tee::Code};

const NONCE: Nonce = [1; 16];
const REFUSED: Code = Code::EXTERNAL_CANCEL;
const NO_RATE_LIMIT: &str = "max_failures = 1000\n";
