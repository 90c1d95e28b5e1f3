//! Finds the server among the hosts, and logs in.

use std::{net::IpAddr, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::{net::lookup_host, time::timeout};
use tokio_postgres::{
    Client, Config, NoTls, SimpleQueryMessage,
    config::SslMode::{Disable, Prefer, Require},
    error::SqlState,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    PostgresUrl,
    error::{describe, silence, tls_cause},
    files,
    options::{Host, Options, Role, SslMode, USUAL_SOCKET_DIR},
    tls,
};
use crate::store::{Result, StoreError};

/// For each address, unless `connect_timeout` says otherwise. It is halved where another host waits.
const TIMEOUT: Duration = Duration::from_secs(10);

const STRICTER_THAN_PSQL: &str = "a URL always checks both the certificate and the name, so to check only what \
    psql would, write pairs such as 'host=HOST dbname=NAME user=USER sslmode=require'";

pub(super) async fn connect(url: &PostgresUrl) -> Result<Client> {
    let options = Options::gather(url).map_err(StoreError::Settings)?;
    let search = Search::new(&options).map_err(StoreError::Settings)?;
    let Search { hosts, role, .. } = &search;
    let first = match options.balances_load().map_err(StoreError::Settings)? {
        true => crate::keys::random().map_or(0, usize::from_le_bytes),
        false => url.last_host.load(Relaxed),
    };
    let (mut failures, mut second_best) = (Vec::new(), None);
    for (number, host) in hosts.iter().enumerate().cycle().skip(first % hosts.len()).take(hosts.len()) {
        let addresses = search.addresses(host).await.unwrap_or_else(|error| {
            failures.push((host, error));
            Vec::new()
        });
        for address in addresses {
            let reached = timeout(search.limit, search.reach(host, address)).await;
            match reached.unwrap_or_else(|_| Err(silence(search.limit))) {
                Ok((client, is_standby))
                    if is_standby == matches!(role, Role::Standby | Role::PreferStandby) =>
                {
                    url.last_host.store(number, Relaxed);
                    return Ok(client);
                }
                Ok((client, _))
                    if *role == Role::PreferStandby || (*role == Role::Any && hosts.len() == 1) =>
                {
                    second_best = Some(client);
                }
                Ok((_, is_standby)) => {
                    let kind = if is_standby { "it takes no writes" } else { "it is no standby" };
                    failures.push((host, StoreError::Unavailable(kind.into())));
                }
                Err(error) => failures.push((host, error)),
            }
        }
    }
    second_best.ok_or_else(|| summary(&failures))
}

/// A failure is worth another try if it is so at any host.
fn summary(failures: &[(&Host, StoreError)]) -> StoreError {
    let mut causes: Vec<_> = (failures.iter())
        .map(|(Host { name, port, .. }, error)| match error {
            StoreError::Unavailable(cause) | StoreError::Denied(cause) => {
                format!("{name}, port {port}: {cause}")
            }
            other => format!("{name}, port {port}: {other}"),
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

struct Search<'a> {
    options: &'a Options,
    hosts: Vec<Host>,
    role: Role,
    mode: SslMode,
    limit: Duration,
    common: Config,
    tls: Option<MakeRustlsConnect>,
}

impl<'a> Search<'a> {
    fn new(options: &'a Options) -> Result<Self, String> {
        let (hosts, mode, mut common) = (options.hosts()?, options.ssl_mode()?, options.common()?);
        let user = options.text("user").or_else(|| whoami::username().ok()).ok_or("no user is named")?;
        common.dbname(options.text("dbname").unwrap_or_else(|| user.clone())).user(user);
        let needs_tls = mode != SslMode::Disable && !hosts.iter().all(Host::is_socket);
        let tls = needs_tls.then(|| tls::config(options, mode)).transpose()?.map(MakeRustlsConnect::new);
        let usual = if hosts.len() > 1 { TIMEOUT / 2 } else { TIMEOUT };
        let limit = common.get_connect_timeout().copied().unwrap_or(usual);
        Ok(Self { options, hosts, role: options.role()?, mode, limit, common, tls })
    }

    /// `None` stands for a Unix socket.
    async fn addresses(&self, host: &Host) -> Result<Vec<Option<IpAddr>>> {
        if host.is_socket() || host.address.is_some() {
            return Ok(vec![host.address]);
        }
        let found = timeout(self.limit, lookup_host((&*host.name, host.port)))
            .await
            .map_err(|_| silence(self.limit))?;
        let found = found.map_err(|error| StoreError::Unavailable(error.to_string()))?;
        Ok(found.map(|address| Some(address.ip())).collect())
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

    /// Logs in at one address, and says whether that server refuses writes.
    async fn reach(&self, host: &Host, address: Option<IpAddr>) -> Result<(Client, bool)> {
        let mut config = self.common.clone();
        match host.name.strip_prefix('@').filter(|_| host.is_socket()) {
            Some(name) => config.host_path(format!("\0{name}")),
            None => config.host(&host.name),
        };
        config.port(host.port);
        address.map(|address| config.hostaddr(address));
        let lack_of_password = self.add_password(&mut config, host).err();
        let (first, second) = match self.mode {
            _ if address.is_none() => (Disable, None),
            SslMode::Disable => (Disable, None),
            SslMode::Allow => (Disable, Some(Require)),
            SslMode::Prefer => (Prefer, Some(Disable)),
            SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => (Require, None),
        };
        let mut result = self.log_in(config.ssl_mode(first)).await;
        let mut earlier = None;
        if let (Err(error), Some(second)) = (&result, second)
            && may_be_about_tls(error)
        {
            // The second way's refusal alone would hide why the first did not work.
            earlier = (error.code().is_some() || tls_cause(error).is_some()).then(|| describe(error));
            result = self.log_in(config.ssl_mode(second)).await;
        }
        let is_about_certificate =
            |error| matches!(tls_cause(error), Some(rustls::Error::InvalidCertificate(_)));
        let is_stricter =
            self.options.checks_more_than_libpq() && result.as_ref().is_err_and(is_about_certificate);
        let client = result.map_err(|error| match StoreError::from(error) {
            StoreError::Denied(cause) => StoreError::Denied(match (lack_of_password, earlier) {
                (Some(lack), _) if cause.ends_with("password missing") => {
                    format!("it wants a password; {lack}")
                }
                _ if cause.starts_with("password authentication")
                    && config.get_password().is_some_and(|all| all.ends_with(b" ")) =>
                {
                    format!("{cause}; a space at the end counts as part of the password")
                }
                _ if is_stricter => format!("{cause}; {STRICTER_THAN_PSQL}"),
                (_, Some(earlier)) if earlier != cause => format!("{earlier}; {cause}"),
                _ => cause,
            }),
            other => other,
        })?;
        let answer = client.simple_query("SHOW transaction_read_only").await?;
        let says_on = |message| matches!(message, SimpleQueryMessage::Row(row) if matches!(row.try_get(0), Ok(Some("on"))));
        Ok((client, answer.into_iter().any(says_on)))
    }

    async fn log_in(&self, config: &Config) -> Result<Client, tokio_postgres::Error> {
        Ok(match self.tls.clone().filter(|_| config.get_ssl_mode() != Disable) {
            Some(tls) => {
                let (client, connection) = config.connect(tls).await?;
                tokio::spawn(connection);
                client
            }
            None => {
                let (client, connection) = config.connect(NoTls).await?;
                tokio::spawn(connection);
                client
            }
        })
    }
}
