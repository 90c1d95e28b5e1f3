//! Whose device it is, and which device: invites for another, FORGET, and hand-overs.

use cba_proto::{
    PublicKey, Signature,
    invite::{HandOver, HandOvers, KeySet, Signable, Signed},
    tee::{Code, Stage},
    text::Block,
    wire::WireError,
};
use cba_tests::{Device, Fleet};
use p256::ecdsa::{self, SigningKey, signature::Signer};

use crate::NONCE;

#[test]
fn a_device_becomes_another_only_when_it_is_told_to_forget() {
    let fleet = Fleet::start("");
    let (mut device, others) = (fleet.enrolled_device("door"), fleet.invite("window"));
    device
        .provision(&others)
        .unwrap_err()
        .is(Code::ACCESS_DENIED, "this device is door, and the invite is for window");
    device.enrol().unwrap_err();
    assert_eq!(device.status().device, Some(device.claims(&NONCE).device));
    assert_eq!(device.claims(&NONCE).device.as_str(), "door");

    device.forget().unwrap();
    device.provision(&others).and_then(|()| device.enrol()).unwrap();
    assert_eq!(device.claims(&NONCE).device.as_str(), "window");
}

#[test]
fn forget_leaves_only_the_operator_and_the_servers_keys() {
    let (mut fleet, other) = (Fleet::start(""), Fleet::start(""));
    let old_keys = fleet.operate("keys");
    fleet.operate("rotate signing --overlap 0s");
    let mut device = fleet.enrolled_device("door --prove-seconds 10");
    let proof = device.prove(&NONCE).unwrap();
    fleet.stop_server();
    device.prove(&NONCE).unwrap_err().is(Code::COMMUNICATION, "is queued");

    device.forget().unwrap();
    let mut left: Vec<_> =
        std::fs::read_dir(&device.dir).unwrap().map(|file| file.unwrap().file_name()).collect();
    left.sort();
    assert_eq!(left, ["state", "state-copy"]);
    let status = device.status();
    assert_eq!((status.stage, status.device, status.queue.len()), (Stage::VerifyOnly, None, 0));
    device.verify(&NONCE, &proof).unwrap();
    device.provision(&other.invite("door")).unwrap_err().is(Code::ACCESS_DENIED, "another operator");
    device.provision(&old_keys).unwrap_err().is(Code::ACCESS_DENIED, "older");
}

pub(crate) struct Operator(pub(crate) u8);

impl Operator {
    fn secret(&self) -> SigningKey {
        SigningKey::from_slice(&[self.0; 32]).unwrap()
    }

    fn key(&self) -> PublicKey {
        PublicKey::from_sec1(self.secret().verifying_key().to_encoded_point(false).as_bytes()).unwrap()
    }

    /// Signs `value` in the name of `claimed`.
    fn sign_as<T: Signable>(&self, claimed: &Self, value: T) -> Signed<T> {
        let convert = |made: ecdsa::Signature| Signature::from_bytes(&made.to_bytes().into());
        Signed::new(claimed.key(), value, |message| Ok::<_, WireError>(convert(self.secret().sign(message))))
            .unwrap()
    }

    pub(crate) fn sign<T: Signable>(&self, value: T) -> Signed<T> {
        self.sign_as(self, value)
    }

    fn hands_to(&self, next: &Self) -> Signed<HandOver> {
        self.sign(HandOver { to: next.key() })
    }

    fn keys(&self, serial: u32, chain: &[&Signed<HandOver>]) -> String {
        let chain: HandOvers = chain.iter().copied().cloned().collect::<Vec<_>>().try_into().unwrap();
        self.sign(KeySet { serial, tls: Default::default(), signing: Default::default() }).to_text().unwrap()
            + &chain.to_text().unwrap()
    }
}

#[test]
fn a_hand_over_leads_only_onwards_from_the_present_operator() {
    let dir = tempfile::tempdir().unwrap();
    let mut device = Device::boot(dir.path());
    let [a, b, c, thief] = [1, 2, 3, 4].map(Operator);
    let (a_b, b_c) = (a.hands_to(&b), b.hands_to(&c));
    let refuses = |device: &mut Device, text: String, cause| {
        let before = device.status();
        device.provision(&text).unwrap_err().is(Code::ACCESS_DENIED, cause);
        assert_eq!(device.status(), before);
    };
    device.provision(&a.keys(u32::MAX, &[])).unwrap();
    refuses(&mut device, c.keys(1, &[]), "another operator");
    refuses(&mut device, c.keys(1, &[&b_c]), "another operator");
    refuses(&mut device, thief.keys(1, &[&a_b, &b_c]), "another operator");
    refuses(&mut device, thief.keys(1, &[&thief.hands_to(&thief)]), "another operator");
    refuses(
        &mut device,
        thief.keys(1, &[&thief.sign_as(&a, HandOver { to: thief.key() })]),
        "another operator",
    );

    device.provision(&c.keys(3, &[&a_b, &b_c])).unwrap();
    assert_eq!(device.status().operator, Some(c.key().id()));
    device.provision(&c.keys(4, &[&a_b, &b_c])).unwrap();
    device.forget().unwrap();
    refuses(&mut device, a.keys(9, &[]), "before the hand-over");
    refuses(&mut device, b.keys(9, &[&a_b]), "before the hand-over");
    refuses(&mut device, thief.keys(9, &[&a.hands_to(&thief)]), "another operator");
    refuses(&mut device, a.keys(9, &[&a_b, &b_c, &c.hands_to(&a)]), "before the hand-over");
}

#[test]
fn devices_follow_the_servers_hand_overs_by_themselves() {
    let fleet = Fleet::start("");
    let (mut awake, mut asleep) = (fleet.enrolled_device("awake"), fleet.enrolled_device("asleep"));
    let (mut invited, mut peer) = (fleet.invited_device("invited"), fleet.blank_device("peer"));
    let old_keys = fleet.operate("keys");
    peer.provision(&old_keys).unwrap();
    let first = peer.status().operator;

    fleet.operate("hand-over --new-key second.key");
    assert!(!awake.claims(&NONCE).deferred);
    assert_ne!(awake.status().operator, first);
    // The sleeper then knows no key of the server's, nor the operator who has signed them.
    for arguments in ["rotate tls --overlap 0s", "retire tls"] {
        fleet.operate(&format!("{arguments} --operator-key second.key"));
    }
    assert!(!asleep.claims(&NONCE).deferred);
    invited.enrol().unwrap();
    peer.provision(&fleet.operate("keys")).unwrap();
    for device in [&mut asleep, &mut invited, &mut peer] {
        assert_eq!(device.status().operator, awake.status().operator);
        device.provision(&old_keys).unwrap_err().is(Code::ACCESS_DENIED, "before the hand-over");
    }
}
