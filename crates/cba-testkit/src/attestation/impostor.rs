//! A holder of an invite that is no TA.

use std::{
    io,
    net::{SocketAddr, TcpStream},
};

use cba_proto::{
    PublicKey,
    attestation::{Binding, Evidence},
    server::{Hello, Refusal, Reply, Request, Upload},
};
use rustls::{ClientConnection, StreamOwned};

use super::{open_invite, patient, receive, send, unexpected};

/// Redeems an invite, with `csr` or else with a new key, and gives the server's verdict.
///
/// `evidence` is called only if the server asks for some.
pub fn register(
    invite: &str,
    server: SocketAddr,
    csr: Option<&[u8]>,
    evidence: impl FnOnce(Binding) -> Option<Evidence>,
) -> io::Result<Result<(), Refusal>> {
    if !server.ip().is_loopback() {
        return Err(io::Error::other(format!("{server} is not on loopback")));
    }
    let (operator, invite) = open_invite(invite)?;
    let csr = csr.map_or_else(|| new_csr().map_err(io::Error::other), |given| Ok(given.into()))?;
    let key = csr.windows(91).find_map(PublicKey::from_spki);
    let key = key.ok_or_else(|| io::Error::other("the request holds no P-256 key"))?;

    let config = crate::tls::pinning(&invite.keys.tls).with_no_client_auth();
    let tls = ClientConnection::new(config.into(), server.ip().into()).map_err(io::Error::other)?;
    let mut stream = StreamOwned::new(tls, patient(TcpStream::connect(server)?)?);
    let request = Request::Register { token: invite.token, csr: csr.try_into().map_err(io::Error::other)? };
    send(&mut stream, &Hello::new(invite.keys.serial, 0, request))?;
    let mut evidence = Some(evidence);
    loop {
        match receive(&mut stream)? {
            Reply::Update(_) => {}
            Reply::Attest if let Some(evidence) = evidence.take() => {
                let channel = stream.conn.export_keying_material([0; 32], Binding::EXPORTER_LABEL, None);
                let shown = evidence(Binding { operator, key, channel: channel.map_err(io::Error::other)? });
                send(&mut stream, &Upload::Evidence(shown))?;
            }
            Reply::Done => return Ok(Ok(())),
            Reply::Refused(refusal) => return Ok(Err(refusal)),
            reply => return Err(unexpected(reply)),
        }
    }
}

fn new_csr() -> Result<Vec<u8>, rcgen::Error> {
    Ok(rcgen::CertificateParams::default()
        .serialize_request(&rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?)?
        .der()
        .to_vec())
}
