//! The two ways to write a database for libpq: a URL, and `key=value` pairs.
//!
//! No error here repeats a value, which may be a password or part of one.

use std::{collections::BTreeMap, fmt, str::FromStr, sync::Arc};

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use zeroize::Zeroizing;

use super::{
    options::{Options, keyword},
    primary::Memory,
};

/// Values by keyword. A password need not be UTF-8.
pub(super) type Values = BTreeMap<&'static str, Zeroizing<Vec<u8>>>;

const FORMS: &str =
    "a database is postgres://USER:PASSWORD@HOST:PORT/NAME, or pairs such as 'host=HOST dbname=NAME'";

/// A checked URL or list of pairs. It may hold a password, so it is never printed.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct PostgresUrl {
    text: Zeroizing<String>,
    pub(super) values: Values,
    pub(super) memory: Arc<Memory>,
}

impl PostgresUrl {
    pub fn expose(&self) -> &str {
        &self.text
    }
}

impl PartialEq for PostgresUrl {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Debug for PostgresUrl {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("PostgresUrl(..)")
    }
}

impl TryFrom<String> for PostgresUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Zeroizing::new(text).parse()
    }
}

impl FromStr for PostgresUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"));
        let values = url.map_or_else(|| read_pairs(text), read_url)?;
        Options::check(&values)?;
        Ok(Self { text: text.to_owned().into(), values, memory: Arc::default() })
    }
}

/// A password that was not quoted or escaped runs on into what looks like further options.
fn known(key: &str, may_be_secret: bool) -> Result<&'static str, String> {
    keyword(key).ok_or_else(|| match may_be_secret {
        true => "the database has an unknown option; check them, and that the password is escaped or quoted"
            .into(),
        false => format!("the database has the unknown option `{}`", key.escape_debug()),
    })
}

fn decode(text: &str) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(percent_decode_str(text).collect())
}

fn split_port(address: &str) -> Option<(&str, &str)> {
    let (host, port) = match address.strip_prefix('[') {
        Some(rest) => rest.split_once("]:").or_else(|| Some((rest.strip_suffix(']')?, "")))?,
        None => address.split_once(':').unwrap_or((address, "")),
    };
    port.bytes().all(|byte| byte.is_ascii_digit()).then_some((host, port))
}

/// Whether what comes before the first `@` is a host, a name and options, and not a user and a password.
fn reaches_into_options(before: &str) -> bool {
    before.split_once('?').is_some_and(|(base, query)| {
        let hosts = base.split('/').next().unwrap_or_default();
        let key = query.split_once('=').map(|(key, _)| key);
        hosts.split(',').all(|host| split_port(host).is_some()) && key.and_then(keyword).is_some()
    })
}

fn read_url(url: &str) -> Result<Values, String> {
    let mut values = Values::new();
    let (login, rest) =
        url.split_once('@').filter(|(before, _)| !reaches_into_options(before)).unwrap_or(("", url));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (base, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (addresses, name) = base.split_once('/').unwrap_or((base, ""));
    if addresses.contains('@') || (name.contains('@') && name.contains('/')) {
        return Err("the database's URL has a second @; write the one in a name or password as %40".into());
    }
    values.extend([("user", decode(user)), ("password", decode(password)), ("dbname", decode(name))]);

    let hosts: Option<(Vec<_>, Vec<_>)> = addresses.split(',').map(split_port).collect();
    let (hosts, ports) = hosts.ok_or(FORMS)?;
    values.extend([("host", decode(&hosts.join(","))), ("port", decode(&ports.join(",")))]);
    let mut may_be_secret = query.contains('@');
    for option in query.split('&').filter(|option| !option.is_empty()) {
        let (key, value) = option.split_once('=').ok_or("an option in the database's URL lacks its =")?;
        if (key, value) == ("ssl", "true") {
            values.insert("sslmode", decode("require"));
            continue;
        }
        let key = known(&String::from_utf8_lossy(&decode(key)), may_be_secret)?;
        may_be_secret |= key == "password";
        // libpq drops the earlier hosts, of which one may be the primary.
        if values
            .insert(key, decode(value))
            .is_some_and(|earlier| key.starts_with("host") && !earlier.is_empty())
        {
            return Err(format!("the database's URL gives {key} twice; list the hosts once, with commas"));
        }
    }
    values.retain(|_, value| !value.is_empty());
    Ok(values)
}

fn read_pairs(text: &str) -> Result<Values, String> {
    let (mut values, mut rest) = (Values::new(), text.trim_ascii_start());
    while values.is_empty() || !rest.is_empty() {
        let (key, after) = rest.split_once('=').ok_or(FORMS)?;
        let key = key.trim_ascii_end();
        if !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(FORMS.into());
        }
        let key = known(key, values.contains_key("password"))?;
        let after = after.trim_ascii_start();
        let quoted = after.strip_prefix('\'');
        let (mut characters, mut value) = (quoted.unwrap_or(after).chars(), Zeroizing::new(String::new()));
        loop {
            match (characters.next(), quoted.is_some()) {
                (Some('\\'), _) => value.extend(characters.next()),
                (None, true) => return Err("a quoted value of the database lacks its closing '".into()),
                (Some('\''), true) | (None, false) => break,
                (Some(space), false) if space.is_ascii_whitespace() => break,
                (Some(character), _) => value.push(character),
            }
        }
        values.insert(key, value.as_bytes().to_vec().into());
        rest = characters.as_str().trim_ascii_start();
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> String {
        let url: PostgresUrl = text.parse().unwrap_or_else(|error| panic!("{text}: {error}"));
        let pairs = url.values.iter().map(|(key, value)| format!("{key}={}", value.escape_ascii()));
        pairs.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn both_forms_are_read_as_libpq_reads_them() {
        for (text, values) in [
            ("postgres://", ""),
            ("postgresql://u:p%40%ff@h:1/d%20b", r"dbname=d b host=h password=p@\xff port=1 user=u"),
            ("postgres://%2Frun%2Fpg/d", "dbname=d host=/run/pg"),
            ("postgres://u@:5433/d?host=/run/pg", "dbname=d host=/run/pg port=5433 user=u"),
            ("postgres://a:1,[::1],[::2]:3", "host=a,::1,::2 port=1,,3"),
            ("postgres://h:1/d?port=2&user=me@site", "dbname=d host=h port=2 user=me@site"),
            (r" host = h password='a \' b'dbname=c\ d ", r"dbname=c d host=h password=a \' b"),
        ] {
            assert_eq!(read(text), values);
        }
    }

    #[test]
    fn a_password_may_hold_the_delimiters_of_a_url() {
        assert_eq!(read("postgres://u:a/b?c=d%@h/d"), "dbname=d host=h password=a/b?c=d% user=u");
    }

    #[test]
    fn no_host_is_dropped_in_silence() {
        for text in
            ["postgres://a?host=b", "postgres://?host=a&host=b", "postgres://?hostaddr=::1&hostaddr=::2"]
        {
            assert!(text.parse::<PostgresUrl>().unwrap_err().contains("twice"), "{text}");
        }
    }

    #[test]
    fn no_error_shows_a_part_of_a_password() {
        for text in [
            "postgres://u:hunter2/d",
            "postgres://u:x@hunter2@h/d",
            "postgres://u:x@hunter2/y@h/d",
            "postgres://u:x@y?hunter2=z@h/d",
            "postgres://h?password=x&hunter2=y",
            "postgres://h?password=x&hunter2",
            "postgress://u:hunter2@h/d?sslmode=require",
            "password=x hunter2",
            "password=x hunter2=y",
            "password='hunter2",
            "port= password=hunter2",
            "sslmode= password=hunter2",
            "host= password=hunter2",
            "user= password=hunter2",
            "host=h\u{a0}password=hunter2",
            "host=h;Password=hunter2",
            "postgres://h/d&password=hunter2",
            "",
        ] {
            let error = text.parse::<PostgresUrl>().unwrap_err();
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
