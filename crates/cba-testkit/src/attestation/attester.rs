//! Signs as OP-TEE's attestation pseudo TA does, with `openssl`, which shares no code with the server.

use std::{fs, path::Path, process::Command};

use cba_proto::attestation::{Key, Measurement};
use tempfile::TempDir;

/// One device's attestation key.
pub struct Attester {
    dir: TempDir,
    /// Its public half.
    pub key: Key,
}

fn openssl(dir: &Path, line: &str) -> Vec<u8> {
    let output = Command::new("openssl").current_dir(dir).args(line.split(' ')).output();
    let output = output.expect("openssl is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

impl Attester {
    /// Makes a key of so many bits, at most 4096.
    pub fn new(bits: u32) -> Self {
        let dir = tempfile::tempdir().unwrap();
        openssl(dir.path(), &format!("genrsa -f4 -out key {bits}"));
        let printed = String::from_utf8(openssl(dir.path(), "rsa -in key -noout -modulus")).unwrap();
        let modulus = hex::decode(printed.trim().trim_start_matches("Modulus=")).unwrap();
        let key = Key { exponent: vec![1, 0, 1].try_into().unwrap(), modulus: modulus.try_into().unwrap() };
        Self { dir, key }
    }

    /// What a TA with this measurement gets for the nonce.
    pub fn evidence(&self, nonce: &[u8], Measurement(digest): Measurement) -> Vec<u8> {
        let message = tempfile::tempdir_in(&self.dir).unwrap();
        fs::write(message.path().join("message"), [nonce, &digest].concat()).unwrap();
        let sign =
            "dgst -sha256 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:32 -sign ../key message";
        [digest.into(), openssl(message.path(), sign)].concat()
    }
}
