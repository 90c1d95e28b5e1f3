//! A server that keeps a TA's evidence, for a replay in which all is genuine but the connection.

use std::{
    fs, io,
    net::{Ipv4Addr, TcpListener, TcpStream},
    path::Path,
    sync::mpsc::{self, Receiver},
    thread,
};

use cba_proto::{
    PublicKey,
    attestation::Evidence,
    invite::Signed,
    server::{Hello, Refusal, Reply, Request, Upload},
    text::Block,
};
use rustls::{ServerConfig, ServerConnection, StreamOwned, pki_types::PrivateKeyDer};
use serde::{Deserialize, Serialize};

use super::{PATIENCE, open_invite, patient, receive, send, sign, unexpected};

/// Serves one registration, and refuses it as [`Refusal::AttestationInvalid`].
pub struct Recorder {
    /// For the TA. Since it has the real invite's token, the TA takes that one only after FORGET.
    pub invite: String,
    recorded: Receiver<io::Result<Recorded>>,
}

/// What the TA sent.
#[derive(Debug)]
pub struct Recorded {
    /// Its request for a certificate.
    pub csr: Vec<u8>,
    /// Its evidence.
    pub evidence: Option<Evidence>,
}

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// The server's file, which holds PKCS#8.
#[derive(Serialize, Deserialize)]
struct OperatorKey(Vec<u8>);

impl Block for OperatorKey {
    const LABEL: &'static str = "CBA OPERATOR KEY";
}

impl Recorder {
    /// Listens on 127.0.0.1, which the device knows as `host`. `operator_key` has signed `invite`.
    pub fn start(invite: &str, operator_key: &Path, host: &str) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let (tls, key) = new_identity().map_err(io::Error::other)?;
        let address = format!("{host}:{}", listener.local_addr()?.port());
        let OperatorKey(pkcs8) =
            Block::from_text(&fs::read_to_string(operator_key)?).map_err(io::Error::other)?;

        let (operator, mut invite) = open_invite(invite)?;
        invite.servers =
            vec![address.parse().map_err(io::Error::other)?].try_into().map_err(io::Error::other)?;
        // The TA keeps the newest key set, so this one must do for the real server too.
        invite.keys.tls = [&invite.keys.tls[..], &[key]].concat().try_into().map_err(io::Error::other)?;
        invite.keys.serial += 1;
        let invite: Result<_, Cause> =
            Signed::new(operator, invite, |message| Ok(sign(&pkcs8, message).ok_or("a bad operator key")?));
        let invite = invite.map_err(io::Error::other)?.to_text().map_err(io::Error::other)?;

        let (sender, recorded) = mpsc::channel();
        thread::spawn(move || {
            sender.send(listener.accept().and_then(|(socket, _)| record(tls, socket))).is_ok()
        });
        Ok(Self { invite, recorded })
    }

    /// Waits until the TA has tried to enrol.
    pub fn finish(self) -> io::Result<Recorded> {
        self.recorded.recv_timeout(PATIENCE).map_err(io::Error::other)?
    }
}

fn new_identity() -> Result<(ServerConfig, PublicKey), Cause> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let certificate = rcgen::CertificateParams::default().self_signed(&key)?;
    let config = ServerConfig::builder_with_provider(crate::tls::provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(
            vec![certificate.der().clone()],
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        )?;
    Ok((config, PublicKey::from_sec1(key.public_key_raw()).ok_or("no P-256 key")?))
}

fn record(tls: ServerConfig, socket: TcpStream) -> io::Result<Recorded> {
    let tls = ServerConnection::new(tls.into()).map_err(io::Error::other)?;
    let mut stream = StreamOwned::new(tls, patient(socket)?);
    let csr = match receive::<Hello>(&mut stream)?.request {
        Request::Register { csr, .. } => csr.into(),
        request => return Err(unexpected(request)),
    };
    send(&mut stream, &Reply::Attest)?;
    let evidence = match receive(&mut stream)? {
        Upload::Evidence(evidence) => evidence,
        upload => return Err(unexpected(upload)),
    };
    send(&mut stream, &Reply::Refused(Refusal::AttestationInvalid))?;
    Ok(Recorded { csr, evidence })
}
