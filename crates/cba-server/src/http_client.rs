//! Requests to an operator's URLs.

use std::{error::Error, fmt, net::IpAddr, str::FromStr, time::Duration};

use bytes::Bytes;
use http_body_util::Full;
use hyper::Uri;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::{ClientConfig, RootCertStore, pki_types::CertificateDer};

use crate::keys::{hash, tls_provider};

const MAX_URL_LEN: usize = 2048;
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) type HttpClient = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// Its path may be a secret, so only its host is shown.
#[derive(Clone)]
pub(crate) struct Url(Uri);

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let uri = Some(text.trim())
            .filter(|text| text.len() <= MAX_URL_LEN && text.is_ascii())
            .and_then(|text| text.parse().ok());
        let is_web = |uri: &Uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        };
        let uri = uri.filter(is_web).ok_or(
            "a URL starts with https:// or http://, and has up to 2,048 ASCII characters and no spaces",
        )?;
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        if authority.contains('@') {
            return Err(
                "a URL cannot hold a user or a password; a webhook has a signature instead, and the API a token",
            );
        }
        // The library would take the scheme's own port in place of one that is no number.
        let has_sound_port = uri.port_u16().is_some_and(|port| port > 0) || uri.host() == Some(authority);
        if has_sound_port { Ok(Self(uri)) } else { Err("a port is a number from 1 to 65535") }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let authority = self.0.authority().map_or("", |authority| authority.as_str());
        write!(out, "{}://{authority}", self.0.scheme_str().unwrap_or_default())
    }
}

impl Url {
    pub(crate) fn whole(&self) -> String {
        self.0.to_string()
    }

    /// Whether nobody on a network can read what goes there.
    pub(crate) fn is_private(&self) -> bool {
        self.0.scheme_str() == Some("https") || self.0.host().is_some_and(is_loopback)
    }

    pub(crate) fn id(&self) -> String {
        hex::encode(hash::<4>(self.0.to_string().as_bytes()))
    }
}

pub(crate) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

pub(crate) fn system_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// It follows no redirect, and uses no proxy.
pub(crate) fn new(trusted: Vec<CertificateDer<'static>>) -> Result<HttpClient, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted);
    let tls =
        ClientConfig::builder_with_provider(tls_provider().into()).with_safe_default_protocol_versions()?;
    let tls = tls.with_root_certificates(roots).with_no_client_auth();
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
    Ok(Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .build(connector))
}

pub(crate) fn root_cause(error: &dyn Error) -> String {
    std::iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error).to_string()
}

#[test]
fn a_url_is_checked_and_shows_only_its_host() {
    let shown = |text: &str| text.parse::<Url>().ok().map(|url| url.to_string());
    assert_eq!(shown(" https://[::1]:8/a/secret?b ").as_deref(), Some("https://[::1]:8"));
    assert_eq!(shown("HTTP://example").as_deref(), Some("http://example"));
    for wrong in
        ["example/a", "ftp://example", "http://", "http://a b", "http://u:p@example", "http://example:99999"]
    {
        assert_eq!(shown(wrong), None, "{wrong}");
    }
}
