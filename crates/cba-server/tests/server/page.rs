//! The fleet's page and its JSON.

use std::process::Command;

use serde_json::json;

use crate::{
    elsewhere, here,
    kit::{Device, Fleet, Server},
};

const TOKEN: &str = "0123456789abcdef";

on_both_stores!(the_json_has_states_scores_transmitters_and_the_last_refusal);

/// `door` is in its place, `gate` is locked, and `new` is invited.
fn populate(fleet: &Fleet) -> Server {
    let server = fleet.set("max_failures = 1").serve();
    let [mut door, mut gate] = ["door", "gate"].map(|name| Device::installed(fleet, &server, name));
    door.heartbeat(&here()).unwrap();
    gate.heartbeat(&here()).unwrap();
    gate.prove(&elsewhere()).unwrap_err();
    gate.heartbeat(&[]).unwrap_err();
    fleet.invite("new");
    server
}

fn status(response: String) -> u16 {
    response[9..12].parse().unwrap()
}

fn the_json_has_states_scores_transmitters_and_the_last_refusal(fleet: &Fleet) {
    let server = populate(fleet);
    let all = server.get_json("/api/devices");
    assert_eq!(all["devices"], fleet.json("devices"));
    let counts = ["in_place", "locked", "invited", "silent"].map(|state| &all["counts"][state]);
    assert_eq!(counts, [1, 1, 1, 0]);
    let found = server.get_json("/api/devices?state=locked,in-place&name=GA");
    assert_eq!((&found["devices"], &found["counts"]), (&json!([all["devices"][1]]), &all["counts"]));

    let gate = server.get_json("/api/devices/gate");
    let [accepted, silent] = [0, 1].map(|index| &gate["heartbeats"][index]);
    assert!(
        accepted["score"].as_f64() > accepted["threshold"].as_f64()
            && silent["outcome"] == "too_little_evidence"
    );
    assert_eq!(
        [&gate["last_refusal"]["recording"], &gate["last_refused_proof"]["outcome"]],
        ["heartbeat", "mismatch"]
    );
    assert!(gate["assessment"].as_str().unwrap().contains(gate["transmitters"][0].as_str().unwrap()));

    let wrong = [
        "/api/devices/nobody",
        "/devices/a%2Fb",
        "/refusals/door",
        "/?state=gone",
        "/?page=99999999999999999999",
    ];
    assert_eq!(wrong.map(|path| status(server.get(path))), [404, 404, 404, 400, 200]);
    assert_eq!(status(server.http("POST / HTTP/1.1\r\nHost: localhost")), 405);
}

#[test]
fn devices_are_shown_only_to_loopbacks_own_name_or_for_the_token() {
    const VIEWS: [&str; 5] = ["/", "/devices/gate", "/refusals/gate", "/api/devices", "/api/devices/gate"];
    let fleet = Fleet::new(None);
    let open = populate(&fleet);
    let guarded = fleet.set(&format!("page_token = '{TOKEN}'")).serve();
    let bearer = format!("Host: proxy.example\r\nAuthorization: Bearer {TOKEN}");
    for (server, headers, expected) in [
        (&open, "Host: 127.0.0.1:9743", 200),
        (&open, "Host: rebound.example:9743", 403),
        (&open, "Accept: */*", 403),
        (&guarded, "Host: localhost", 401),
        (&guarded, &bearer[..bearer.len() - 1], 401),
        (&guarded, &bearer, 200),
    ] {
        let get = |path: &str| status(server.http(&format!("GET {path} HTTP/1.1\r\n{headers}")));
        assert_eq!(VIEWS.map(get), [expected; 5], "{headers}");
        assert_eq!(["/metrics", "/healthz", "/readyz"].map(get), [200; 3], "{headers}");
    }
}

/// The page as Chromium has built it. It must have had nothing to complain of, such as a blocked resource.
fn browse(url: &str) -> Option<String> {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]);
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    chromium.args(rustix::process::getuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    let Ok(output) =
        chromium.args(["--enable-logging=stderr", "--timeout=100000", "--dump-dom", url]).output()
    else {
        cba_testkit::skip("Chromium is not installed");
        return None;
    };
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !log.contains(":CONSOLE"), "{log}");
    Some(String::from_utf8(output.stdout).unwrap())
}

/// Where the link with this text leads.
#[track_caller]
fn link(page: &str, text: &str) -> String {
    let before = page.split_once(&format!(">{text}</a>")).expect(page).0;
    before.rsplit_once("href=\"").unwrap().1.split('"').next().unwrap().replace("&amp;", "&")
}

#[test]
fn chromium_finds_one_device_among_ten_thousand_and_why_it_was_refused() {
    let fleet = Fleet::new(None);
    let server = populate(fleet.set(&format!("page_token = '{TOKEN}'")));
    // A record starts with its name, so copies under names of the same length are records too.
    let copy = "WITH RECURSIVE numbers (n) AS (VALUES (0) UNION ALL SELECT n + 1 FROM numbers WHERE n < 9999)
                INSERT INTO devices SELECT printf('%04d', n), NULL,
                    unhex('04' || hex(printf('%04d', n)) || hex(substr(record, 6)))
                FROM numbers, devices WHERE name = 'door'";
    rusqlite::Connection::open(fleet.path("S/fleet.db")).unwrap().execute(copy, []).unwrap();
    let base = format!("http://operator:{TOKEN}@{}/", server.metrics);

    let Some(first) = browse(&base) else { return };
    assert!(
        first.contains("<b>10001</b>in place")
            && first.contains("<b>1</b>locked")
            && first.contains("Page 1 of 101")
    );
    assert!(first.len() < 100_000 && first.find(">gate<") < first.find(">0000<"), "the gravest come first");
    assert!(browse(&(base.clone() + &link(&first, "Next"))).unwrap().contains(">0099</a>"));

    let device = browse(&(base.clone() + &link(&first, "gate"))).unwrap();
    for part in
        ["<circle", "Refused</li>", "Too little was heard", "did not match the enrolled place", ": good"]
    {
        assert!(device.contains(part), "{part}: {device}");
    }
    let refusal =
        browse(&format!("{base}devices/{}", link(&device, "See what each transmitter gave"))).unwrap();
    assert!(refusal.contains("<h1>Why gate was refused</h1>"));

    let searched = browse(&format!("{base}?name=%22%3E%3Cscript%3Edocument.title=1%3C/script%3E")).unwrap();
    assert!(
        searched.contains("No device fits")
            && searched.contains("value=\"&quot;")
            && !searched.contains("\"><script")
    );
    assert!(!browse(&format!("http://{}/", server.metrics)).unwrap().contains("gate"));
}
