//! The device with a model of a server that is busy, has a fault, speaks another version, or sends what no
//! server should.

use std::{
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use cba_proto::{
    PublicKey,
    invite::{Invite, KeySet, Servers},
    server::{Config, Hello, Refusal, Reply, Request, Update, VERSION},
    tee::{Code, Stage},
    text::Block,
    wire::{self, Secret},
};
use cba_tests::{Device, run};
use rustls::{ServerConfig, ServerConnection, StreamOwned, pki_types::PrivatePkcs8KeyDer};
use tempfile::TempDir;

use crate::{NONCE, owners::Operator};

/// A request succeeds, unless `script` gives other replies.
fn answer(
    socket: TcpStream,
    tls: Arc<ServerConfig>,
    update: &Update,
    script: &mut impl FnMut(&Request) -> Option<Vec<Reply>>,
) -> io::Result<()> {
    let (mut stream, mut prefix) = (StreamOwned::new(ServerConnection::new(tls).unwrap(), socket), [0; 4]);
    stream.read_exact(&mut prefix)?;
    let mut hello = vec![0; u32::from_be_bytes(prefix) as usize];
    stream.read_exact(&mut hello)?;
    let request = wire::decode::<Hello>(&hello).unwrap().request;
    let replies = script(&request).unwrap_or_else(|| match request {
        Request::Register { .. } => vec![Reply::Update(Box::new(update.clone())), Reply::Done],
        _ => vec![Reply::Done],
    });
    replies.iter().try_for_each(|reply| stream.write_all(&wire::frame(reply).unwrap()))?;
    stream.flush()
}

/// Starts the server, and gives an invite to it.
fn start(mut script: impl FnMut(&Request) -> Option<Vec<Reply>> + Send + 'static) -> Invite {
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
    let (tls, (settings, pairing, transmitters, tour)) = (Arc::new(tls.unwrap()), Default::default());
    let update = Update {
        rolling_code: None,
        certificate: certificate.der().to_vec().try_into().ok(),
        keys: None,
        config: Some(Config {
            round_trip_limit: cba_proto::distance::RoundTrip::limit(None),
            revision: 1,
            servers: servers.clone(),
            settings,
            pairing,
            transmitters,
            tour,
        }),
    };
    std::thread::spawn(move || {
        listener.incoming().try_for_each(|socket| answer(socket?, tls.clone(), &update, &mut script))
    });

    let pinned = vec![PublicKey::from_sec1(key.public_key_raw()).unwrap()];
    let keys =
        KeySet { serial: 1, tls: pinned.clone().try_into().unwrap(), signing: pinned.try_into().unwrap() };
    let (device, token) = ("door".parse().unwrap(), Secret::new([7; 32]));
    Invite { device, token, expires: u64::MAX, servers, keys, sensor: None }
}

/// `script` gives the replies to each PROVE and FLUSH.
fn enrolled(mut script: impl FnMut() -> Vec<Reply> + Send + 'static) -> (TempDir, Device) {
    let dir = tempfile::tempdir().unwrap();
    let mut device = Device::boot(dir.path());
    device.rig.skip_sleep();
    let invite =
        start(move |request| matches!(request, Request::Prove { .. } | Request::Sync).then(&mut script));
    device.provision(&Operator(1).sign(invite).to_text().unwrap()).and_then(|()| device.enrol()).unwrap();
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
    let busy = |retry_seconds| Reply::Busy { retry_seconds };
    for (reply, cause, waited) in [
        (busy(0), "too busy", 20_000),
        (busy(3), "too busy", 18_000),
        (busy(60), "too busy", 0),
        (Reply::Fault, "has a fault", 0),
    ] {
        let (_dir, mut device) = enrolled(move || vec![reply.clone()]);
        device.flush().unwrap_err().is(Code::COMMUNICATION, cause);
        assert_eq!(device.rig.skipped_millis(), waited);
    }
}

#[test]
fn a_certificate_that_the_device_could_not_use_is_not_taken() {
    let update =
        Update { rolling_code: None, certificate: vec![1, 2, 3].try_into().ok(), ..Update::default() };
    let (_dir, mut device) = enrolled(move || vec![Reply::Update(update.clone().into()), Reply::Done]);
    device.flush().unwrap();
    assert!(device.status().certificate_expires.is_some());
}

#[test]
fn a_server_of_another_version_is_refused_with_the_side_to_upgrade_and_costs_no_invite() {
    for (version, remedy) in [(VERSION - 1, "upgrade cba-server"), (VERSION + 1, "upgrade cba-ta")] {
        let (refusal, is_other) =
            (Reply::Refused(Refusal::Version(version)), Arc::new(AtomicBool::new(false)));
        let refuses = is_other.clone();
        let invite = start(move |_| refuses.load(Relaxed).then(|| vec![refusal.clone()]));
        let dir = tempfile::tempdir().unwrap();
        let mut device = Device::boot(&dir.path().join("D"));
        let text = |invite: &Invite| Operator(1).sign(invite.clone()).to_text().unwrap();
        device.provision(&text(&invite)).and_then(|()| device.enrol()).unwrap();

        is_other.store(true, Relaxed);
        run(dir.path(), &format!("cba --tee soft:D prove {}", hex::encode(NONCE))).failed(1, remedy);
        let (printed, _) = run(dir.path(), "cba --tee soft:D --json watch --count 1").exited(1);
        assert!(printed.contains(remedy) && printed.contains(r#""unsupported""#), "{printed}");
        device.provision(&text(&Invite { token: Secret::new([8; 32]), ..invite })).unwrap();
        run(dir.path(), "cba --tee soft:D enroll").failed(1, remedy);
        assert_eq!(device.status().stage, Stage::Invited);
    }
}
