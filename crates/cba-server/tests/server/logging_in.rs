//! The ways to name a PostgreSQL database and log in to it, each tried with psql too.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa};

use crate::kit::{Cluster, Fleet, new_key};

const PASSWORD: &str = r"hunter2:\é";
const RULES: &str = "local all all trust
    host all cba 127.0.0.1/32 trust
    host all keeper 127.0.0.1/32 scram-sha-256
    hostssl all holder 127.0.0.1/32 cert
    hostssl all secure 127.0.0.1/32 trust
    hostnossl all plain 127.0.0.1/32 trust\n";

type Variables<'a> = &'a [(&'a str, &'a str)];

/// A fleet in the database `fleet0`, and a user whose home is the fleet's scratch directory.
struct Site {
    cluster: Cluster,
    fleet: Fleet,
}

impl Site {
    fn new() -> Option<Self> {
        let cluster = Cluster::new()?;
        let url = cluster.database();
        for role in ["keeper", "holder", "secure", "plain"] {
            cluster.query(&url, &format!("CREATE ROLE {role} LOGIN SUPERUSER PASSWORD '{PASSWORD}'"));
        }
        cluster.put("data/pg_hba.conf", RULES);
        cluster.restart();
        Some(Self { fleet: Fleet::new(Some(&url)), cluster })
    }

    fn write(&self, name: &str, text: &str) {
        let path = self.fleet.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(0o600)).unwrap();
    }

    fn openssl(&self, line: &str) {
        let output =
            Command::new("openssl").args(line.split(' ')).current_dir(self.fleet.path(".")).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    /// Has the cluster show `NAME.crt`.
    fn install_certificate(&self, name: &str) {
        for ending in ["crt", "key"] {
            let text = fs::read_to_string(self.fleet.path(&format!("{name}.{ending}"))).unwrap();
            self.cluster.put(&format!("tls.{ending}"), &text);
        }
        self.cluster.restart();
    }

    /// Whether psql gets in, and what `cba-server` says if it does not. `PORT` stands for the cluster's.
    fn try_both(&self, database: &str, variables: Variables) -> (bool, Result<(), String>) {
        let port = self.cluster.port.to_string();
        let database = database.replace("PORT", &port);
        self.write("S/server.toml", &format!("database = {}\n", serde_json::Value::from(&*database)));
        let mut psql = Command::new(self.cluster.psql());
        psql.args(["-Xw", "-c", "SELECT FROM fleet", "-d", &database]).current_dir(self.fleet.path("."));
        let [psql, ours] = [psql, self.fleet.command("devices")].map(|mut command| {
            command.env_clear().env("HOME", self.fleet.path(".")).env("PGPORT", &port);
            command.envs(variables.iter().copied()).output().unwrap()
        });
        let told = String::from_utf8(ours.stderr).unwrap();
        assert!(!told.contains("hunter") && matches!(ours.status.code(), Some(0 | 2)), "{database}: {told}");
        (psql.status.success(), if ours.status.success() { Ok(()) } else { Err(told) })
    }

    #[track_caller]
    fn admits(&self, database: &str, variables: Variables) {
        assert_eq!(self.try_both(database, variables), (true, Ok(())), "{database}");
    }

    #[track_caller]
    fn refuses(&self, database: &str, variables: Variables, words: &str) {
        let (psql, ours) = self.try_both(database, variables);
        assert!(
            !psql && ours.as_ref().is_err_and(|told| told.contains(words)),
            "{database}: {psql} {ours:?}"
        );
    }

    #[track_caller]
    fn refuses_unlike_psql(&self, database: &str, variables: Variables, words: &str) {
        let (psql, ours) = self.try_both(database, variables);
        assert!(psql && ours.as_ref().is_err_and(|told| told.contains(words)), "{database}: {psql} {ours:?}");
    }
}

#[test]
fn postgres_is_named_by_socket_pairs_variables_or_service() {
    let Some(site) = Site::new() else { return };
    let dir = site.cluster.socket_dir();
    site.admits(&format!("postgres://cba@{}:PORT/fleet0", dir.replace('/', "%2F")), &[]);
    site.admits(&format!("postgresql:///fleet0?host={dir}&port=PORT&user=cba&sslmode=verify-full"), &[]);
    site.admits(&format!("host='{dir}' user = cba dbname=fleet0"), &[]);
    site.admits(&format!("host=@{dir} user=cba dbname=fleet0"), &[]);
    site.admits("postgres://", &[("PGHOST", dir), ("PGUSER", "cba"), ("PGDATABASE", "fleet0")]);
    site.write(
        ".pg_service.conf",
        &format!("[other]\nuser=none\n[cba]\n# ours\nhost={dir}\nuser=cba\ndbname=none\n"),
    );
    site.admits("service=cba dbname=fleet0", &[("PGUSER", "none"), ("PGHOST", dir)]);
    site.write(
        ".pg_service.conf",
        "[cba] # ours\nhost=127.0.0.1\nuser=secure\nuser=none\n[nested]\nservice=cba\n",
    );
    site.admits("service=cba dbname=fleet0", &[]);
    site.refuses("service=nested dbname=fleet0 user=cba", &[("PGHOST", dir)], "names another service");
    site.refuses("service=absent", &[("PGHOST", dir)], "no service file has a section [absent]");
    site.refuses("postgres://cba@127.0.0.1/absent", &[], "does not exist");
}

#[test]
fn postgres_user_who_does_not_own_the_database_is_told_so() {
    let Some(cluster) = Cluster::shared() else { return };
    let url = cluster.database();
    cluster.query(&url, "CREATE ROLE guest LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    let line = format!("init --address 127.0.0.1:1 --database {}", url.replace("//cba@", "//guest@"));
    let fleet = Fleet::empty();
    fleet.tells(2, &line, "connect as the owner of the database");
    cluster.query(&url, &format!("ALTER DATABASE {} OWNER TO guest", url.rsplit('/').next().unwrap()));
    fleet.run(&line);
}

#[test]
fn postgres_password_comes_from_the_url_a_variable_or_a_file() {
    let Some(site) = Site::new() else { return };
    let url = "postgres://keeper@127.0.0.1:PORT/fleet0";
    site.refuses(url, &[], "it wants a password");
    site.refuses(url, &[("PGPASSWORD", "hunter3")], "password authentication failed");
    site.admits(url, &[("PGPASSWORD", PASSWORD)]);
    site.admits(url, &[("PGPASSWORD", PASSWORD), ("PGCHANNELBINDING", "require")]);
    site.admits("postgres://keeper:hunter2%3A%5C%C3%A9@127.0.0.1/fleet0", &[("PGPASSWORD", "hunter3")]);
    site.admits(r"host=127.0.0.1 dbname=fleet0 user=keeper password='hunter2:\\é'", &[]);

    let lines = "*:*:*:other:hunter3\r\n127.0.0.1:*:fleet0:keeper:hunter2\\:\\\\é\r\n";
    site.write("secret", lines);
    site.admits(url, &[("PGPASSFILE", "secret")]);
    site.admits(&format!("{url}?passfile=secret"), &[]);
    site.write(".pgpass", lines);
    site.admits(url, &[]);
    fs::set_permissions(site.fleet.path(".pgpass"), PermissionsExt::from_mode(0o644)).unwrap();
    site.refuses(url, &[], "chmod 600");
    site.write(".pgpass", &lines.replace("é", "é "));
    site.refuses(url, &[], "a space at the end");
    site.write(".pgpass", &lines.replace("keeper", "keeper\u{a0}"));
    site.refuses(url, &[], r"line 2 holds '\u{a0}'");
}

#[test]
fn postgres_tls_is_used_as_each_mode_says() {
    let Some(site) = Site::new() else { return };
    let login = |user: &str, mode: &str| format!("host=127.0.0.1 dbname=fleet0 user={user} sslmode={mode}");
    for user in ["secure", "plain"] {
        ["allow", "prefer"].iter().for_each(|mode| site.admits(&login(user, mode), &[]));
        site.admits(&format!("postgres://{user}@127.0.0.1/fleet0"), &[]);
    }
    let root = site.cluster.certificate().display().to_string();
    let trusted = ("PGSSLROOTCERT", &*root);
    site.refuses_unlike_psql(&login("secure", "require"), &[], "not trusted");
    site.admits(&login("secure", "require"), &[trusted]);
    site.refuses(&login("plain", "require"), &[trusted], "pg_hba.conf");
    site.refuses(&login("secure", "disable"), &[], "pg_hba.conf");
    site.refuses("postgres://plain@127.0.0.1/fleet0", &[("PGSSLMODE", "require"), trusted], "pg_hba.conf");
    site.refuses(&login("secure", "verify-ca"), &[], "not trusted");
    site.refuses(&login("secure", "verify-full sslrootcert=absent"), &[], "sslrootcert: cannot read");
    site.refuses_unlike_psql(&login("secure", "require"), &[("PGREQUIREPEER", "postgres")], "not supported");

    site.cluster.set("ssl_max_protocol_version", "TLSv1.2");
    site.cluster.restart();
    site.admits(
        &login("secure", &format!("verify-full sslrootcert={}", site.cluster.certificate().display())),
        &[],
    );
    site.refuses(&login("secure", "require ssl_min_protocol_version=TLSv1.3"), &[], "TLS handshake");
}

#[test]
fn postgres_option_that_asks_for_tls_never_ends_in_plain_text() {
    let Some(site) = Site::new() else { return };
    let login = |rest: &str| format!("host=127.0.0.1 dbname=fleet0 user=cba {rest}");
    let refuses = |rest: &str, variables: Variables, words: &str| {
        let (_, ours) = site.try_both(&login(rest), variables);
        assert!(ours.as_ref().is_err_and(|told| told.contains(words)), "{rest}: {ours:?}");
    };
    refuses("sslmode=prefer sslrootcert=system", &[], "not trusted");
    site.cluster.restart_without_tls();
    site.refuses(&login(""), &[("PGREQUIRESSL", "1")], "give sslmode=prefer");
    site.admits(&login("sslmode=prefer"), &[("PGREQUIRESSL", "1")]);
    site.admits(&login(""), &[("PGREQUIRESSL", "0")]);
    let root = format!("sslrootcert={}", site.cluster.certificate().display());
    for mode in ["", "sslmode=allow", "sslmode=prefer"] {
        refuses(&format!("{mode} {root}"), &[], "does not support TLS");
        // Before version 17, PostgreSQL hangs up on a direct handshake, which may pass.
        site.write(
            "S/server.toml",
            &format!(
                "database = '{}'",
                login(&format!("{mode} port={} sslnegotiation=direct", site.cluster.port))
            ),
        );
        let output = site.fleet.command("devices").output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("TLS handshake"), "{output:?}");
    }
}

/// The certificates are made as PostgreSQL's manual says.
#[test]
fn postgres_certificates_from_openssl_are_checked_as_psql_checks_them() {
    let Some(site) = Site::new() else { return };
    let login =
        |host: &str, rest: &str| format!("host={host} hostaddr=127.0.0.1 dbname=fleet0 user=secure {rest}");
    for (name, subject) in
        [("own", "db.test"), ("twin", "db.test"), ("root", "root.test"), ("false", "root.test")]
    {
        site.openssl(&format!(
            "req -new -x509 -nodes -text -out {name}.crt -keyout {name}.key -subj /CN={subject}"
        ));
    }
    for (name, subject, days) in
        [("signed", "db.test", 1), ("expired", "db.test", -1), ("holder", "holder", 1)]
    {
        site.openssl(&format!(
            "req -new -nodes -text -out {name}.csr -keyout {name}.key -subj /CN={subject}"
        ));
        site.openssl(&format!("x509 -req -in {name}.csr -days {days} -CA root.crt -CAkey root.key -CAcreateserial -out {name}.crt"));
    }
    site.cluster.put("root.crt", &fs::read_to_string(site.fleet.path("root.crt")).unwrap());
    site.cluster.set("ssl_ca_file", "../root.crt");

    for (shown, root, impostor) in [("own", "own", "twin"), ("signed", "root", "false")] {
        site.install_certificate(shown);
        site.admits(&login("db.test", &format!("sslmode=verify-full sslrootcert={root}.crt")), &[]);
        site.refuses(
            &login("other.test", &format!("sslmode=verify-full sslrootcert={root}.crt")),
            &[],
            "NotValidForName",
        );
        let misnamed = login("other.test", &format!("sslmode=verify-ca sslrootcert={root}.crt"));
        match shown == root {
            true => site.admits(&misnamed, &[]),
            false => site.refuses_unlike_psql(&misnamed, &[], "NotValidForName"),
        }
        for mode in ["require", "verify-ca", "verify-full"] {
            site.refuses(
                &login("db.test", &format!("sslmode={mode} sslrootcert={impostor}.crt")),
                &[],
                "not trusted",
            );
        }
    }

    site.install_certificate("own");
    let url = |rest: &str| format!("postgres://secure@127.0.0.1/fleet0?{rest}");
    for mode in ["", "sslmode=require&", "sslmode=verify-ca&"] {
        site.admits(&url(&format!("{mode}sslrootcert=own.crt")), &[]);
    }
    site.refuses(&url("sslmode=require&sslrootcert=twin.crt"), &[], "not trusted");
    site.refuses(&url("sslmode=verify-full&sslrootcert=own.crt"), &[], "NotValidForName");
    site.install_certificate("signed");

    let holder = "postgres://holder@db.test/fleet0?hostaddr=127.0.0.1&sslmode=verify-full";
    site.refuses(&format!("{holder}&sslrootcert=root.crt"), &[], "client certificate");
    site.admits(&format!("{holder}&sslrootcert=root.crt&sslcert=holder.crt&sslkey=holder.key"), &[]);
    for (from, to) in
        [("root.crt", "root.crt"), ("holder.crt", "postgresql.crt"), ("holder.key", "postgresql.key")]
    {
        site.write(&format!(".postgresql/{to}"), &fs::read_to_string(site.fleet.path(from)).unwrap());
    }
    site.admits(holder, &[]);
    site.install_certificate("expired");
    site.refuses(holder, &[], "Expired");
}

#[test]
fn postgres_certificate_is_checked_from_require_up_and_a_revocation_is_heeded() {
    let Some(site) = Site::new() else { return };
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    root.distinguished_name.push(rcgen::DnType::CommonName, "root.test");
    let (root, key) = (CertifiedIssuer::self_signed(root, new_key()).unwrap(), new_key());
    let mut leaf = CertificateParams::new(["db.test".into()]).unwrap();
    // The common name must not count beside another name.
    leaf.distinguished_name.push(rcgen::DnType::CommonName, "other.test");
    leaf.serial_number = Some(7.into());
    site.write("root.crt", &root.pem());
    site.write("leaf.crt", &leaf.signed_by(&key, &root).unwrap().pem());
    site.write("leaf.key", &key.serialize_pem());
    site.install_certificate("leaf");

    let url =
        |host: &str, options: &str| format!("postgres://cba@{host}/fleet0?hostaddr=127.0.0.1&{options}");
    site.refuses_unlike_psql(&url("db.test", "sslmode=require"), &[], "not trusted");
    site.refuses_unlike_psql(&url("db.test", "sslmode=require"), &[], "give sslmode=prefer");
    site.admits(&url("db.test", "sslmode=prefer"), &[]);
    for options in
        ["", "sslmode=require&", "sslmode=verify-ca&"].map(|mode| format!("{mode}sslrootcert=root.crt"))
    {
        site.admits(&url("db.test", &options), &[]);
        site.refuses_unlike_psql(
            &url("other.test", &options),
            &[("PGSSLMODE", "disable")],
            "not valid for name",
        );
    }

    let (past, future) = (rcgen::date_time_ymd(2020, 1, 1), rcgen::date_time_ymd(2200, 1, 1));
    let revoked = rcgen::RevokedCertParams {
        serial_number: 7.into(),
        revocation_time: past,
        reason_code: None,
        invalidity_date: None,
    };
    let list = |revoked_certs| {
        let list = rcgen::CertificateRevocationListParams {
            this_update: past,
            next_update: future,
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method: rcgen::KeyIdMethod::Sha256,
        };
        site.write("root.crl", &list.signed_by(&root).unwrap().pem().unwrap());
        url("db.test", "sslmode=verify-full&sslrootcert=root.crt&sslcrl=root.crl")
    };
    site.admits(&list(Vec::new()), &[]);
    site.refuses(&list(vec![revoked]), &[], "Revoked");
}
