//! Place certificates: who gets one, what it says, and who believes it.

use std::{sync::Arc, time::Duration};

use cba_proto::{
    csi::Frame,
    server::{Der, Refusal, Reply, Request},
    settings::PROVE_ROUND_SECONDS,
};
use rustls::pki_types::{CertificateDer, UnixTime, pem::PemObject};
use x509_cert::{Certificate, der::Decode};

use crate::{
    begin_request, elsewhere, finish, here,
    kit::{Device, Fleet, csr, new_key, rounds},
};

on_both_stores!(
    only_a_live_accepted_heartbeat_earns_one,
    a_key_is_certified_for_one_device_only,
    the_place_ca_rotates
);

fn certify(device: &mut Device, key: &rcgen::KeyPair, frames: &[Frame]) -> Result<Der, Refusal> {
    match device.exchange(Request::Certify { csr: csr(key) }, &rounds(frames, PROVE_ROUND_SECONDS)).unwrap() {
        Reply::Certificate(certificate) => Ok(certificate),
        Reply::Refused(refusal) => Err(refusal),
        other => panic!("unexpected {other:?}"),
    }
}

/// Whether a TLS server that trusts these CAs takes the certificate so many seconds from now.
fn is_taken(certificate: &[u8], cas: &str, later: u64) -> bool {
    let roots: Vec<_> = CertificateDer::pem_slice_iter(cas.as_bytes()).map(Result::unwrap).collect();
    let anchors: Vec<_> = roots.iter().map(|root| webpki::anchor_from_trusted_cert(root).unwrap()).collect();
    let time = UnixTime::since_unix_epoch(Duration::from_secs(UnixTime::now().as_secs() + later));
    let (leaf, usage) = (CertificateDer::from(certificate), webpki::KeyUsage::client_auth());
    let leaf = webpki::EndEntityCert::try_from(&leaf).unwrap();
    leaf.verify_for_usage(&[webpki::ring::ECDSA_P256_SHA256], &anchors, &[], time, usage, None, None).is_ok()
}

fn only_a_live_accepted_heartbeat_earns_one(fleet: &Fleet) {
    let (server, key, frames) = (fleet.serve(), new_key(), here());
    let mut device = Device::enrolled(fleet, &server, "door --assurance tee");
    let (certificate, ca) = (certify(&mut device, &key, &frames).unwrap(), fleet.run("keys --place-ca"));
    let fields = Certificate::from_der(&certificate).unwrap().tbs_certificate;
    assert_eq!(fields.subject.to_string(), "OU=tee,CN=door");
    assert_eq!(fields.subject_public_key_info.subject_public_key.raw_bytes(), key.public_key_raw());
    assert_eq!([0, 3300, 3601].map(|later| is_taken(&certificate, &ca, later)), [true, true, false]);

    assert_eq!(certify(&mut device, &key, &frames), Err(Refusal::Replayed));
    assert_eq!(certify(&mut device, &key, &elsewhere()), Err(Refusal::Mismatch));
    assert_eq!(certify(&mut device, &key, &[]), Err(Refusal::TooLittleEvidence));
    let mut unsigned = csr(&key).to_vec();
    *unsigned.last_mut().unwrap() ^= 1;
    let (_, reply) = device.open(Request::Certify { csr: unsigned.try_into().unwrap() }).unwrap();
    assert!(matches!(reply, Reply::Refused(Refusal::BadRequest)), "{reply:?}");

    certify(&mut device, &key, &here()).unwrap();
    certify(&mut device, &new_key(), &here()).unwrap();
    assert_eq!(fleet.audited("certificate").len(), 2, "one for each key, and none for a renewal");

    let mut client = begin_request(&mut device, Request::Certify { csr: csr(&key) });
    fleet.tells(0, "revoke door", "TLS servers take its place certificate until");
    assert!(matches!(finish(&mut device, &mut client, &here()), Reply::Refused(Refusal::Revoked)));
}

fn a_key_is_certified_for_one_device_only(fleet: &Fleet) {
    let (server, key) = (fleet.serve(), new_key());
    let [mut door, mut gate] = ["door", "gate"].map(|name| Device::enrolled(fleet, &server, name));
    assert_eq!(certify(&mut gate, &key, &elsewhere()), Err(Refusal::Mismatch), "and it claims nothing");
    certify(&mut door, &key, &here()).unwrap();
    assert_eq!(certify(&mut gate, &key, &here()), Err(Refusal::KeyInUse));
    certify(&mut door, &key, &here()).unwrap();
    fleet.run("delete door");
    assert_eq!(certify(&mut gate, &key, &here()), Err(Refusal::KeyInUse));
    let told = fleet.audited("key-in-use");
    assert!(told.len() == 1 && told[0]["other"] == "door" && fleet.run("show gate").contains("on both"));
    certify(&mut gate, &new_key(), &here()).unwrap();
    assert_eq!(fleet.json("show gate")["warnings"], serde_json::json!([]));
}

fn the_place_ca_rotates(fleet: &Fleet) {
    let (server, key) = (fleet.serve(), new_key());
    let (mut device, old_ca) = (Device::enrolled(fleet, &server, "door"), fleet.run("keys --place-ca"));
    assert!(fleet.tells(0, "rotate place-ca", "to every TLS server").contains("restart mosquitto"));
    let (during, both) = (certify(&mut device, &key, &here()).unwrap(), fleet.run("keys --place-ca"));
    fleet.tells(0, "retire place-ca", "restart mosquitto");
    let (after, new_ca) = (certify(&mut device, &key, &here()).unwrap(), fleet.run("keys --place-ca"));
    let takers = |certificate: &[u8]| [&old_ca, &both, &new_ca].map(|cas| is_taken(certificate, cas, 0));
    assert_eq!([takers(&during), takers(&after)], [[true, true, false], [false, true, true]]);
}

#[test]
fn neither_kind_of_certificate_passes_for_the_other() {
    let fleet = Fleet::new(None);
    let (server, key) = (fleet.serve(), new_key());
    let mut device = Device::enrolled(&fleet, &server, "door");
    assert!(!is_taken(device.certificate.as_ref().unwrap(), &fleet.run("keys --place-ca"), 0));

    let certificate = Some(certify(&mut device, &key, &here()).unwrap());
    let mut linux = Device { key: Arc::new(key), certificate, ..device.clone() };
    linux.reload();
    assert_eq!(linux.sync(), Err(Refusal::UnknownDevice));

    // Even for the TA's own key it counts as any stranger's certificate would.
    let own_key = device.key.clone();
    device.certificate = Some(certify(&mut device, &own_key, &here()).unwrap());
    device.reload();
    assert!(matches!(device.open(Request::Sync), Ok((_, Reply::Reconnect))));
}

#[test]
fn a_recording_that_was_held_back_or_only_teaches_earns_none() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let (server, key) = (fleet.serve(), new_key());
    let mut device = Device::enrolled(&fleet, &server, "door");
    let mut client = begin_request(&mut device, Request::Certify { csr: csr(&key) });
    fleet.step_clock_to(600);
    assert!(matches!(finish(&mut device, &mut client, &here()), Reply::Refused(Refusal::Late)));
    fleet.run("settle door");
    assert_eq!(certify(&mut device, &key, &elsewhere()), Err(Refusal::StillSettling));
    assert!(fleet.audited("certificate").is_empty());
}
