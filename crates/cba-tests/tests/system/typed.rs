//! What programs get from `cba --json` and from the library.

use std::{net::TcpListener, time::Duration};

use cba_ca::{Assurance, Client, Code, Error, Policy, Refusal};
use cba_tests::{Fleet, own_address};
use serde_json::{Value, json};

use crate::NONCE;

#[track_caller]
fn json_of(fleet: &Fleet, status: i32, arguments: &str) -> Value {
    let (printed, _) = fleet.run(&format!("cba --tee soft:door {arguments} --json")).exited(status);
    serde_json::from_str(&printed).expect(&printed)
}

#[test]
fn each_refusal_has_its_type_in_json_and_in_the_library() {
    let mut fleet = Fleet::start("max_failures = 2\n");
    let prove = format!("prove {}", "2".repeat(32));
    let refusal = |fleet: &Fleet| {
        Client::soft(fleet.dir().join("door")).unwrap().prove(&NONCE).unwrap_err().refusal().cloned()
    };
    assert_eq!(
        (json_of(&fleet, 2, &prove)["error"].take(), refusal(&fleet)),
        (json!("not_enrolled"), Some(Refusal::NotEnrolled))
    );
    fleet.write("invite.txt", fleet.invite("door --prove-seconds 20"));
    assert_eq!(json_of(&fleet, 0, "provision invite.txt")["stage"], "invited");
    assert_eq!(json_of(&fleet, 1, &prove)["error"], "not_enrolled");
    fleet.move_to(0);
    assert!(json_of(&fleet, 0, "enroll")["assessment"].is_string());
    assert_eq!(json_of(&fleet, 1, "calibrate")["error"], "already_enrolled");
    assert_eq!(json_of(&fleet, 0, "watch --count 1")["outcome"], "accepted");

    fleet.move_to(1);
    fleet.stop_server();
    let queued = json_of(&fleet, 75, &prove);
    assert_eq!([&queued["error"], &queued["queued"]], [&json!("queued"), &json!(true)]);
    fleet.start_server();
    assert_eq!(json_of(&fleet, 0, "queue flush")["queue"][0]["state"], "refused");
    assert_eq!(json_of(&fleet, 1, &prove)["error"], "mismatch");
    assert_eq!(json_of(&fleet, 1, "watch --count 1")["error"], "mismatch");
    assert_eq!(refusal(&fleet), Some(Refusal::Mismatch));

    let limited = json_of(&fleet, 1, &prove);
    assert!(
        limited["error"] == "rate_limited" && (1..=900).contains(&limited["retry_seconds"].as_u64().unwrap())
    );
    assert!(matches!(refusal(&fleet), Some(Refusal::RateLimited { retry_seconds: 1..=900 })));
    fleet.operate("revoke door");
    assert_eq!(
        (json_of(&fleet, 1, &prove)["error"].take(), refusal(&fleet)),
        (json!("revoked"), Some(Refusal::Revoked))
    );
    assert_eq!(json_of(&fleet, 2, "prove 12")["error"], "usage");
    assert_eq!(json_of(&fleet, 0, "status")["prove_seconds"], 20);
}

#[test]
fn verify_gives_the_same_types_with_and_without_a_tee() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    fleet.write("keys.pem", fleet.operate("keys"));
    let [nonce, other] = [(); 2].map(|()| fleet.run("cba nonce").done());
    let proof = json_of(&fleet, 0, &format!("prove {nonce}"))["proof"].as_str().unwrap().to_owned();
    std::thread::sleep(Duration::from_secs(2));
    for keys in ["", "--keys keys.pem"] {
        let verify = |status, rest: &str| json_of(&fleet, status, &format!("verify {rest} {keys}"));
        let own = "--device door --assurance software";
        let claims = verify(0, &format!("{nonce} {proof} {own} --max-age 1h"));
        assert_eq!(
            [&claims["device"], &claims["assurance"], &claims["deferred"]],
            [&json!("door"), &json!("software"), &json!(false)]
        );
        for (rest, kind) in [
            (format!("{nonce} {proof} {own} --max-age 1s"), "too_old"),
            (format!("{other} {proof} {own}"), "bad_signature"),
            (format!("{nonce} 02{} {own}", &proof[2..]), "newer_version"),
            (format!("{nonce} {} {own}", &proof[..20]), "malformed"),
            (format!("{nonce} {proof} --device door"), "low_assurance"),
            (format!("{nonce} {proof} --device gate --assurance software"), "wrong_device"),
        ] {
            assert_eq!(verify(1, &rest)["error"], kind);
        }
    }
}

#[test]
fn the_library_gives_a_verified() {
    let fleet = Fleet::start("");
    let mut client = Client::soft(fleet.enrolled_device("door").dir).unwrap();
    let (proof, policy) =
        (client.prove(&NONCE).unwrap(), Policy::new("door".parse().unwrap(), Assurance::Software));
    assert_eq!(
        *client.verified(&NONCE, &proof, &policy).unwrap().claims(),
        client.verify(&NONCE, &proof, &policy).unwrap()
    );
    assert!(matches!(client.verified(&[2; 16], &proof, &policy), Err(Error::Unverified(_))));
    let blank = Client::soft(fleet.dir().join("blank")).unwrap().verified(&NONCE, &proof, &policy);
    assert_eq!(blank.unwrap_err().code(), Some(Code::BAD_STATE));
}

#[test]
fn a_live_proof_leaves_the_queue_alone_and_gives_up_on_time() {
    let mut fleet = Fleet::start("");
    let mut device = fleet.enrolled_device("door --prove-seconds 20");
    let prove = format!("prove {}", hex::encode(NONCE));
    fleet.stop_server();
    assert_eq!(json_of(&fleet, 75, &format!("{prove} --live"))["error"], "unreachable");
    assert!(device.status().queue.is_empty());
    json_of(&fleet, 75, &prove);
    fleet.start_server();
    assert_eq!(json_of(&fleet, 0, &format!("{prove} --live --timeout 1m"))["deferred"], false);

    // Each of these would keep the TA waiting for a handshake for 10 s, and the last would then prove.
    let mute = [(); 7].map(|()| TcpListener::bind(own_address()).unwrap());
    let addresses: String =
        mute.iter().map(|listener| format!("{} ", listener.local_addr().unwrap())).collect();
    fleet.operate(&format!("addresses {addresses} {}", fleet.address));
    json_of(&fleet, 0, &format!("{prove} --live"));
    assert_eq!(json_of(&fleet, 75, &format!("{prove} --timeout 1s"))["error"], "timed_out");
    drop(mute);
    assert_eq!(json_of(&fleet, 0, &prove)["deferred"], true, "the first was still queued");
    assert!(device.status().queue.is_empty());
}

#[test]
fn a_time_out_that_cuts_the_recording_short_does_not_blame_the_transmitters() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door --samples-per-second 1");
    let prove = format!("cba --tee soft:door prove {} --timeout 1s --json", hex::encode(NONCE));
    // On a loaded machine, no verdict at all may come in that time.
    let mut outputs = (0..20).map(|_| format!("{:?}", fleet.run(&prove)));
    let refusal = outputs.find(|printed| !printed.contains("timed_out")).unwrap();
    assert!(refusal.contains("too_little_evidence") && refusal.contains("a longer --timeout"), "{refusal}");
}

#[test]
fn a_proof_is_queued_while_the_server_has_a_fault() {
    let fleet = Fleet::start("");
    fleet.enrolled_device("door");
    let database = rusqlite::Connection::open(fleet.dir().join("S/fleet.db")).unwrap();
    let template: Vec<u8> =
        database.query_row("SELECT template FROM templates", [], |row| row.get(0)).unwrap();
    let store = |bytes: &[u8]| database.execute("UPDATE templates SET template = ?1", [bytes]).unwrap();
    let prove = format!("prove {}", "2".repeat(32));
    store(&template[..9]);
    let failure = json_of(&fleet, 75, &prove);
    assert!(
        failure["error"] == "queued" && failure["message"].to_string().contains("has a fault"),
        "{failure}"
    );
    store(&template);
    assert_eq!(json_of(&fleet, 0, &prove)["deferred"], true);
}

#[test]
fn an_unsafe_template_has_a_type_of_its_own_for_every_request() {
    let mut fleet = Fleet::start("");
    fleet.enrolled_device("door");
    let prove = format!("prove {}", "2".repeat(32));
    fleet.stop_server();
    assert_eq!(json_of(&fleet, 75, &prove)["error"], "queued");
    // As the migration marks one, which the server's own tests show.
    let database = rusqlite::Connection::open(fleet.dir().join("S/fleet.db")).unwrap();
    let record: Vec<u8> = database.query_row("SELECT record FROM devices", [], |row| row.get(0)).unwrap();
    let mut device: cba_policy::Device = cba_proto::wire::decode(&record).unwrap();
    device.place.as_mut().unwrap().is_unsafe = true;
    database.execute("UPDATE devices SET record = ?1", [cba_proto::wire::encode(&device).unwrap()]).unwrap();
    fleet.start_server();

    // The first proof comes from the queue.
    let certify = "watch --count 1 --certificate place.crt --key place.key";
    for arguments in [&prove, &prove, "watch --count 1", certify] {
        let failure = json_of(&fleet, 1, arguments);
        assert_eq!(
            [&failure["error"], &failure["message"]],
            ["unsafe_template", &Refusal::UnsafeTemplate.to_string()]
        );
    }
    fleet.operate("reset door --keep-place");
    let mut client = Client::soft(fleet.dir().join("door")).unwrap();
    fleet.carry_around();
    let mut rounds = 0;
    assert!(!client.calibrate(|_| rounds += 1).unwrap().is_empty() && rounds > 1);
    fleet.move_to(0);
    client.enroll().unwrap();
    client.prove(&NONCE).unwrap();
}
