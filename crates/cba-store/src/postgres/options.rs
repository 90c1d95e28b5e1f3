//! What a connection is asked to be: the URL's options, then a service's, then libpq's variables.

use std::{env, fmt, net::IpAddr, os::unix::ffi::OsStringExt, path::PathBuf, str::FromStr, time::Duration};

use tokio_postgres::config::{ChannelBinding, SslNegotiation};

use super::{
    files,
    url::{PostgresUrl, Values},
};

/// libpq's keywords, with their variables.
const SUPPORTED: [(&str, &str); 29] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
    ("keepalives_retries", ""),
    ("tcp_user_timeout", ""),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("gssencmode", "PGGSSENCMODE"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
];
/// These change nothing that matters here.
const IGNORED: [&str; 5] =
    ["client_encoding", "fallback_application_name", "gsslib", "krbsrvname", "sslcompression"];
/// To pass over one of these would leave the connection less safe than was asked.
const REFUSED: [(&str, &str); 6] = [
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslpassword", ""),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
];

pub(super) const USUAL_SOCKET_DIR: &str =
    if cfg!(target_os = "linux") { "/var/run/postgresql" } else { "/tmp" };
const USUAL_PORT: u16 = 5432;

pub(super) fn keyword(name: &str) -> Option<&'static str> {
    SUPPORTED.iter().chain(&REFUSED).map(|(key, _)| *key).chain(IGNORED).find(|key| *key == name)
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    /// As `VerifyFull`, but a certificate that is itself among the roots may have any name.
    Require,
    VerifyFull,
}

/// The kind of server that is looked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// One that takes writes. A host that is named alone may also be a standby, for reading.
    Any,
    Primary,
    Standby,
    PreferStandby,
}

#[derive(Clone, PartialEq)]
pub(super) struct Host {
    /// A name, an address, or the folder of a Unix socket, which after `@` is in Linux's abstract namespace.
    pub(super) name: String,
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
    /// Whether it is written as a socket, a loopback address or `localhost`. DNS is not trusted to say so.
    pub(super) is_local: bool,
}

impl Host {
    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with(['/', '@'])
    }
}

impl fmt::Display for Host {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}, port {}", self.name, self.port)
    }
}

pub(super) struct Options {
    values: Values,
}

impl Options {
    /// Finds what is wrong with the values whatever the environment adds to them.
    pub(super) fn check(values: &Values) -> Result<(), String> {
        let options = Self { values: values.clone() };
        for key in values.keys().filter(|key| !["password", "options"].contains(key)) {
            let value = options.text(key).unwrap_or_default();
            // Errors show users, hosts and files, so a password must not slip into one, as by `user= password=x`.
            let holds_password = value.to_ascii_lowercase().contains("password=");
            let stray = value.chars().find(|c| !matches!(c, ' '..='~') && !c.is_alphanumeric());
            match stray.filter(|_| holds_password || *key == "host") {
                Some(stray) => return Err(format!("the database's {key} holds {stray:?}")),
                None if holds_password => {
                    return Err(format!(
                        "the database's {key} runs on into its password; part options by spaces, or in a URL by &"
                    ));
                }
                None => {}
            }
        }
        options.list("port", USUAL_PORT)?;
        options.ssl_mode(true)?;
        options.role()?;
        options.common().map(drop)
    }

    /// Read for each connection, so that a changed file counts without a restart.
    pub(super) fn gather(url: &PostgresUrl) -> Result<Self, String> {
        let variables = SUPPORTED.iter().chain(&REFUSED).filter(|(_, variable)| !variable.is_empty());
        let mut values: Values = variables
            .filter_map(|(key, variable)| Some((*key, env::var_os(variable)?.into_vec().into())))
            .collect();
        let service = url.values.get("service").or(values.get("service")).filter(|name| !name.is_empty());
        if let Some(service) = service.map(|name| String::from_utf8_lossy(name).into_owned()) {
            // In a service, the first of two values counts.
            for (key, value) in files::service(&service)?.into_iter().rev() {
                if key == "service" {
                    return Err(format!("the service {service} names another service"));
                }
                let key =
                    keyword(&key).ok_or_else(|| format!("the service {service} has an unknown option"))?;
                values.insert(key, value);
            }
        }
        values.extend(url.values.clone());
        if values.get("sslmode").is_none_or(|mode| mode.is_empty())
            && env::var("PGREQUIRESSL").is_ok_and(|flag| flag.starts_with('1'))
        {
            values.insert("sslmode", b"require".to_vec().into());
        }
        Ok(Self { values })
    }

    pub(super) fn bytes(&self, key: &str) -> Option<&[u8]> {
        self.values.get(key).map(|value| value.as_slice()).filter(|value| !value.is_empty())
    }

    pub(super) fn text(&self, key: &str) -> Option<String> {
        self.bytes(key).map(|value| String::from_utf8_lossy(value).into_owned())
    }

    /// The file that the option names, or else the usual one under the home folder, if that exists.
    pub(super) fn file(&self, key: &str, usual: &str) -> Option<PathBuf> {
        let named = self.bytes(key).map(|path| std::ffi::OsString::from_vec(path.into()).into());
        named.or_else(|| files::in_home(usual))
    }

    /// A whole number above zero. libpq takes any other for "as usual".
    fn positive(&self, key: &str) -> Result<Option<u32>, String> {
        let number = self.text(key).map(|text| text.trim().parse::<i64>()).transpose();
        let number = number.map_err(|_| format!("the database's {key} must be a whole number"))?;
        Ok(number.filter(|number| *number > 0).map(|number| number.try_into().unwrap_or(u32::MAX)))
    }

    fn seconds(&self, key: &str) -> Result<Option<Duration>, String> {
        Ok(self.positive(key)?.map(|seconds| Duration::from_secs(seconds.into())))
    }

    fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(given) = self.text(key) else { return Ok(None) };
        choices.iter().find(|(name, _)| *name == given).map(|(_, choice)| Some(*choice)).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            format!("the database's {key} must be one of {}", names.join(", "))
        })
    }

    fn list<T: FromStr + Clone>(&self, key: &str, usual: T) -> Result<Vec<T>, String> {
        let item = |text: &str| if text.is_empty() { Ok(usual.clone()) } else { text.parse() };
        let items =
            self.text(key).iter().flat_map(|text| text.split(',')).map(item).collect::<Result<_, _>>();
        items.map_err(|_| format!("the database's {key} is not valid"))
    }

    pub(super) fn hosts(&self) -> Result<Vec<Host>, String> {
        let (names, addresses) = (self.list("host", String::new())?, self.list("hostaddr", String::new())?);
        let (ports, count) = (self.list("port", USUAL_PORT)?, names.len().max(addresses.len()).max(1));
        if ![0, count].contains(&names.len())
            || ![0, count].contains(&addresses.len())
            || ![0, 1, count].contains(&ports.len())
        {
            return Err("the numbers of hosts, addresses and ports do not match".into());
        }
        let host = |index: usize| {
            let [name, address] =
                [&names, &addresses].map(|all| all.get(index).filter(|text| !text.is_empty()));
            let dialled = address.or(name).map_or(USUAL_SOCKET_DIR, String::as_str);
            Ok(Host {
                is_local: dialled.starts_with(['/', '@'])
                    || dialled == "localhost"
                    || dialled.parse().is_ok_and(|address: IpAddr| address.to_canonical().is_loopback()),
                name: name.or(address).map_or(USUAL_SOCKET_DIR, String::as_str).into(),
                address: address
                    .map(|text| text.parse())
                    .transpose()
                    .map_err(|_| "hostaddr is no IP address")?,
                port: ports.get(index).or(ports.first()).copied().unwrap_or(USUAL_PORT),
            })
        };
        (0..count).map(host).collect()
    }

    pub(super) fn ssl_mode(&self, is_local: bool) -> Result<SslMode, String> {
        use SslMode::{Allow, Disable, Prefer, Require, VerifyFull};
        let modes = [
            ("disable", Disable),
            ("allow", Allow),
            ("prefer", Prefer),
            ("require", Require),
            ("verify-ca", Require),
            ("verify-full", VerifyFull),
        ];
        let mode = self.choice("sslmode", &modes)?.unwrap_or(if is_local { Prefer } else { VerifyFull });
        // A weaker mode would pass over these in silence.
        let asks_for_tls = self.bytes("sslrootcert").or(self.bytes("sslcrl")).is_some()
            || self.bytes("sslnegotiation") == Some(b"direct");
        Ok(if asks_for_tls && mode < Require { Require } else { mode })
    }

    pub(super) fn allows_tls12(&self) -> Result<bool, String> {
        let versions = [("TLSv1", true), ("TLSv1.1", true), ("TLSv1.2", true), ("TLSv1.3", false)];
        Ok(self.choice("ssl_min_protocol_version", &versions)?.unwrap_or(true))
    }

    pub(super) fn role(&self) -> Result<Role, String> {
        let roles = [
            ("any", Role::Any),
            ("read-write", Role::Primary),
            ("primary", Role::Primary),
            ("read-only", Role::Standby),
            ("standby", Role::Standby),
            ("prefer-standby", Role::PreferStandby),
        ];
        Ok(self.choice("target_session_attrs", &roles)?.unwrap_or(Role::Any))
    }

    pub(super) fn balances_load(&self) -> Result<bool, String> {
        Ok(self.choice("load_balance_hosts", &[("disable", false), ("random", true)])?.unwrap_or(false))
    }

    /// The settings that hold for every host.
    pub(super) fn common(&self) -> Result<tokio_postgres::Config, String> {
        if let Some((key, _)) = REFUSED.iter().find(|(key, _)| self.bytes(key).is_some()) {
            return Err(format!("the database option {key} is not supported; see docs/postgresql.md"));
        }
        self.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        let mut config = tokio_postgres::Config::new();
        config.application_name("cba-server");
        self.text("application_name").map(|name| config.application_name(name));
        self.text("options").map(|options| config.options(options));
        let bindings = [
            ("disable", ChannelBinding::Disable),
            ("prefer", ChannelBinding::Prefer),
            ("require", ChannelBinding::Require),
        ];
        self.choice("channel_binding", &bindings)?.map(|binding| config.channel_binding(binding));
        let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
        self.choice("sslnegotiation", &negotiations)?.map(|how| config.ssl_negotiation(how));
        self.seconds("connect_timeout")?.map(|limit| config.connect_timeout(limit));
        // These notice a database that vanished without closing the connection.
        config.keepalives(self.bytes("keepalives") != Some(b"0"));
        config.keepalives_idle(self.seconds("keepalives_idle")?.unwrap_or(Duration::from_secs(10)));
        config.keepalives_interval(self.seconds("keepalives_interval")?.unwrap_or(Duration::from_secs(5)));
        config.tcp_user_timeout(Duration::from_millis(
            self.positive("tcp_user_timeout")?.unwrap_or(20_000).into(),
        ));
        self.positive("keepalives_count")?
            .or(self.positive("keepalives_retries")?)
            .map(|count| config.keepalives_retries(count));
        Ok(config)
    }
}

#[test]
fn another_machine_is_verified_unless_a_mode_says_otherwise() {
    use SslMode::{Disable, Prefer, Require, VerifyFull};
    for (text, modes) in [
        ("host=127.0.0.2,::1,::ffff:127.0.0.1,localhost", &[Prefer; 4][..]),
        ("host=192.0.2.1,2001:db8::1,db.test,localhost.test,127.0.0.1.test", &[VerifyFull; 5]),
        ("postgres://localhost,db.test/d?sslmode=", &[Prefer, VerifyFull]),
        ("host=localhost,/run,db.test hostaddr=192.0.2.1,192.0.2.1,::1", &[VerifyFull, VerifyFull, Prefer]),
        ("host=localhost,db.test sslrootcert=root.crt", &[Require, VerifyFull]),
        ("host=db.test sslmode=disable", &[Disable]),
        ("host=db.test sslmode=prefer", &[Prefer]),
        ("host=db.test sslmode=prefer sslcrl=root.crl", &[Require]),
    ] {
        let options = Options { values: text.parse::<PostgresUrl>().unwrap().values };
        let found = options.hosts().unwrap().into_iter().map(|host| options.ssl_mode(host.is_local).unwrap());
        assert_eq!(Vec::from_iter(found), modes, "{text}");
    }
}
