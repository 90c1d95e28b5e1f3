//! A PostgreSQL and a PgBouncer of our own, on loopback. The system's services are never used.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{
        OnceLock,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

pub(crate) struct Cluster {
    programs: PathBuf,
    dir: PathBuf,
    pub(crate) port: u16,
    databases: AtomicU32,
    _janitor: Janitor,
}

fn programs() -> Option<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found =
        versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists()).max();
    if found.is_none() {
        cba_testkit::skip("PostgreSQL is not installed");
    }
    found
}

/// PostgreSQL refuses to run as root.
fn account() -> Option<(u32, u32)> {
    let id = |flag| {
        let output = Command::new("id").args([flag, "postgres"]).output().unwrap();
        String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
    };
    rustix::process::getuid().is_root().then(|| (id("-u"), id("-g")))
}

fn command(program: &Path, dir: &Path) -> Command {
    let mut command = Command::new(program);
    if let Some((user, group)) = account() {
        command.uid(user).gid(group);
    }
    command.current_dir(dir).env_clear().env("PATH", "/usr/bin:/bin").env("PGDATA", dir.join("data"));
    command
}

/// One below those that the kernel hands out, so that no other test's socket takes it during a restart.
fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || 10_000 + ((std::process::id() * 100 + TRIED.fetch_add(1, Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(next)
        .take(1000)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

/// A script that cleans up when its input closes, however this process ends.
struct Janitor(Child);

impl Janitor {
    fn start(dir: &Path, script: &str, arguments: [&Path; 2]) -> Self {
        let mut shell = command(Path::new("sh"), dir);
        shell.args(["-c", script]).args(arguments).process_group(0);
        Self(shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.0.wait();
    }
}

/// A PgBouncer in transaction mode.
pub(crate) struct Pooler {
    pub(crate) port: u16,
    _janitor: Janitor,
}

impl Cluster {
    /// One for all tests that leave it running.
    pub(crate) fn shared() -> Option<&'static Self> {
        static SHARED: OnceLock<Option<Cluster>> = OnceLock::new();
        SHARED.get_or_init(Self::new).as_ref()
    }

    /// It offers TLS, with a certificate for 127.0.0.1, and a Unix socket in its folder and under that abstract name.
    pub(crate) fn new() -> Option<Self> {
        let cluster = Self::without_data(programs()?);
        cluster.run("initdb", &["--no-sync", "--auth=trust", "--username=cba", "--encoding=UTF8"]);
        cluster.start();
        Some(cluster)
    }

    fn without_data(programs: PathBuf) -> Self {
        let dir = tempfile::tempdir().unwrap().keep();
        account().inspect(|&(user, group)| std::os::unix::fs::chown(&dir, Some(user), Some(group)).unwrap());
        let script = r#"read _; "$0"/pg_ctl stop -m immediate; rm -rf "$1""#;
        let _janitor = Janitor::start(&dir, script, [&programs, &dir]);
        let cluster = Self { programs, dir, port: free_port(), databases: 0.into(), _janitor };
        let tls = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        cluster.put("tls.crt", &tls.cert.pem());
        cluster.put("tls.key", &tls.signing_key.serialize_pem());
        cluster
    }

    /// A running copy, without which this one commits nothing.
    pub(crate) fn standby(&self) -> Self {
        let standby = self.asynchronous_standby();
        self.set("synchronous_standby_names", "*");
        let is_synchronous =
            || self.query("postgres", "SELECT sync_state FROM pg_stat_replication") == "sync";
        super::eventually(|| is_synchronous().then_some(()));
        standby
    }

    pub(crate) fn asynchronous_standby(&self) -> Self {
        let standby = Self::without_data(self.programs.clone());
        let data = standby.dir.join("data");
        self.run("pg_basebackup", &["--no-sync", "--checkpoint=fast", "-R", "-D", data.to_str().unwrap()]);
        standby.start();
        standby
    }

    pub(crate) fn promote(&self) {
        self.run("pg_ctl", &["promote", "--timeout=120"]);
    }

    /// Changes a setting, which the sessions take up soon after.
    pub(crate) fn set(&self, name: &str, value: &str) {
        let alter = format!("ALTER SYSTEM SET {name} = '{value}'");
        self.run("psql", &["-X", "-d", "postgres", "-c", &alter, "-c", "SELECT pg_reload_conf()"]);
    }

    /// It has two sessions with the cluster, and hands them out in turn.
    pub(crate) fn pooler(&self) -> Option<Pooler> {
        let program = Path::new("/usr/sbin/pgbouncer");
        if !program.exists() {
            cba_testkit::skip("PgBouncer is not installed");
            return None;
        }
        let (port, own_port) = (free_port(), self.port);
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={own_port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n\
             pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n"
        );
        self.put("pooler.ini", &settings);
        self.put("users", "\"cba\" \"\"\n\"owner\" \"\"\n");
        let script = r#""$0" "$1" & read _; kill -KILL $!; wait"#;
        let _janitor = Janitor::start(&self.dir, script, [program, Path::new("pooler.ini")]);
        super::eventually(|| TcpStream::connect(("127.0.0.1", port)).ok());
        Some(Pooler { port, _janitor })
    }

    /// Writes a private file into its folder.
    pub(crate) fn put(&self, name: &str, text: &str) {
        let path = self.dir.join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
        account().inspect(|&(user, group)| std::os::unix::fs::chown(path, Some(user), Some(group)).unwrap());
    }

    pub(crate) fn socket_dir(&self) -> &str {
        self.dir.to_str().unwrap()
    }

    pub(crate) fn psql(&self) -> PathBuf {
        self.programs.join("psql")
    }

    fn run(&self, program: &str, arguments: &[&str]) -> String {
        let mut command = command(&self.programs.join(program), &self.dir);
        command.env("PGHOST", "127.0.0.1").env("PGPORT", self.port.to_string()).env("PGUSER", "cba");
        let output = command.args(arguments).output().unwrap();
        assert!(
            output.status.success(),
            "{program}: {output:?} {:?}",
            fs::read_to_string(self.dir.join("log"))
        );
        String::from_utf8(output.stdout).unwrap()
    }

    pub(crate) fn start(&self) {
        self.start_with("-l -c ssl_cert_file=../tls.crt -c ssl_key_file=../tls.key");
    }

    pub(crate) fn restart_without_tls(&self) {
        self.run("pg_ctl", &["stop", "--timeout=120"]);
        self.start_with("");
    }

    fn start_with(&self, tls: &str) {
        let dir = self.socket_dir();
        let options = format!("-h 127.0.0.1 -p {} -k '{dir},@{dir}' -N 300 {tls}", self.port);
        self.run("pg_ctl", &["start", "--timeout=120", "--log=log", "-o", &options]);
    }

    /// Stops it without a checkpoint, as a crash does.
    pub(crate) fn crash(&self) {
        self.run("pg_ctl", &["stop", "--timeout=120", "--mode=immediate"]);
    }

    pub(crate) fn restart(&self) {
        self.run("pg_ctl", &["stop", "--timeout=120"]);
        self.start();
    }

    /// The URL of a new, empty database.
    pub(crate) fn database(&self) -> String {
        let name = format!("fleet{}", self.databases.fetch_add(1, Relaxed));
        self.run("createdb", &[&name]);
        format!("postgres://cba@127.0.0.1:{}/{name}", self.port)
    }

    pub(crate) fn query(&self, url: &str, sql: &str) -> String {
        self.run("psql", &["-XAt", "-d", url, "-c", sql]).trim().into()
    }

    pub(crate) fn certificate(&self) -> PathBuf {
        self.dir.join("tls.crt")
    }
}
