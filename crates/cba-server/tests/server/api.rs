//! Tokens and their roles: in the API, the remote commands and the page's forms.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::{
    apply,
    causes::{at_another_site, installed},
    elsewhere,
    kit::{Device, Fleet, Server},
    labels::column,
};

on_both_stores!(each_role_does_its_part_and_no_more);

fn token(fleet: &Fleet, arguments: &str) -> String {
    fleet.run(&format!("token add {arguments}")).trim().into()
}

fn split(response: &str) -> (u16, &str) {
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1)
}

fn post(server: &Server, token: &str, path: &str, body: &Value) -> (u16, Value) {
    let head = format!("POST /api/{path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}");
    let response = server.send(&head, &body.to_string());
    (split(&response).0, split(&response).1.parse().expect(&response))
}

fn get(server: &Server, token: &str, path: &str) -> String {
    server.http(&format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}"))
}

fn basic(token: &str) -> String {
    use base64ct::Encoding;
    format!(
        "Host: localhost\r\nAuthorization: Basic {}",
        base64ct::Base64::encode_string(format!("any:{token}").as_bytes())
    )
}

fn each_role_does_its_part_and_no_more(fleet: &Fleet) {
    let server = fleet.serve();
    fleet.invite("door");
    let tokens =
        ["viewer", "helpdesk", "operator"].map(|role| token(fleet, &format!("{role}-1 --role {role}")));
    for (action, body, expected) in [
        ("unlock", json!({}), [403, 200, 200]),
        ("allow", json!({ "for": "8h", "reason": "--end" }), [403, 200, 200]),
        ("allow", json!({ "for": "30d", "reason": "pilot" }), [403, 403, 200]),
        ("allow", json!({ "end": true, "dry_run": true }), [403, 409, 200]),
        ("allow", json!({ "for": "1h" }), [400; 3]),
        ("configure", json!({ "set_label": { "shop": 7 }, "channel": [1, 6] }), [403, 403, 200]),
        ("configure", json!({ "sensor": "S/operator.key" }), [403, 403, 400]),
        ("revoke", json!({ "dry_run": "yes" }), [400; 3]),
        ("revoke", json!({ "dryrun": true }), [400; 3]),
        ("revoke?dry_run=true", json!({}), [400; 3]),
        ("re-enrol", json!({}), [403, 403, 409]),
        ("invite", json!({}), [404; 3]),
        ("settle", json!({}), [403, 403, 200]),
        ("reset", json!({ "keep_place": true }), [403, 403, 200]),
        ("revoke", json!({ "reason": "stolen" }), [403, 403, 200]),
        ("delete", json!({}), [403, 403, 200]),
    ] {
        let statuses =
            tokens.each_ref().map(|token| post(&server, token, &format!("devices/door/{action}"), &body).0);
        assert_eq!(statuses, expected, "{action} {body}");
    }
    let revoked = fleet.audited("revoke");
    assert_eq!(
        (revoked.len(), &revoked[0]["by"], &revoked[0]["reason"]),
        (1, &json!("token:operator-1"), &json!("stolen"))
    );
    assert_eq!(fleet.audited("allow")[0]["reason"], "--end");
    for (words, status) in
        [("invite new", 403), ("token list", 400), ("backup -o x", 400), ("addresses", 200), ("audit", 200)]
    {
        let (answer, _) =
            post(&server, &tokens[2], "command", &json!({ "arguments": Vec::from_iter(words.split(' ')) }));
        assert_eq!(answer, status, "{words}");
    }
    assert_eq!(
        post(&server, &tokens[2], "command?dry_run=true", &json!({ "arguments": ["devices"] })).0,
        400
    );
    let stored = fleet.run("audit") + &fleet.run("token list") + &server.log();
    let database = String::from_utf8_lossy(
        &["", "-wal"]
            .map(|side| fs::read(fleet.path(&format!("S/fleet.db{side}"))).unwrap_or_default())
            .concat(),
    )
    .into_owned();
    assert!(tokens.iter().all(|token| !stored.contains(&token[4..]) && !database.contains(&token[4..])));
}

#[test]
fn nothing_changes_without_a_valid_bearer_token_on_loopback_too() {
    let Some(fleet) = Fleet::new(None).with_stepped_clock() else { return };
    let server = fleet.set("page_token = '0123456789abcdef'").serve();
    fleet.invite("door");
    let [valid, withdrawn, expired] =
        ["a", "b", "c --expires 1h"].map(|name| token(&fleet, &format!("{name} --role operator")));
    fleet.tells(2, "token add a --role viewer", "is called a already");
    fleet.run("token remove b");
    fleet.step_clock_to(3700);
    for token in ["", "0123456789abcdef", &withdrawn, &expired, &valid[..valid.len() - 1]] {
        assert_eq!(post(&server, token, "devices/door/revoke", &json!({})).0, 401, "{token}");
    }
    assert_eq!(
        split(&server.http(&format!("POST /api/devices/door/revoke HTTP/1.1\r\n{}", basic(&valid)))).0,
        401
    );
    assert_eq!([&valid, &expired].map(|token| split(&get(&server, token, "/")).0), [200, 401]);
    assert_eq!(
        (column(&fleet.json("token list"), "state"), fleet.audited("revoke")),
        (vec![json!("valid"), json!("expired")], vec![])
    );
    for (path, command) in [("keys", "keys"), ("place-ca", "keys --place-ca")] {
        assert_eq!(split(&server.get(&format!("/api/{path}"))), (200, &*fleet.run(command)));
    }

    let restored = Fleet::empty();
    fleet.run(&format!("backup -o {}", restored.path("backup").display()));
    restored.tells(0, "restore backup", "the token a is withdrawn");
    assert_eq!(post(&restored.serve(), &valid, "devices/door/revoke", &json!({})).0, 401);
}

#[test]
fn a_token_with_a_label_neither_sees_nor_changes_other_devices() {
    let fleet = Fleet::new(None);
    let (server, own) = (fleet.serve(), token(&fleet, "seven --role operator --label shop=7"));
    fleet.invite("mine --label shop=7 --label kind=till");
    Device::installed(&fleet, &server, "theirs --label shop=8 --label kind=till")
        .prove(&elsewhere())
        .unwrap_err();
    for path in ["/", "/api/devices", "/api/report", "/api/devices?label=kind%3Dtill"] {
        let seen = get(&server, &own, path);
        assert!(seen.contains("mine") && !seen.contains("theirs"), "{seen}");
    }
    for path in
        ["/devices/theirs", "/api/devices/theirs", "/refusals/theirs", "/steps/theirs?command=revoke+theirs"]
    {
        assert_eq!(split(&get(&server, &own, path)).0, 404, "{path}");
    }
    let run = |words: &str| {
        post(&server, &own, "command", &json!({ "arguments": Vec::from_iter(words.split(' ')) }))
    };
    for words in [
        "revoke theirs",
        "show theirs",
        "explain theirs",
        "audit --device theirs",
        "configure mine --sensor-of theirs",
        "unlock --label shop=8",
    ] {
        assert_eq!(run(words).0, 404, "{words}");
    }
    for words in [
        "audit",
        "webhook list",
        "sensor list",
        "configure mine --label shop=8",
        "configure mine --sensor-name shop-8",
    ] {
        assert_eq!(run(words).0, 403, "{words}");
    }
    assert_eq!(run("revoke --label kind=till").1["changed"], json!(["mine"]));
}

#[test]
fn a_help_desk_cannot_vouch_for_a_device_that_is_gone() {
    let fleet = Fleet::new(None);
    let (server, desk) = (fleet.serve(), token(&fleet, "desk --role helpdesk"));
    installed(&fleet, &server, "door").heartbeat(&at_another_site()).unwrap_err();
    for (action, body) in
        [("unlock", json!({})), ("allow", json!({ "for": "1h", "reason": "a caller asked" }))]
    {
        let (status, answer) = post(&server, &desk, &format!("devices/door/{action}"), &body);
        assert!(
            status == 409 && answer["message"].as_str().unwrap().contains("seems to be gone"),
            "{answer}"
        );
    }
}

#[test]
fn the_page_takes_an_advised_step_only_from_its_own_form() {
    let fleet = Fleet::new(None);
    let server = fleet.set("max_failures = 1").serve();
    Device::installed(&fleet, &server, "door").prove(&elsewhere()).unwrap_err();
    let [desk, other] =
        ["desk", "other"].map(|name| basic(&token(&fleet, &format!("{name} --role helpdesk"))));
    let open = |headers: &str, path: &str| server.http(&format!("GET {path} HTTP/1.1\r\n{headers}"));
    let page = open(&desk, "/devices/door");
    assert!(page.contains("../steps/door?command=unlock+door") && !page.contains("command=revoke"), "{page}");
    assert!(server.get("/steps/door?command=unlock+door").contains("Www-Authenticate: Basic"));

    let [key, others] = [&desk, &other].map(|headers| {
        let form = open(headers, "/steps/door?command=unlock+door");
        form.split_once(r#"name="key" value=""#).expect(&form).1[..64].to_owned()
    });
    let submit = |form: String| split(&server.send(&format!("POST /steps/door HTTP/1.1\r\n{desk}"), &form)).0;
    let statuses = [
        "command=unlock+door&reason=x".into(),
        format!("key={others}&command=unlock+door&reason=x"),
        format!("key={key}&command=revoke+door&reason=x"),
        format!("key={key}&command=delete+door&reason=x"),
        format!("key={key}&command=unlock+door&reason=+"),
        format!("key={key}&command=unlock+door&reason=the+manager+%3Clooked%3E"),
        format!("key={key}&command=unlock+door&reason=again"),
    ];
    assert_eq!(statuses.map(submit), [403, 403, 403, 409, 400, 200, 409]);
    let unlocked = fleet.audited("unlock");
    assert_eq!(
        (column(&json!(unlocked), "by"), &unlocked[0]["reason"]),
        (vec![json!("token:desk")], &json!("the manager <looked>"))
    );
}

#[test]
fn beyond_loopback_the_port_speaks_tls_and_the_commands_use_it() {
    let fleet = Fleet::new(None);
    apply::prepare(&fleet);
    fs::write(fleet.path("token"), token(&fleet, "ci --role operator") + "\r\n").unwrap();
    fs::write(fleet.path("ca.pem"), fleet.run("keys --place-ca")).unwrap();
    let mut serve = fleet.command("serve");
    serve.env("CBA_SERVER_METRICS", "0.0.0.0:0");
    let server = fleet.serve_with(serve);
    let address = format!("127.0.0.1:{}", server.metrics.port());
    let remote = format!("--server https://{address} --token-file token --server-ca ca.pem");
    fleet.tells(2, &format!("apply fleet.toml {remote}"), "an invite needs the operator key");
    fleet.run("apply fleet.toml");
    fs::write(fleet.path("fleet.toml"), apply::FILE.replace("4h", "1h")).unwrap();
    assert_eq!(fleet.run(&format!("apply fleet.toml {remote}")), "~ a: grace_seconds: 14400 -> 3600\n");
    for command in
        ["devices", "show a --json", "report --csv", "sensor list", "revoke --label kind=till --dry-run"]
    {
        assert_eq!(fleet.expect(0, &format!("{command} {remote}")), fleet.expect(0, command));
    }
    fleet.tells(0, &format!("configure b --sensor one {remote}"), "b gets the change");
    fleet.tells(2, &format!("unlock nobody {remote}"), "no device is called nobody");
    fleet.tells(2, &format!("rotate tls {remote}"), "only on the server's own machine");
    fleet.tells(75, &format!("devices --server https://{address} --token-file token"), "UnknownIssuer");
    fleet.tells(75, &format!("devices --server http://{address} --token-file token"), "no answer from");
    fleet.tells(2, "devices --token-file token", "only with --server");
    fleet.tells(2, "devices --server http://cba.invalid --token-file token", "only over https");

    let mut curl = Command::new("curl");
    curl.args(["-si", "--noproxy", "*", "-H", "Host: localhost", "--cacert"]).arg(fleet.path("ca.pem"));
    let Ok(output) = curl.arg(format!("https://{address}/")).output() else {
        return cba_testkit::skip("curl is not installed");
    };
    assert!(output.stdout.starts_with(b"HTTP/1.1 401"), "no Host stands in for a token: {output:?}");
}

#[test]
fn the_port_takes_the_operators_own_certificate() {
    let (fleet, own) = (Fleet::new(None), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    fs::write(fleet.path("own.crt"), own.cert.pem()).unwrap();
    fs::write(fleet.path("token"), token(&fleet, "ci --role viewer")).unwrap();
    fleet.set("metrics_certificate = 'own.crt'").tells(2, "serve", "it needs both files");
    cba_cli::write_private(&fleet.path("own.key"), own.signing_key.serialize_pem().as_bytes()).unwrap();
    let server = fleet.set("metrics_key = 'own.key'").serve();
    assert_eq!(
        fleet.json(&format!(
            "devices --server https://{} --token-file token --server-ca own.crt",
            server.metrics
        )),
        json!([])
    );
}
