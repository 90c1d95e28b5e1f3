//! Signed messages to an operator's URL, as Standard Webhooks specifies.

use std::{error::Error as _, fmt, str::FromStr, sync::OnceLock, time::Duration};

use base64ct::{Base64, Encoding};
use bytes::Bytes;
use cba_policy::Sealed;
use cba_store::{StoredWebhook, clock};
use http_body_util::Full;
use hyper::{Request, StatusCode, Uri, header};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use ring::hmac;
use rustls::{ClientConfig, RootCertStore};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::keys::{KeyError, Sealer, hash, random, tls_provider};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(15);
const MAX_URL_LEN: usize = 2048;
const LONGEST_PAUSE: Duration = Duration::from_mins(5);
const LONGEST_ASKED_PAUSE: Duration = Duration::from_hours(1);

type HttpClient = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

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
                "a URL cannot hold a user or a password; the receiver checks each message's signature instead",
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
    pub(crate) fn id(&self) -> String {
        hex::encode(hash::<4>(self.0.to_string().as_bytes()))
    }
}

#[derive(Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub(crate) struct Webhook {
    pub(crate) url: String,
    secret: [u8; 32],
}

impl Webhook {
    pub(crate) fn generate(url: &Url) -> Result<Self, KeyError> {
        Ok(Self { url: url.0.to_string(), secret: random()? })
    }

    pub(crate) fn seal(&self, id: &str, sealer: &Sealer) -> Result<Sealed, KeyError> {
        sealer.seal(self, id.as_bytes())
    }

    /// There is none if it is damaged, given that the sealer is the fleet's.
    pub(crate) fn open(stored: &StoredWebhook, sealer: &Sealer) -> Option<Self> {
        sealer.open(stored.sealed.as_ref()?, stored.id.as_bytes()).ok()
    }

    /// As receivers' libraries take it.
    pub(crate) fn secret(&self) -> String {
        format!("whsec_{}", Base64::encode_string(&self.secret))
    }

    fn signature(&self, id: &str, timestamp: u64, body: &str) -> String {
        let tag = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &self.secret),
            format!("{id}.{timestamp}.{body}").as_bytes(),
        );
        format!("v1,{}", Base64::encode_string(tag.as_ref()))
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Untaken {
    #[error(
        "the receiver answered {0}, and only a 2xx status takes a message; see its log, and check the URL and the secret"
    )]
    Status(StatusCode, Option<Duration>),
    #[error("the receiver did not answer within {} s; check that it runs and can be reached", TIMEOUT.as_secs())]
    Timeout,
    #[error(
        "the receiver cannot be reached ({0}); check that it runs, and that this machine trusts its certificate"
    )]
    Unreachable(String),
}

impl Untaken {
    /// The time until the next try, after so many earlier ones. It doubles, unless the receiver asks for more.
    pub(crate) fn pause(&self, earlier_tries: u64) -> Duration {
        let own = Duration::from_secs(1 << earlier_tries.min(16)).min(LONGEST_PAUSE);
        match self {
            Self::Status(_, Some(asked)) => own.max(LONGEST_ASKED_PAUSE.min(*asked)),
            _ => own,
        }
    }
}

/// It loads the system's root certificates when it is first used, and follows no redirect.
#[derive(Default)]
pub(crate) struct Sender(OnceLock<Result<HttpClient, rustls::Error>>);

impl Sender {
    /// `id` is the same in every try of one message.
    pub(crate) async fn send(&self, webhook: &Webhook, id: &str, body: &str) -> Result<(), Untaken> {
        let (client, now) = (self.0.get_or_init(client).as_ref(), clock::now());
        let client = client.map_err(|error| Untaken::Unreachable(error.to_string()))?;
        let request = Request::post(&webhook.url)
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::USER_AGENT, concat!("cba-server/", env!("CARGO_PKG_VERSION")))
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", webhook.signature(id, now, body))
            .body(body.to_owned().into())
            .map_err(|error| Untaken::Unreachable(error.to_string()))?;
        let response =
            tokio::time::timeout(TIMEOUT, client.request(request)).await.map_err(|_| Untaken::Timeout)?;
        let response = response.map_err(|error| {
            let root_cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
            Untaken::Unreachable(root_cause.map_or_else(|| error.to_string(), ToString::to_string))
        })?;
        let asked =
            response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        match response.status() {
            status if status.is_success() => Ok(()),
            status => Err(Untaken::Status(status, asked.map(Duration::from_secs))),
        }
    }
}

fn client() -> Result<HttpClient, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let tls =
        ClientConfig::builder_with_provider(tls_provider().into()).with_safe_default_protocol_versions()?;
    let tls = tls.with_root_certificates(roots).with_no_client_auth();
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
    Ok(Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(TIMEOUT)
        .build(connector))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_checked_and_shows_only_its_host() {
        let shown = |text: &str| text.parse::<Url>().ok().map(|url| url.to_string());
        assert_eq!(shown(" https://[::1]:8/a/secret?b ").as_deref(), Some("https://[::1]:8"));
        assert_eq!(shown("HTTP://example").as_deref(), Some("http://example"));
        for wrong in [
            "example/a",
            "ftp://example",
            "http://",
            "http://a b",
            "http://u:p@example",
            "http://example:99999",
        ] {
            assert_eq!(shown(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn the_pause_doubles_up_to_five_minutes_unless_the_receiver_asks_for_more() {
        assert_eq!(
            [0, 1, 8, 9, u64::MAX].map(|tries| Untaken::Timeout.pause(tries).as_secs()),
            [1, 2, 256, 300, 300]
        );
        let asking =
            |seconds| Untaken::Status(StatusCode::TOO_MANY_REQUESTS, Some(Duration::from_secs(seconds)));
        assert_eq!([0, 600, u64::MAX].map(|seconds| asking(seconds).pause(1).as_secs()), [2, 600, 3600]);
    }
}
