//! Alerts on their way to webhooks.

use std::fs;

use serde_json::json;

use crate::kit::{Device, Fleet, Receiver, eventually, in_parallel};

on_both_stores!(
    alerts_outlast_a_refusing_receiver_and_a_crash,
    replicas_send_each_alert_once,
    an_alert_that_is_refused_holds_up_only_its_device_at_its_webhook,
);

fn wait_until_all_are_taken(fleet: &Fleet) {
    eventually(|| {
        fleet.json("webhook list").as_array().unwrap().iter().all(|one| one["waiting"] == 0).then_some(())
    });
}

fn alerts_outlast_a_refusing_receiver_and_a_crash(fleet: &Fleet) {
    let (receiver, server) = (Receiver::add_to(fleet, None), fleet.serve());
    receiver.answer(|_| 503);
    Device::enrolled(fleet, &server, "door");
    fleet.run("settle door");
    eventually(|| (receiver.messages().len() >= 2).then_some(()));
    let listed = fleet.json("webhook list")[0].clone();
    assert!(listed["waiting"] == 2 && listed["last_failure"].as_str().unwrap().contains("503"), "{listed}");
    eventually(|| server.get("/metrics").contains("\ncba_waiting_alerts 2\n").then_some(()));
    let log = server.log();
    drop(server);

    // No server runs, and the device's record goes.
    fleet.run("delete door");
    receiver.answer(|_| 200);
    let _server = fleet.serve();
    wait_until_all_are_taken(fleet);
    assert_eq!(receiver.taken(), ["door:in_place", "door:settling", "door:null"]);
    let messages = receiver.messages();
    let (tries, later) = messages.split_at(messages.len() - 2);
    assert!(
        tries.iter().all(|one| one.id == tries[0].id)
            && later[0].id != tries[0].id
            && later[0].id != later[1].id
    );
    let (body, data) = (&later[1].body, &later[1].body["data"]);
    assert_eq!(
        [&body["type"], &data["previous"], &data["state"]],
        ["device.presence", "settling", "deleted"]
    );
    assert_eq!(fleet.json("webhook list")[0]["last_failure"], json!(null));

    let database = fs::read(fleet.path("S/fleet.db")).unwrap_or_default();
    let stored = log.clone() + &fleet.run("audit") + &String::from_utf8_lossy(&database);
    assert!(
        log.contains("alerts wait")
            && !stored.contains("private-path")
            && !stored.contains(&receiver.secret[6..])
    );
}

fn replicas_send_each_alert_once(fleet: &Fleet) {
    let (receiver, servers) = (Receiver::add_to(fleet, None), [fleet.serve(), fleet.serve(), fleet.serve()]);
    // So that every replica finds alerts waiting.
    receiver.answer(|_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        200
    });
    in_parallel(8, |index| {
        Device::enrolled(fleet, &servers[index % 3], &index.to_string());
        ["settle", "revoke"].map(|command| fleet.run(&format!("{command} {index}")))
    });
    wait_until_all_are_taken(fleet);
    let mut taken = receiver.taken();
    taken.sort_by_key(|words| words.as_bytes()[0]);
    let in_order = (0..8)
        .flat_map(|index| ["in_place", "settling", "null"].map(|presence| format!("{index}:{presence}")));
    assert_eq!(taken, in_order.collect::<Vec<_>>());
}

fn an_alert_that_is_refused_holds_up_only_its_device_at_its_webhook(fleet: &Fleet) {
    let ([picky, other], server) = ([(); 2].map(|()| Receiver::add_to(fleet, None)), fleet.serve());
    picky.answer(|body| {
        if body["data"]["device"] == "a" && body["data"]["presence"] == "in_place" { 302 } else { 200 }
    });
    for name in ["a", "b"] {
        Device::enrolled(fleet, &server, name);
        fleet.run(&format!("revoke {name}"));
    }
    eventually(|| (picky.taken().len() >= 2 && other.taken().len() == 4).then_some(()));
    assert_eq!(picky.taken(), ["b:in_place", "b:null"]);
    fleet.tells(0, &format!("webhook remove {}", picky.url), "is removed");
    wait_until_all_are_taken(fleet);
}

#[test]
fn a_receiver_must_have_a_trusted_certificate() {
    let (fleet, certified) =
        (Fleet::new(None), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let receiver = Receiver::add_to(&fleet, Some(&certified));
    fleet.tells(75, &format!("webhook test {}", receiver.url), "UnknownIssuer");
    fs::write(fleet.path("root.pem"), certified.cert.pem()).unwrap();
    let mut serve = fleet.command("serve");
    serve.env("SSL_CERT_FILE", "root.pem");
    let server = fleet.serve_with(serve);
    Device::enrolled(&fleet, &server, "door");
    wait_until_all_are_taken(&fleet);
    assert_eq!(receiver.taken(), ["door:in_place"]);
}

#[test]
fn a_secret_stays_until_a_new_one_is_asked_for_and_is_in_the_backup() {
    let fleet = Fleet::new(None);
    let mut receiver = Receiver::add_to(&fleet, None);
    assert_eq!(fleet.run(&format!("webhook add {}", receiver.url)).trim(), receiver.secret);
    let new = fleet.run(&format!("webhook add {} --new-secret", receiver.url));
    assert_ne!(std::mem::replace(&mut receiver.secret, new.trim().into()), receiver.secret);

    let restored = Fleet::empty();
    fleet.run(&format!("backup -o {}", restored.path("backup").display()));
    restored.run("restore backup");
    restored.run(&format!("webhook test {}", fleet.json("webhook list")[0]["id"].as_str().unwrap()));
    assert_eq!(receiver.messages()[0].body["type"], "test");
    fleet.tells(2, "webhook add example.invalid/hook", "starts with https://");
    fleet.tells(2, "webhook remove 00000000", "no webhook has this");
}

#[test]
fn the_old_secret_signs_too_for_the_overlap() {
    let fleet = Fleet::new(None);
    let (mut receiver, [new, test]) =
        (Receiver::add_to(&fleet, None), ["add", "test"].map(|verb| format!("webhook {verb}")));
    let second = fleet.run(&format!("{new} {} --new-secret", receiver.url));
    fleet.run(&format!("{test} {}", receiver.url));
    assert_eq!(receiver.messages().len(), 1);
    receiver.secret = second.trim().into();
    assert_eq!(receiver.signatures(), [true]);
    fleet.run(&format!("{new} {} --new-secret --overlap 0s", receiver.url));
    fleet.run(&format!("{test} {}", receiver.url));
    assert_eq!(receiver.signatures(), [true, false]);
}

#[test]
fn a_receiver_that_is_gone_pauses_its_webhook_and_loses_no_alert() {
    let fleet = Fleet::new(None);
    let (receiver, server) = (Receiver::add_to(&fleet, None), fleet.serve());
    receiver.answer(|_| 410);
    Device::enrolled(&fleet, &server, "door");
    eventually(|| (fleet.json("webhook list")[0]["paused"] == true).then_some(()));
    receiver.answer(|_| 200);
    std::thread::sleep(std::time::Duration::from_secs(3));
    assert_eq!(receiver.messages().len(), 1);
    fleet.run("webhook resume");
    wait_until_all_are_taken(&fleet);
    assert_eq!(receiver.taken(), ["door:in_place"]);
}
