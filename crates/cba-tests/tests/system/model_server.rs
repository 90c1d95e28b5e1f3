//! The device with a model of a server: the first release's, which cannot read the later requests,
//! and one that is busy or sends what no server should.

use std::{
    fs,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
};

use cba_proto::{
    PublicKey,
    invite::{Invite, KeySet, Servers},
    server::{Config, FAULT_RETRY_SECONDS, Hello, Refusal, Reply, Request, Update},
    tee::Code,
    text::Block,
    wire::{self, Secret},
};
use cba_tests::{Device, run};
use rustls::{ServerConfig, ServerConnection, StreamOwned, pki_types::PrivatePkcs8KeyDer};
use tempfile::TempDir;

use crate::{NONCE, owners::Operator};

/// `script` gives the replies to each PROVE and FLUSH.
fn answer(
    socket: TcpStream,
    tls: Arc<ServerConfig>,
    update: &Update,
    script: &mut impl FnMut() -> Vec<Reply>,
) -> io::Result<()> {
    let (mut stream, mut prefix) = (StreamOwned::new(ServerConnection::new(tls).unwrap(), socket), [0; 4]);
    stream.read_exact(&mut prefix)?;
    let mut hello = vec![0; u32::from_be_bytes(prefix) as usize];
    stream.read_exact(&mut hello)?;
    let replies = match wire::decode::<Hello>(&hello).unwrap().request {
        Request::Register { .. } => vec![Reply::Update(Box::new(update.clone())), Reply::Done],
        Request::Enrol { .. } => vec![Reply::Done],
        Request::Prove { .. } | Request::Sync => script(),
        _ => vec![Reply::Refused(Refusal::BadRequest)],
    };
    replies.iter().try_for_each(|reply| stream.write_all(&wire::frame(reply)))?;
    stream.flush()
}

/// Starts the server, and gives an invite to it.
fn start(mut script: impl FnMut() -> Vec<Reply> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let servers: Servers =
        vec![listener.local_addr().unwrap().to_string().parse().unwrap()].try_into().unwrap();
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap();
    #[allow(deprecated, reason = "the TA offers no post-quantum key exchange either")]
    let tls = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![certificate.der().clone()],
            PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
        );
    let (tls, (settings, pairing, transmitters)) = (Arc::new(tls.unwrap()), Default::default());
    let update = Update {
        certificate: certificate.der().to_vec().try_into().ok(),
        keys: None,
        config: Some(Config { revision: 1, servers: servers.clone(), settings, pairing, transmitters }),
    };
    std::thread::spawn(move || {
        listener.incoming().try_for_each(|socket| answer(socket?, tls.clone(), &update, &mut script))
    });

    let pinned = vec![PublicKey::from_sec1(key.public_key_raw()).unwrap()];
    let keys =
        KeySet { serial: 1, tls: pinned.clone().try_into().unwrap(), signing: pinned.try_into().unwrap() };
    let (device, token) = ("door".parse().unwrap(), Secret::new([7; 32]));
    let invite = Invite { device, token, expires: u64::MAX, servers, keys, sensor: None };
    Operator(1).sign(invite).to_text()
}

fn enrolled(script: impl FnMut() -> Vec<Reply> + Send + 'static) -> (TempDir, Device) {
    let dir = tempfile::tempdir().unwrap();
    let mut device = Device::boot(dir.path());
    device.rig.skip_sleep();
    device.provision(&start(script)).and_then(|()| device.enrol()).unwrap();
    (dir, device)
}

#[test]
fn a_short_overload_ends_in_a_live_proof() {
    let mut waits = [3, 0].into_iter();
    let proof = || Reply::Proof(vec![7].try_into().unwrap());
    let (_dir, mut device) = enrolled(move || {
        vec![waits.next().map_or_else(proof, |retry_seconds| Reply::Busy { retry_seconds })]
    });
    assert_eq!(device.prove(&NONCE).unwrap()[0], 7);
    assert_eq!(device.rig.skipped_millis(), 4_000);
}

#[test]
fn waiting_for_a_busy_server_is_bounded_and_a_faulty_one_is_not_waited_for() {
    for (retry_seconds, cause, waited) in [
        (0, "too busy", 20_000),
        (3, "too busy", 18_000),
        (59, "too busy", 0),
        (FAULT_RETRY_SECONDS, "has a fault", 0),
    ] {
        let (_dir, mut device) = enrolled(move || vec![Reply::Busy { retry_seconds }]);
        device.flush().unwrap_err().is(Code::COMMUNICATION, cause);
        assert_eq!(device.rig.skipped_millis(), waited);
    }
}

#[test]
fn a_certificate_that_the_device_could_not_use_is_not_taken() {
    let update = Update { certificate: vec![1, 2, 3].try_into().ok(), ..Update::default() };
    let (_dir, mut device) = enrolled(move || vec![Reply::Update(update.clone().into()), Reply::Done]);
    device.flush().unwrap();
    assert!(device.status().certificate_expires.is_some());
}

#[test]
fn an_old_server_enrols_and_is_named_as_the_reason_for_what_it_lacks() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("invite.txt"), start(Vec::new)).unwrap();
    run(dir.path(), "cba --tee soft:D provision invite.txt").done();
    let (_, told) = run(dir.path(), "cba --tee soft:D enroll").exited(0);
    assert!(told.starts_with("enrolled\n") && told.contains("upgrade cba-server"), "{told}");
    run(dir.path(), "cba --tee soft:D calibrate").failed(2, "upgrade cba-server");
    run(dir.path(), "cba --tee soft:D watch").failed(2, "upgrade cba-server");
}
