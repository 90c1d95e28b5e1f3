//! `server.toml`: the settings of one replica.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, SocketAddr},
    num::{NonZeroU16, NonZeroU32},
    path::{Path, PathBuf},
    time::Duration,
};

use cba_policy::{Label, Limit, Rules};
use cba_store::PostgresUrl;
use serde::{Deserialize, Deserializer, de};

use crate::{
    duration,
    error::{Error, Result},
    keys::hash,
    toml_file::{self, TomlFile},
};

/// The version of the server directory's layout.
const VERSION: u32 = 1;
pub(crate) const MAX_LEN: usize = 64 * 1024;

const DEFAULTS: &str = r#"
# The defaults follow. `serve` reads this file when it starts.

# The fleet's page, metrics and health checks: an address, "off", or "auto" for 127.0.0.1:9743 or else any
# free port. Beyond loopback it speaks TLS, and the page needs a token: see `cba-server token add`.
#metrics = "auto"
# The keys of up to four labels, by which the metrics count devices.
#metric_labels = []
# "text" or "json"; and "error", "warn", "info" or "debug".
#log_format = "text"
#log_level = "info"

# Of the certificates that devices show to this server, and of those that `cba watch --certificate` gets.
#certificate_lifetime = "7d"
#place_certificate_lifetime = "1h"
# Of the SPIFFE IDs in the latter.
#trust_domain = "cba"

# A device is silent after this long without a heartbeat, and unconfirmed after this long without a match.
#silent_after = "20m"
#unconfirmed_after = "1h"

# A device with this many failed proofs within the window must wait.
#max_failures = 10
#failure_window = "15m"
# The heartbeats that a device may send in an hour. They never count as failed proofs.
#max_heartbeats = 360

# How long to keep the audit log, and verdicts (at least 2d).
#audit_retention = "365d"
#verdict_retention = "30d"

# The time for a handshake and the first request, between requests, and for a round beyond its length.
#handshake_timeout = "60s"
#idle_timeout = "60s"
#round_grace = "60s"
# A proof that takes this much longer than three times its recording is marked deferred.
#live_grace = "60s"

# Connections of devices, and those that have not yet shown a device's key.
#max_connections = 4096
#max_strangers = 1024
# With this many exchanges under way, or rounds waiting for the matcher, devices are told to come back.
#max_exchanges = 1024
#max_backlog = 256

# For templates, and as much again for replay histories.
#cache_mib = 256
# To the database; it opens three if this is less.
#database_connections = 8
"#;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    version: u32,
    pub(crate) listen: SocketAddr,
    /// SQLite if there is none.
    pub(crate) database: Option<PostgresUrl>,
    pub(crate) metrics: MetricsAddress,
    pub(crate) metrics_certificate: Option<PathBuf>,
    pub(crate) metrics_key: Option<PathBuf>,
    #[serde(deserialize_with = "label_keys")]
    pub(crate) metric_labels: Vec<String>,
    pub(crate) page_token: Option<PageToken>,
    #[serde(deserialize_with = "trust_domain")]
    pub(crate) trust_domain: String,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: LogLevel,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) certificate_lifetime: Duration,
    #[serde(deserialize_with = "short_lifetime")]
    pub(crate) place_certificate_lifetime: Duration,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) silent_after: Duration,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) unconfirmed_after: Duration,
    pub(crate) max_failures: NonZeroU16,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) failure_window: Duration,
    pub(crate) max_heartbeats: NonZeroU32,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) audit_retention: Duration,
    #[serde(deserialize_with = "beyond_the_queue")]
    pub(crate) verdict_retention: Duration,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) handshake_timeout: Duration,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) idle_timeout: Duration,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) round_grace: Duration,
    #[serde(deserialize_with = "lifetime")]
    pub(crate) live_grace: Duration,
    pub(crate) max_connections: NonZeroU32,
    pub(crate) max_strangers: NonZeroU32,
    pub(crate) max_exchanges: NonZeroU32,
    pub(crate) max_backlog: NonZeroU32,
    pub(crate) cache_mib: u32,
    pub(crate) database_connections: NonZeroU16,
}

impl Default for Config {
    fn default() -> Self {
        let days = |count: u64| Duration::from_hours(24 * count);
        let count = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        let small_count = |count| NonZeroU16::new(count).unwrap_or(NonZeroU16::MIN);
        Self {
            version: VERSION,
            listen: (Ipv4Addr::LOCALHOST, 7443).into(),
            database: None,
            metrics: MetricsAddress::Auto,
            metrics_certificate: None,
            metrics_key: None,
            metric_labels: Vec::new(),
            page_token: None,
            trust_domain: "cba".into(),
            log_format: LogFormat::Text,
            log_level: LogLevel::Info,
            certificate_lifetime: days(7),
            place_certificate_lifetime: Duration::from_hours(1),
            silent_after: Duration::from_mins(20),
            unconfirmed_after: Duration::from_hours(1),
            max_failures: small_count(10),
            failure_window: Duration::from_mins(15),
            max_heartbeats: count(360),
            audit_retention: days(365),
            verdict_retention: days(30),
            handshake_timeout: Duration::from_mins(1),
            idle_timeout: Duration::from_mins(1),
            round_grace: Duration::from_mins(1),
            live_grace: Duration::from_mins(1),
            max_connections: count(4096),
            max_strangers: count(1024),
            max_exchanges: count(1024),
            max_backlog: count(256),
            cache_mib: 256,
            database_connections: small_count(8),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum MetricsAddress {
    Auto,
    Off,
    At(SocketAddr),
}

impl TryFrom<String> for MetricsAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.as_str() {
            "auto" => Ok(Self::Auto),
            "off" => Ok(Self::Off),
            _ => text.parse().map(Self::At).map_err(|_| r#"expected "auto", "off" or IP:PORT"#),
        }
    }
}

/// Only its hash is kept, so the time that a comparison takes gives nothing away.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PageToken([u8; 32]);

impl PageToken {
    pub(crate) fn is(self, shown: &[u8]) -> bool {
        self.0 == hash(shown)
    }
}

impl TryFrom<String> for PageToken {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_sound = (16..=1024).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
        is_sound
            .then(|| Self(hash(text.as_bytes())))
            .ok_or("a token is 16 to 1,024 ASCII characters without spaces; `openssl rand -hex 16` makes one")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

fn lifetime<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    duration::parse_lifetime(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn short_lifetime<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Some(lifetime(deserializer)?)
        .filter(|span| *span <= Duration::from_hours(7 * 24))
        .ok_or_else(|| de::Error::custom("the most is 7d, since nothing takes a place certificate back"))
}

fn beyond_the_queue<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Some(lifetime(deserializer)?)
        .filter(|span| *span >= Duration::from_hours(48))
        .ok_or_else(|| de::Error::custom("the least is 2d, to outlast the devices' queues"))
}

fn label_keys<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    let keys = Some(BTreeSet::<String>::deserialize(deserializer)?).filter(|keys| keys.len() <= 4);
    let keys = keys.ok_or_else(|| de::Error::custom("give at most four keys"))?;
    keys.iter().map(|key| Label::parse_key(key).map_err(de::Error::custom)).collect()
}

fn trust_domain<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let is_sound = |text: &String| {
        (1..=255).contains(&text.len())
            && text.chars().all(|sign| matches!(sign, 'a'..='z' | '0'..='9' | '.' | '-' | '_'))
    };
    Some(String::deserialize(deserializer)?).filter(is_sound).ok_or_else(|| {
        de::Error::custom("a trust domain is up to 255 of a to z, digits, ., - and _, such as shops.example")
    })
}

impl Config {
    pub(crate) fn rules(&self) -> Rules {
        Rules {
            failures: Limit {
                most: self.max_failures.get().into(),
                window_seconds: self.failure_window.as_secs(),
            },
            heartbeats_an_hour: self.max_heartbeats.get() as usize,
            silent_after: self.silent_after,
            unconfirmed_after: self.unconfirmed_after,
            live_grace: self.live_grace,
            place_certificate_lifetime: self.place_certificate_lifetime,
        }
    }

    /// The file's settings, and over them the environment's.
    pub(crate) fn read(text: &str, path: &Path) -> Result<Self> {
        let lossy = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        Self::parse(text, path, std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value))))
    }

    fn parse(text: &str, path: &Path, variables: impl IntoIterator<Item = (String, String)>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: Option<toml::Spanned<u32>>,
        }
        let file = TomlFile { text, path };
        if let Some(version) =
            file.parse::<Versioned>()?.version.filter(|version| *version.get_ref() > VERSION)
        {
            let problem = format!(
                "the directory has version {version}, and this release reads version {VERSION}; upgrade"
            );
            return Err(file.error_at(version.span().start, problem));
        }
        let (mut config, mut table) = (file.parse()?, file.parse::<toml::Table>()?);
        for (name, value) in variables {
            let Some(key) = setting_of(&name) else { continue };
            // A variable has no type, so a number or a list is taken as TOML writes it.
            let typed = value
                .parse()
                .ok()
                .filter(|value| matches!(value, toml::Value::Integer(_) | toml::Value::Array(_)));
            let mut with = |value| {
                table.insert(key.clone(), value);
                table.clone().try_into::<Self>()
            };
            config = match (with(value.into()), typed) {
                (Err(_), Some(typed)) => with(typed),
                (read, _) => read,
            }
            .map_err(|error| Error::Variable(name, toml_file::message(&error).into()))?;
        }
        Ok(config)
    }
}

/// The key that a variable sets. The commands have some of their own, and Kubernetes describes each service in more.
fn setting_of(variable: &str) -> Option<String> {
    const OF_COMMANDS: [&str; 7] = ["DIR", "URL", "TOKEN", "TOKEN_FILE", "CA", "OPERATOR_KEY", "SEALING_KEY"];
    let key = variable.strip_prefix("CBA_SERVER_").filter(|key| !OF_COMMANDS.contains(key))?;
    (!key.split('_').any(|word| ["SERVICE", "PORT"].contains(&word))).then(|| key.to_ascii_lowercase())
}

/// The file that `init` writes.
pub(crate) fn initial_text(listen: SocketAddr) -> String {
    format!("version = {VERSION}\nlisten = \"{listen}\"\n{DEFAULTS}")
}

/// The same text with another database, comments and all.
pub(crate) fn with_database(text: &str, database: Option<&PostgresUrl>) -> String {
    #[derive(Deserialize)]
    struct Located {
        database: Option<toml::Spanned<String>>,
    }
    let mut text = text.to_owned();
    if let Ok(Located { database: Some(old) }) = toml::from_str(&text) {
        let start = text[..old.span().start].rfind('\n').map_or(0, |end| end + 1);
        let end = text[old.span().end..].find('\n').map_or(text.len(), |end| old.span().end + end + 1);
        text.replace_range(start..end, "");
    }
    match database {
        // A JSON string is also a TOML string.
        Some(url) => format!("database = {}\n{text}", serde_json::Value::from(url.expose())),
        None => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Config, String> {
        Config::parse(text, Path::new("server.toml"), []).map_err(|error| error.to_string())
    }

    #[test]
    fn the_commented_values_are_the_defaults() {
        let text = initial_text(Config::default().listen);
        let uncommented = text.replace("\n# ", "\n## ").replace("\n#", "\n");
        assert!(uncommented.contains("\nmax_failures = "));
        assert_eq!(parse(&uncommented), Ok(Config::default()));
    }

    #[test]
    fn errors_name_the_line_and_the_cause() {
        for (line, cause) in [
            ("max_failure = 3", "unknown field `max_failure`"),
            ("max_failures = 0", "nonzero"),
            ("max_failures = \"ten\"", "invalid type"),
            ("idle_timeout = \"5\"", "such as 30s"),
            ("idle_timeout = \"0s\"", "the least is 1s"),
            ("verdict_retention = \"1h\"", "the least is 2d"),
            ("place_certificate_lifetime = \"8d\"", "the most is 7d"),
            ("page_token = \"hunter2\"", "16 to 1,024"),
            ("metrics = \"localhost\"", "IP:PORT"),
            ("listen = 127.0.0.1:1", ""),
            ("max_failures\u{a0}=\u{a0}12", r"the line holds '\u{a0}'"),
            ("log_level = \"info\u{200b}\"", r"the line holds '\u{200b}'"),
            ("log_level = \u{201c}info\u{201d}", "the line holds '\u{201c}'"),
            ("version = 2\nnew_key = 1", "version 2"),
        ] {
            let error = parse(&format!("# é\n\n{line}\n")).unwrap_err();
            assert!(error.starts_with("server.toml, line 3: ") && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn the_environment_goes_over_the_file() {
        let with = |variables: &[(&str, &str)]| {
            let named = variables.iter().map(|(key, value)| (format!("CBA_SERVER_{key}"), value.to_string()));
            Config::parse("max_failures = 3\nlog_level = 'warn'", Path::new("server.toml"), named)
                .map_err(|error| error.to_string())
        };
        let given = [
            ("MAX_FAILURES", "5"),
            ("SILENT_AFTER", "1h"),
            ("METRIC_LABELS", "['shop']"),
            ("PAGE_TOKEN", "7777777777777777"),
        ];
        let others = [("DIR", "/x"), ("PORT", "tcp://x"), ("API_SERVICE_HOST", "x")];
        let file = "max_failures = 5\nlog_level = 'warn'\nsilent_after = '1h'\nmetric_labels = ['shop']\npage_token = '7777777777777777'";
        assert_eq!(with(&[&given[..], &others].concat()), parse(file));
        assert!(
            with(&[("MAX_FAILURE", "5")]).unwrap_err().starts_with("CBA_SERVER_MAX_FAILURE: unknown field")
        );
        assert!(
            !with(&[("DATABASE", "postgres://u:hunter2@h/d?sslmode=perhaps")])
                .unwrap_err()
                .contains("hunter2")
        );
    }

    #[test]
    fn errors_do_not_show_a_password() {
        let error = parse("database = \"postgres://u:hunter2@h/d?sslmode=perhaps\"").unwrap_err();
        assert!(error.contains("sslmode") && !error.contains("hunter2"), "{error}");
        for line in [
            "database = \"postgres://u:hunter2€@h/d?sslmode=perhaps\"",
            "database\u{a0}= \"postgres://u:hunter2@h/d\"",
            "database = \u{201c}postgres://u:hunter2@h/d\u{201d}",
            "database = postgres://u:hunter2@h/d",
            "page_token = 7777777777777777",
            "page_token = 77777777777777777777777777777777",
        ] {
            let error = parse(line).unwrap_err();
            assert!(!["hunter2", "€", "777"].iter().any(|secret| error.contains(secret)), "{error}");
        }
    }

    #[test]
    fn the_database_is_replaced_and_the_rest_kept() {
        let url: PostgresUrl = "postgres://u:a\"b\\c@localhost/d".parse().unwrap();
        let rest = "# mine\nmax_failures = 3\n";
        let text = with_database(&format!("{rest}'database' = 'postgres://old/d' # gone"), Some(&url));
        assert_eq!(parse(&text).unwrap().database, Some(url));
        assert_eq!(with_database(&text, None), rest);
    }
}
