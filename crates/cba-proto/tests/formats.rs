//! Pins the bytes of every message, and checks what decoding does with any others.

use cba_proto::{
    DeviceName, PublicKey, Release, Signature,
    attestation::{Binding, Evidence, FormerKey, Key, Measurement},
    csi::{Band, Chip, Frame, Link, Mac, Width},
    distance::RoundTrip,
    invite::{Invite, KeySet, Signed},
    pairing::{Holder, Pairing, Sensor},
    pta, sensor,
    server::{Config, Hello, Refusal, Reply, Request, Update, Upload, VERSION},
    settings::{Radio, Settings, Visit},
    tee::{Beat, Queued, QueuedState, Stage, Status},
    text::{Block, TextError},
    wire::{self, Address, List, Secret, WireError},
};
use p256::ecdsa::{self, SigningKey, signature::Signer};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use serde::{Serialize, de::DeserializeOwned};
use sha2::{Digest, Sha256};

/// `XX*N` in `expected` stands for N bytes XX.
#[track_caller]
fn pin<T: Serialize + DeserializeOwned>(value: T, expected: &str) {
    let expand =
        |word: &str| word.split_once('*').map_or(word.into(), |(byte, n)| byte.repeat(n.parse().unwrap()));
    let expected: String = expected.split_whitespace().map(expand).collect();
    assert_eq!(hex::encode(wire::encode(&value).unwrap()), expected);
    let decoded: T = wire::decode(&hex::decode(&expected).unwrap()).unwrap();
    assert_eq!(hex::encode(wire::encode(&decoded).unwrap()), expected);
}

fn list<T, const N: usize>(items: Vec<T>) -> List<T, N> {
    items.try_into().unwrap()
}

fn key() -> PublicKey {
    PublicKey::from_sec1(&[4; 65]).unwrap()
}

fn pairing() -> Pairing {
    Pairing { sensor: Sensor { address: "s:1".parse().unwrap(), key: key() }, secret: Secret::new([7; 32]) }
}

fn frame(width: Width) -> Frame {
    let (transmitter, chip, band) = (Mac([9; 6]), Chip::Bcm43455c0, Band::full(width));
    let link = Link { transmitter, chip, generation: 0, channel: 6, width, band, antenna: 0 };
    Frame { link, millis: 3000, rssi: Some(-50), bins: vec![[-1, -1]; width.bins()] }
}

fn invite() -> Invite {
    Invite {
        device: "d".parse().unwrap(),
        token: Secret::new([7; 32]),
        expires: 5,
        servers: list(vec!["h:2".parse().unwrap()]),
        keys: KeySet { serial: 3, tls: list(vec![key()]), signing: List::default() },
        sensor: Some(pairing().sensor),
    }
}

fn signed_invite() -> Signed<Invite> {
    let key = SigningKey::from_slice(&[1; 32]).unwrap();
    let operator = PublicKey::from_sec1(key.verifying_key().to_encoded_point(false).as_bytes()).unwrap();
    let sign = |message: &[u8]| {
        let made: ecdsa::Signature = key.sign(message);
        Ok::<_, WireError>(Signature::from_bytes(&made.to_bytes().into()))
    };
    Signed::new(operator, invite(), sign).unwrap()
}

#[test]
fn messages_to_the_server_keep_their_bytes() {
    let release = Release { major: 7, minor: 8, patch: 9 };
    pin(
        Hello { release, is_software: true, rolling_code: 5, ..Hello::new(3, 300, Request::Keys) },
        "02 070809 03 ac02 01 00 05 00",
    );
    pin(Request::Register { token: Secret::new([7; 32]), csr: list(vec![0x30]) }, "01 07*32 0130");
    pin(Request::Sync, "02");
    pin(Request::Enrol { attempt: [1; 16] }, "03 01*16");
    pin(Request::Prove { attempt: [1; 16], nonce: [2; 16], deferred: true }, "04 01*16 02*16 01");
    pin([Request::Heartbeat, Request::Assess, Request::HandOvers], "05 06 07");
    pin(Request::Certify { csr: list(vec![0x30]) }, "08 0130");
    pin(Upload::Radio(Radio { channels: list(vec![6, 36]), is_slow: true }), "03 020624 01");
    pin(
        Upload::Frames(list(vec![frame(Width::Mhz40)])),
        "00 01 09*6 00 00 06 01 0100 00 b817 01ce 8004 ff*512",
    );
    pin([Upload::RoundEnd, Upload::End], "01 02");
    pin([Chip::Bcm4339, Chip::Bcm4358, Chip::Bcm4366c0, Chip::Esp32, Chip::Intel5300], "01 02 03 04 05");
    assert_eq!(wire::frame(&Upload::End).unwrap(), [0, 0, 0, 1, 2]);
}

#[test]
fn messages_from_the_server_keep_their_bytes() {
    let settings =
        Settings { channel: Some(6), width: None, enrol_seconds: 1, prove_seconds: 2, samples_per_second: 3 };
    let (servers, transmitters, tour) = (invite().servers, list(vec![Mac([9; 6])]), list(vec![6, 36]));
    let config = Config {
        revision: 1,
        servers,
        settings,
        pairing: Some(pairing()),
        transmitters,
        tour,
        round_trip_limit: RoundTrip(9),
    };
    pin(
        Reply::Update(Box::new(Update {
            certificate: Some(list(vec![0x30])),
            keys: None,
            config: Some(config),
            rolling_code: Some(5),
        })),
        "00 010130 00 01 01 0103683a32 0106 00 010203 01 03733a31 04*64 07*32 01 09*6 020624 09 0105",
    );
    pin([Reply::Record, Reply::Done, Reply::Proof(list(vec![8]))], "01 02 030108");
    pin(
        [Reply::Refused(Refusal::Version(1)), Reply::Busy { retry_seconds: 9 }, Reply::Reconnect],
        "040001 0509 06",
    );
    use Refusal::*;
    pin([BadRequest, InviteUnknown, InviteUsed, InviteExpired, UnknownDevice, Revoked], "01 02 03 04 05 06");
    pin([AlreadyEnrolled, NotEnrolled, Unfit("x".into()), Mismatch, TooLittleEvidence], "07 08 090178 0a 0b");
    pin([Replayed, RateLimited { retry_seconds: 9 }], "0c 0d09");
    pin([TooManyHeartbeats { retry_seconds: 9 }, StillSettling, Late], "0e09 0f 10");
    pin(Reply::Certificate(list(vec![0x30])), "0b 0130");
    pin(Reply::Assessment("x".into()), "07 0178");
    pin([Reply::HandOvers(List::default()), Reply::DescribeRadio { with_channels: true }], "0800 0901");
    pin(Reply::Visit(Visit { channel: Some(6), seconds: 2, is_survey: true }), "0a 0106 02 01");
    pin([Reply::Fault, Reply::Excused(list(vec![0x30])), Reply::Refused(NoMeasurement)], "0e 0f0130 0419");
    pin(Upload::NoMeasurement, "06");
    pin([Reply::Share(list(vec![4])), Reply::Activate(list(vec![5]))], "100104 110105");
    pin([Reply::Refused(OtherSeal), Reply::Refused(WrongTpm)], "041b 041c");
}

#[test]
fn a_hello_names_this_release() {
    assert_eq!(Hello::new(0, 0, Request::Sync).release.to_string(), env!("CARGO_PKG_VERSION"));
}

#[test]
fn another_version_is_refused_with_the_side_to_upgrade() {
    for (message, remedy) in [
        (Refusal::Version(VERSION - 1).to_string(), "upgrade cba-server"),
        (Refusal::Version(VERSION + 1).to_string(), "upgrade cba-ta"),
        (sensor::Fault::Version(sensor::VERSION - 1).to_string(), "upgrade cba-sensor"),
        (sensor::Fault::Version(sensor::VERSION + 1).to_string(), "upgrade cba-ta"),
    ] {
        assert!(message.contains(remedy), "{message}");
    }
}

#[test]
fn attestation_keeps_its_bytes() {
    use Refusal::*;
    pin(Reply::Attest, "0c");
    let evidence = Evidence { measurement: Measurement([8; 32]), signature: Signature::from_bytes(&[9; 64]) };
    pin([Upload::Evidence(None), Upload::Evidence(Some(evidence))], "0400 0401 08*32 09*64");
    pin(
        [AttestationMissing, AttestationInvalid, MeasurementNotAllowed(Measurement([8; 32]))],
        "11 12 13 08*32",
    );
    pin(Key(key()), "04*64");
    assert_eq!(Key(key()).fingerprint(), Sha256::digest([4; 64])[..16]);
    let former: FormerKey = wire::decode(&hex::decode("03010001020909").unwrap()).unwrap();
    assert_eq!(hex::encode(former.fingerprint().unwrap()), "1467c6dd5b1a86181c9fb325d2be4919");
    let new = PublicKey::from_sec1(&[&[4][..], &[5; 64]].concat()).unwrap();
    let message = Binding { operator: key(), key: new, channel: [6; 32] }.message(Measurement([8; 32]));
    assert_eq!(message, [&b"CBA attestation 2"[..], &[4; 66], &[5; 64], &[6; 32], &[8; 32]].concat());
}

#[test]
fn distance_and_credentials_keep_their_bytes() {
    use sensor::{Fault, Reply, Request};
    pin(Upload::RoundTrip(RoundTrip(300)), "05 ac02");
    pin([Refusal::TooFar, Refusal::KeyInUse, Refusal::SoftwareTee], "16 17 18");
    pin([Request::Time, Request::Answer([3; 16])], "05 06 03*16");
    pin(
        [Reply::Challenge([3; 16]), Reply::RoundTrip(RoundTrip(9)), Reply::Refused(Fault::Revoked)],
        "06 03*16 0709 0405",
    );
    let holder = Holder::new("d".parse().unwrap(), &key());
    pin(Request::Hello { version: 2, holder, credential: Secret::new([7; 32]) }, "00 02 0164 04*4 07*32");
    // As Python's `hmac` computes it.
    pin(holder.credential(&[7; 32]), "bf9a29e63d01c9f3d5f08d74a149f312c57244bd92ea8bee97783928add545eb");
    assert_eq!((holder.to_string().as_str(), " d/040404049d02\n".parse()), ("d/040404049d02", Ok(holder)));
    assert!(
        ["d", "d/04040404", "D/040404049d02", "d/050404049d02"]
            .iter()
            .all(|text| text.parse::<Holder>().is_err())
    );
}

#[test]
fn calibration_keeps_its_bytes() {
    use cba_proto::tee::Calibrating::*;
    pin(Request::Calibrate, "09");
    pin(Reply::Progress(42), "0d 2a");
    pin([Done("x".into()), Surveying, Walking(42)], "000178 01 022a");
    pin([Refusal::UnsafeTemplate, Refusal::EnrolmentClosed], "14 15");
}

#[test]
fn sensor_messages_keep_their_bytes() {
    use sensor::{Capture, End, Fault, Reply, Request, Summary};
    let filter = Some(list(vec![Mac([9; 6])]));
    let capture =
        Capture { channel: None, width: Some(Width::Mhz80), seconds: 2, samples: 8, filter, spread: true };
    pin(Request::Start(capture), "01 00 0102 02 08 0101 09*6 01");
    pin([Request::Check, Request::Fetch { first: 5, first_antenna_only: false }], "02 030500");
    let summary = Summary { end: End::Time, frames: 6, records: 2, exhausted: true };
    pin(
        [Reply::Welcome, Reply::Recording, Reply::Done(summary), Reply::Frames(List::default())],
        "00 01 0201060201 0300",
    );
    pin(Reply::Refused(Fault::NotPaired), "0400");
    pin(Request::Channels(Some(Width::Mhz40)), "04 0101");
    pin(Reply::Channels(list(vec![6, 36])), "05 020624");
    pin(
        [Fault::Version(1), Fault::OutOfTurn, Fault::Radio("".into()), Fault::Capture("".into())],
        "0101 02 0300 0400",
    );
}

#[test]
fn invites_and_the_status_keep_their_bytes() {
    pin(invite(), "0164 07*32 05 0103683a32 03 01 04*64 00 01 03733a31 04*64");
    let mut status = Status::default();
    (status.stage, status.expired, status.heap_peak) = (Stage::Enrolled, 2, Some(9));
    status.queue.push(Queued { nonce: [1; 16], time: 5, state: QueuedState::Refused });
    status.tour = vec![6, 36];
    pin(status, "04 00 00 00 00 00 00 00 01 01*16 05 02 02 00 0109 00 020624 00 00");
    pin([Beat::Accepted, Beat::Unfinished, Beat::GaveWay, Beat::Excused], "00 01 02 03");
}

#[test]
fn records_have_the_pseudo_tas_layout() {
    for (width, len) in [(Width::Mhz20, 267), (Width::Mhz40, 523), (Width::Mhz80, 1035)] {
        let record = pta::to_record(&frame(width));
        assert_eq!((record.len(), &record[..12]), (len, &[0xce, 9, 9, 9, 9, 9, 9, 0, 0, 3, 0, 0xff][..]));
        assert_eq!(pta::from_record(&record, 6), Some(frame(width)));
        assert_eq!(pta::from_record(&record[..len - 1], 6), None);
    }
}

#[test]
fn limits_hold() {
    assert_eq!(wire::announced_len([0, 0, 1, 1], 256), Err(WireError::TooLong { size: 257, limit: 256 }));
    assert!(wire::decode::<List<u8, 2>>(&[2, 0, 0]).is_ok());
    assert!(wire::decode::<List<u8, 2>>(&[3, 0, 0, 0]).is_err());
    for width in [Width::Mhz20, Width::Mhz40, Width::Mhz80] {
        let batch = wire::next_batch(std::iter::repeat(Frame { millis: u32::MAX, ..frame(width) }));
        assert!(
            batch.len() > 30 && wire::encode(&Upload::Frames(batch)).unwrap().len() <= wire::MAX_MESSAGE_LEN
        );
    }
}

#[test]
fn names_and_addresses_hold_nothing_active() {
    for name in ["", "../x", "-rf", ".hidden", "a b", "a\n", "a'", "<b>", "=1", "tür", &"a".repeat(41)] {
        assert!(name.parse::<DeviceName>().is_err(), "{name:?}");
    }
    assert_eq!("Door_1.a-b".parse::<DeviceName>().unwrap().as_str(), "Door_1.a-b");
    for address in ["host", ":1", "a b:1", "a\0:1", "::1:1", "[x]:1", "a:65536"] {
        assert!(address.parse::<Address>().is_err(), "{address:?}");
    }
    let address: Address = "[::1]:7".parse().unwrap();
    assert_eq!((address.host(), address.to_string().as_str()), ("::1", "[::1]:7"));
}

#[test]
fn secrets_are_not_printed() {
    assert!(!format!("{:?} {:?}", pairing(), invite()).contains("7, 7"));
}

#[test]
fn a_block_survives_mail_and_shows_damage() {
    let text = pairing().to_text().unwrap();
    let mailed = format!("Hello,\r\n\r\n  {}\r\nRegards", text.replace('\n', "\r\n  "));
    assert_eq!(Pairing::from_text(&mailed).unwrap().to_text().unwrap(), text);
    let error = |text: &str| Pairing::from_text(text).unwrap_err();
    assert_eq!(error(&text[..text.len() / 2]), TextError::Damaged(Pairing::LABEL));
    assert_eq!(error(&text.replacen("BAQE", "BAQF", 1)), TextError::Damaged(Pairing::LABEL));
    assert_eq!(error(&text.repeat(2)), TextError::Several(Pairing::LABEL));
    assert_eq!(error(&signed_invite().to_text().unwrap()), TextError::Missing(Pairing::LABEL));
    let newer = "-----BEGIN CBA SENSOR PAIRING-----\nAtvBtMk=\n-----END CBA SENSOR PAIRING-----";
    assert_eq!(error(newer), TextError::Version(Pairing::LABEL, 2));
}

fn reencodes<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    wire::decode::<T>(bytes).map_or(true, |value| {
        let again = wire::encode(&value).unwrap();
        wire::decode::<T>(&again).is_ok_and(|value| wire::encode(&value).unwrap() == again)
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_decodes_can_be_sent_on(bytes in vec(prop_oneof![0u8..6, any::<u8>()], 0..24)) {
        for len in 0..=bytes.len() {
            let bytes = &bytes[..len];
            prop_assert!(reencodes::<Hello>(bytes) && reencodes::<Upload>(bytes) && reencodes::<Reply>(bytes));
            prop_assert!(reencodes::<sensor::Request>(bytes) && reencodes::<sensor::Reply>(bytes));
        }
    }

    #[test]
    fn no_changed_invite_opens(index: prop::sample::Index, change in 1u8..) {
        let mut bytes = wire::encode(&signed_invite()).unwrap();
        let opens = |bytes: &[u8]| wire::decode::<Signed<Invite>>(bytes).is_ok_and(|signed| signed.open().is_ok());
        prop_assert!(opens(&bytes));
        *index.get_mut(&mut bytes) ^= change;
        prop_assert!(!opens(&bytes));
    }

    #[test]
    fn rounds_cover_a_recording_exactly(seconds in 1u16..=1800, samples_per_second in 1u8..=25) {
        let settings = Settings { enrol_seconds: seconds, samples_per_second, ..Settings::default() };
        let mut next = 0;
        for round in settings.enrol_rounds() {
            prop_assert_eq!((round.start, u16::from(round.samples)), (next, round.seconds * u16::from(samples_per_second)));
            next += round.seconds;
        }
        prop_assert_eq!(next, seconds);
    }
}

#[test]
fn a_value_that_cannot_be_encoded_is_an_error_and_is_never_signed() {
    #[derive(serde::Deserialize)]
    struct Unencodable;
    impl Block for Unencodable {
        const LABEL: &'static str = "TEST";
    }
    impl Serialize for Unencodable {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("no"))
        }
    }
    impl cba_proto::invite::Signable for Unencodable {
        const DOMAIN: &'static str = "test";
    }
    assert_eq!(wire::encode(&Unencodable), Err(WireError::Unencodable));
    assert_eq!(wire::frame(&Unencodable), Err(WireError::Unencodable));
    assert_eq!(Unencodable.to_text(), Err(WireError::Unencodable));
    let key = SigningKey::from_slice(&[1; 32]).unwrap();
    let operator = PublicKey::from_sec1(key.verifying_key().to_encoded_point(false).as_bytes()).unwrap();
    let signed = Signed::new(operator, Unencodable, |_| panic!("it was asked to sign"));
    assert_eq!(signed.err(), Some(WireError::Unencodable));
}
