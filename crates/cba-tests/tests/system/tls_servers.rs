//! Debian's nginx, HAProxy and mosquitto, as they come, require a device to be in its place.

use std::{
    net::TcpStream,
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use cba_tests::{Fleet, own_address};

struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn command(fleet: &Fleet, line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(fleet.dir()).stdin(Stdio::null());
    command
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_mins(2);
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened");
        sleep(Duration::from_millis(200));
    }
}

#[test]
fn a_moved_or_revoked_device_is_out_when_its_certificate_ends() {
    let fleet = Fleet::start("place_certificate_lifetime = '8s'\n");
    let [web, proxy, broker] = [(); 3].map(|()| own_address());
    let (host, port) = broker.split_once(':').unwrap();
    let own = rcgen::generate_simple_self_signed([host.into()]).unwrap();
    fleet.write("own.crt", own.cert.pem());
    fleet.write("own.key", own.signing_key.serialize_pem());
    fleet.write("place-ca.pem", fleet.operate("keys --place-ca") + "\n");
    let folders: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"))
        .concat();
    fleet.write(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log off; {folders} server {{
                 listen {web} ssl; ssl_certificate own.crt; ssl_certificate_key own.key;
                 ssl_client_certificate place-ca.pem; ssl_verify_client on; ssl_session_tickets off;
                 location / {{ return 200 $ssl_client_s_dn; }}
             }} }}"
        ),
    );
    fleet.write(
        "mosquitto.conf",
        format!(
            "user root\nlistener {port} {host}\ncertfile own.crt\nkeyfile own.key\ncafile place-ca.pem\n\
             require_certificate true\nuse_identity_as_username true\n"
        ),
    );
    fleet.write("own.pem", own.cert.pem() + &own.signing_key.serialize_pem());
    fleet.write(
        "haproxy.cfg",
        format!(
            "frontend tills\n mode http\n timeout client 1m\n bind {proxy} ssl crt own.pem ca-file place-ca.pem verify required no-tls-tickets\n\
             http-request return status 200 content-type text/plain lf-string %[ssl_c_s_dn(OU)],%[ssl_c_s_dn(CN)]\n"
        ),
    );
    let start = |line: &str| command(&fleet, line).spawn().map(Daemon);
    let nginx = start(&format!("/usr/sbin/nginx -e stderr -p {} -c nginx.conf", fleet.dir().display()));
    let (Ok(_nginx), Ok(_haproxy), Ok(_mosquitto)) = (
        nginx,
        start("/usr/sbin/haproxy -db -f haproxy.cfg"),
        start("/usr/sbin/mosquitto -c mosquitto.conf"),
    ) else {
        return cba_testkit::skip("nginx, HAProxy or mosquitto is not installed");
    };
    eventually(|| [&web, &proxy, &broker].iter().all(|address| TcpStream::connect(address).is_ok()));

    let renew = |name: &str| {
        fleet.run(&format!("cba --tee soft:{name} watch --count 1 --certificate {name}.crt --key {name}.key"))
    };
    // What nginx and HAProxy answer, and whether mosquitto takes a message.
    let visit = |name: &str| {
        let own = format!("--cert {name}.crt --key {name}.key");
        let pages = [&web, &proxy].map(|address| {
            let page =
                command(&fleet, &format!("curl -s --noproxy * --cacert own.crt {own} https://{address}/"))
                    .output();
            String::from_utf8(page.unwrap().stdout).unwrap()
        });
        let publish =
            format!("mosquitto_pub -h {host} -p {port} --cafile own.crt {own} -q 1 -t door -m open");
        (pages, command(&fleet, &publish).output().unwrap().status.success())
    };
    let gets_in = |name: &str| {
        renew(name).done();
        visit(name) == ([format!("OU=software,CN={name}"), format!("software,{name}")], true)
    };
    for name in ["stays", "moved", "revoked"] {
        fleet.enrolled_device(name);
        eventually(|| gets_in(name));
    }

    fleet.operate("revoke revoked");
    assert!(renew("revoked").exited(1).0.contains("revoked"));
    fleet.move_to(1);
    assert!(renew("moved").exited(1).0.contains("does not match"));
    sleep(Duration::from_secs(9));
    for name in ["moved", "revoked"] {
        let ([page, proxied], has_published) = visit(name);
        assert!(
            page.contains("400 The SSL certificate error") && proxied.is_empty() && !has_published,
            "{page}"
        );
    }
    fleet.move_to(0);
    ["stays", "moved"].into_iter().for_each(|name| eventually(|| gets_in(name)));
}
