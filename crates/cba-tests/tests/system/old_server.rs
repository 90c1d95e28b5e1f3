//! Today's device with a model of the first release's server, which cannot read the later requests.

use std::{
    fs,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
};

use cba_proto::{
    PublicKey, Signature,
    invite::{Invite, KeySet, Servers, Signed},
    server::{Config, Hello, Refusal, Reply, Request, Update},
    text::Block,
    wire::{self, Secret},
};
use cba_tests::run;
use p256::ecdsa::{self, SigningKey, signature::Signer};
use rustls::{ServerConfig, ServerConnection, StreamOwned, pki_types::PrivatePkcs8KeyDer};

fn answer(socket: TcpStream, tls: Arc<ServerConfig>, update: &Update) -> io::Result<()> {
    let (mut stream, mut prefix) = (StreamOwned::new(ServerConnection::new(tls).unwrap(), socket), [0; 4]);
    stream.read_exact(&mut prefix)?;
    let mut hello = vec![0; u32::from_be_bytes(prefix) as usize];
    stream.read_exact(&mut hello)?;
    let replies = match wire::decode::<Hello>(&hello).unwrap().request {
        Request::Register { .. } => vec![Reply::Update(Box::new(update.clone())), Reply::Done],
        Request::Enrol { .. } => vec![Reply::Done],
        _ => vec![Reply::Refused(Refusal::BadRequest)],
    };
    replies.iter().try_for_each(|reply| stream.write_all(&wire::frame(reply)))?;
    stream.flush()
}

/// Starts the server, and gives an invite to it.
fn start() -> String {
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
        listener.incoming().try_for_each(|socket| answer(socket?, tls.clone(), &update))
    });

    let pinned = vec![PublicKey::from_sec1(key.public_key_raw()).unwrap()];
    let keys =
        KeySet { serial: 1, tls: pinned.clone().try_into().unwrap(), signing: pinned.try_into().unwrap() };
    let (device, token) = ("door".parse().unwrap(), Secret::new([7; 32]));
    let invite = Invite { device, token, expires: u64::MAX, servers, keys, sensor: None };
    let operator = SigningKey::from_slice(&[1; 32]).unwrap();
    let public = PublicKey::from_sec1(operator.verifying_key().to_encoded_point(false).as_bytes()).unwrap();
    let sign = |message: &[u8]| {
        operator
            .try_sign(message)
            .map(|made: ecdsa::Signature| Signature::from_bytes(&made.to_bytes().into()))
    };
    Signed::new(public, invite, sign).unwrap().to_text()
}

#[test]
fn an_old_server_enrols_and_is_named_as_the_reason_for_what_it_lacks() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("invite.txt"), start()).unwrap();
    run(dir.path(), "cba --tee soft:D provision invite.txt").done();
    let (_, told) = run(dir.path(), "cba --tee soft:D enroll").exited(0);
    assert!(told.starts_with("enrolled\n") && told.contains("upgrade cba-server"), "{told}");
    run(dir.path(), "cba --tee soft:D watch").failed(2, "upgrade cba-server");
}
