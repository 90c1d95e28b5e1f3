//! Finds the server among the hosts, and logs in.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::lookup_host,
    task::JoinHandle,
    time::{Instant, timeout, timeout_at},
};
use tokio_postgres::{
    Client, Config, NoTls,
    config::SslMode::{Disable, Prefer, Require},
    error::SqlState,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    PostgresUrl,
    error::{describe, silence, tls_cause},
    files,
    options::{Host, Options, Role, SslMode, USUAL_SOCKET_DIR},
    primary::{self, Standing},
    tls,
};
use crate::{Result, StoreError};

/// For each address, unless `connect_timeout` says otherwise. It is halved where there are several hosts.
const TIMEOUT: Duration = Duration::from_secs(10);

const UNCHECKED: &str =
    "or, only where nobody can pose as the database, give sslmode=prefer and no other TLS option";
const SUPERSEDED: &str =
    "a promotion has superseded it, so that only a restart of cba-server would go back to it";

pub(super) struct Session {
    pub(super) client: Client,
    pub(super) standing: Standing,
    pub(super) connection: JoinHandle<()>,
}

type Answer = (Host, Result<Session>);

/// The connection closes by itself once its server is known to be superseded.
pub(super) async fn connect(url: &PostgresUrl) -> Result<Client> {
    let (search, memory) = (Arc::new(Search::new(url).map_err(StoreError::Settings)?), &url.memory);
    let mut answers = Vec::new();
    if let Some(host) = memory.way_to_chosen(&search.hosts) {
        match search.reach(&host).await {
            Ok(session) if memory.is_chosen(&session.standing) => return Ok(memory.tether(session)),
            other => answers.push((host, other)),
        }
    }
    search.ask_all(&mut answers).await;
    // The two addresses of `localhost` need no lookout.
    if search.hosts.len() > 1 || (answers.len() > 1 && answers.iter().any(|(host, _)| !host.is_local)) {
        primary::start_lookout(url)?;
    }
    let takes_standby = search.wants_standby() || (search.role == Role::Any && search.hosts.len() == 1);
    let (mut writers, mut standby, mut failures) = (Vec::new(), None, Vec::new());
    let unfit = |cause: &str| StoreError::Unavailable(cause.into());
    for (host, answer) in answers {
        match answer.map(|session| (session.standing.takes_writes, session)) {
            Ok((false, session)) if takes_standby => standby = standby.or(Some(session.client)),
            Ok((false, _)) => failures.push((host, unfit("it takes no writes"))),
            Ok(_) if search.role == Role::Standby => failures.push((host, unfit("it is no standby"))),
            Ok((_, old)) if memory.is_superseded(&old.standing) => failures.push((host, unfit(SUPERSEDED))),
            Ok((_, session)) => writers.push((host, session)),
            Err(error) => failures.push((host, error)),
        }
    }
    match standby {
        Some(client) if search.wants_standby() || writers.is_empty() => Ok(client),
        _ => memory.choose(writers)?.ok_or_else(|| summary(&failures)),
    }
}

/// With sound settings, a failure is worth another try if it is so at any host.
fn summary(failures: &[(Host, StoreError)]) -> StoreError {
    if let Some((_, error)) = failures.iter().find(|(_, error)| matches!(error, StoreError::Settings(_))) {
        return error.clone();
    }
    let mut causes: Vec<_> = (failures.iter())
        .map(|(host, error)| match error {
            StoreError::Unavailable(cause) | StoreError::Denied(cause) => {
                format!("{host}: {cause}")
            }
            other => format!("{host}: {other}"),
        })
        .collect();
    causes.dedup();
    let may_pass = failures.iter().any(|(_, error)| error.may_pass());
    (if may_pass { StoreError::Unavailable } else { StoreError::Denied })(causes.join("; "))
}

/// A wrong password is not sent again in the clear, and a busy server is no reason to do without TLS.
fn may_be_about_tls(error: &tokio_postgres::Error) -> bool {
    // The second is a pooler's for every refusal.
    let refusals = [SqlState::INVALID_AUTHORIZATION_SPECIFICATION, SqlState::PROTOCOL_VIOLATION];
    error.code().is_none_or(|code| refusals.contains(code))
}

pub(super) struct Search {
    url: PostgresUrl,
    options: Options,
    pub(super) hosts: Vec<Host>,
    role: Role,
    limit: Duration,
    pub(super) common: Config,
}

impl Search {
    pub(super) fn new(url: &PostgresUrl) -> Result<Self, String> {
        let options = Options::gather(url)?;
        let (mut hosts, mut common) = (options.hosts()?, options.common()?);
        if options.balances_load()? {
            let random = RandomState::new();
            hosts.sort_by_key(|host| random.hash_one((&host.name, host.address, host.port)));
        }
        let user = options.text("user").or_else(|| whoami::username().ok()).ok_or("no user is named")?;
        common.dbname(options.text("dbname").unwrap_or_else(|| user.clone())).user(user);
        let usual = if hosts.len() > 1 { TIMEOUT / 2 } else { TIMEOUT };
        let limit = common.get_connect_timeout().copied().unwrap_or(usual);
        Ok(Self { url: url.clone(), role: options.role()?, options, hosts, limit, common })
    }

    fn wants_standby(&self) -> bool {
        matches!(self.role, Role::Standby | Role::PreferStandby)
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        timeout(self.limit, work).await.map_err(|_| silence(self.limit))?
    }

    /// The host once for each of its addresses.
    pub(super) async fn resolve(&self, host: &Host) -> Result<Vec<Host>> {
        if host.is_socket() || host.address.is_some() {
            return Ok(vec![host.clone()]);
        }
        let found = self.in_time(async { Ok(lookup_host((&*host.name, host.port)).await) }).await?;
        let found =
            found.map_err(|error| StoreError::Unavailable(error.to_string()))?.map(|found| found.ip());
        let at = |address: std::net::IpAddr| Host {
            address: Some(address),
            is_local: host.is_local && address.to_canonical().is_loopback(),
            ..host.clone()
        };
        Ok(found.map(at).collect())
    }

    /// Asks, at the same time, every address that is not yet among `answers`.
    async fn ask_all(self: &Arc<Self>, answers: &mut Vec<Answer>) {
        let start = |host: &Host| {
            let (search, host) = (self.clone(), host.clone());
            let asked = Vec::from_iter(answers.iter().map(|(host, _)| host.clone()));
            tokio::spawn(async move {
                let addresses = search.resolve(&host).await?.into_iter().filter(|one| !asked.contains(one));
                Ok(Vec::from_iter(addresses.map(|host| {
                    let search = search.clone();
                    (host.clone(), tokio::spawn(async move { search.reach(&host).await }))
                })))
            })
        };
        let lookups = Vec::from_iter(self.hosts.iter().map(start));
        let mut deadline = None;
        for (host, lookup) in self.hosts.iter().zip(lookups) {
            let logins = self.finish(lookup, deadline).await.unwrap_or_else(|error| {
                answers.push((host.clone(), Err(error)));
                Vec::new()
            });
            for (host, login) in logins {
                let answer = self.finish(login, deadline).await;
                if answer.as_ref().is_ok_and(|Session { standing, .. }| {
                    standing.takes_writes != self.wants_standby() && !self.url.memory.is_superseded(standing)
                }) {
                    // A silent standby must not cost a time-out, but a rival may have lost a packet.
                    deadline.get_or_insert(Instant::now() + self.limit * 2 / 5);
                }
                answers.push((host, answer));
            }
        }
    }

    async fn finish<T>(&self, task: JoinHandle<Result<T>>, deadline: Option<Instant>) -> Result<T> {
        let result = match deadline {
            Some(deadline) => timeout_at(deadline, task).await.ok(),
            None => Some(task.await),
        };
        result.and_then(Result::ok).ok_or_else(|| silence(self.limit))?
    }

    /// Logs in at one address, and learns how that server stands.
    pub(super) async fn reach(&self, host: &Host) -> Result<Session> {
        let session = async {
            let (client, connection) = self.log_in(host).await?;
            Ok(Session { standing: self.ask(&client).await?, client, connection })
        };
        self.in_time(session).await
    }

    pub(super) async fn ask(&self, client: &Client) -> Result<Standing> {
        self.in_time(Standing::ask(client)).await.inspect(|standing| self.url.memory.note(standing))
    }

    /// Gives `config` the host's password, or says why there is none.
    fn add_password(&self, config: &mut Config, host: &Host) -> Result<(), String> {
        if let Some(password) = self.options.bytes("password") {
            config.password(password);
            return Ok(());
        }
        let file = self.options.file("passfile", ".pgpass");
        let file = file.ok_or("give one in ~/.pgpass, a passfile, PGPASSWORD or the URL")?;
        let name = if host.name == USUAL_SOCKET_DIR { "localhost" } else { &host.name };
        let [database, user] =
            [self.common.get_dbname(), self.common.get_user()].map(Option::unwrap_or_default);
        config.password(&*files::password(&file, [name, &host.port.to_string(), database, user])?);
        Ok(())
    }

    async fn log_in(&self, host: &Host) -> Result<(Client, JoinHandle<()>)> {
        let mut config = self.common.clone();
        match host.name.strip_prefix('@').filter(|_| host.is_socket()) {
            Some(name) => config.host_path(format!("\0{name}")),
            None => config.host(&host.name),
        };
        config.port(host.port);
        host.address.map(|address| config.hostaddr(address));
        let lack_of_password = self.add_password(&mut config, host).err();
        let mode = self.options.ssl_mode(host.is_local).map_err(StoreError::Settings)?;
        let mode = if host.is_socket() { SslMode::Disable } else { mode };
        let tls = (mode != SslMode::Disable).then(|| tls::config(&self.options, mode));
        let tls = tls.transpose().map_err(StoreError::Settings)?.map(MakeRustlsConnect::new);
        let (first, second) = match mode {
            SslMode::Disable => (Disable, None),
            SslMode::Allow => (Disable, Some(Require)),
            SslMode::Prefer => (Prefer, Some(Disable)),
            SslMode::Require | SslMode::VerifyFull => (Require, None),
        };
        let mut result = open(config.ssl_mode(first), tls.clone()).await;
        let mut earlier = None;
        if let (Err(error), Some(second)) = (&result, second)
            && may_be_about_tls(error)
        {
            // The second way's refusal alone would hide why the first did not work.
            earlier = (error.code().is_some() || tls_cause(error).is_some()).then(|| describe(error));
            result = open(config.ssl_mode(second), tls).await;
        }
        let is_untrusted = result
            .as_ref()
            .is_err_and(|error| matches!(tls_cause(error), Some(rustls::Error::InvalidCertificate(_))));
        result.map_err(|error| match StoreError::from(error) {
            StoreError::Denied(cause) => StoreError::Denied(match (lack_of_password, earlier) {
                (Some(lack), _) if cause.ends_with("password missing") => {
                    format!("it wants a password; {lack}")
                }
                _ if cause.starts_with("password authentication")
                    && config.get_password().is_some_and(|all| all.ends_with(b" ")) =>
                {
                    format!("{cause}; a space at the end counts as part of the password")
                }
                _ if is_untrusted && mode >= SslMode::Require => format!("{cause}; {UNCHECKED}"),
                _ if cause.ends_with("does not support TLS") && mode >= SslMode::Require => {
                    format!("{cause}; set ssl = on there; {UNCHECKED}")
                }
                (_, Some(earlier)) if earlier != cause => format!("{earlier}; {cause}"),
                _ => cause,
            }),
            other => other,
        })
    }
}

async fn open(
    config: &Config,
    tls: Option<MakeRustlsConnect>,
) -> Result<(Client, JoinHandle<()>), tokio_postgres::Error> {
    fn run((client, connection): (Client, impl Future + Send + 'static)) -> (Client, JoinHandle<()>) {
        (client, tokio::spawn(async { drop(connection.await) }))
    }
    match tls {
        Some(tls) => config.connect(tls).await.map(run),
        None => config.connect(NoTls).await.map(run),
    }
}
