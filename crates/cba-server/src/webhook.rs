//! Signed messages to an operator's URL, as Standard Webhooks specifies.

use std::{
    sync::OnceLock,
    time::{Duration, UNIX_EPOCH},
};

use base64ct::{Base64, Encoding};
use cba_policy::Sealed;
use cba_store::{StoredWebhook, clock};
use hyper::{Request, StatusCode, header};
use ring::hmac;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::{
    http_client::{self, HttpClient, Url, root_cause},
    keys::{KeyError, Sealer, random},
};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_mins(5);
const LONGEST_ASKED_PAUSE: Duration = Duration::from_hours(1);

#[derive(Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub(crate) struct Webhook {
    pub(crate) url: String,
    secret: [u8; 32],
    /// It signs too while the receiver learns the new one.
    #[serde(skip)]
    former_secret: Option<[u8; 32]>,
}

impl Webhook {
    pub(crate) fn generate(url: &Url) -> Result<Self, KeyError> {
        Ok(Self { url: url.whole(), secret: random()?, former_secret: None })
    }

    pub(crate) fn seal(&self, id: &str, sealer: &Sealer) -> Result<Sealed, KeyError> {
        sealer.seal(self, id.as_bytes())
    }

    /// There is none if it is damaged, given that the sealer is the fleet's.
    pub(crate) fn open(stored: &StoredWebhook, sealer: &Sealer) -> Option<Self> {
        let open = |sealed| sealer.open::<Self>(sealed, stored.id.as_bytes()).ok();
        let (mut webhook, former) = (open(stored.sealed.as_ref()?)?, stored.former.as_ref());
        webhook.former_secret = former
            .filter(|(_, until)| clock::now() < *until)
            .and_then(|(sealed, _)| Some(open(sealed)?.secret));
        Some(webhook)
    }

    /// As receivers' libraries take it.
    pub(crate) fn secret(&self) -> String {
        format!("whsec_{}", Base64::encode_string(&self.secret))
    }

    fn signature(&self, id: &str, timestamp: u64, body: &str) -> String {
        let sign = |secret: &[u8; 32]| {
            let tag = hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, secret),
                format!("{id}.{timestamp}.{body}").as_bytes(),
            );
            format!("v1,{}", Base64::encode_string(tag.as_ref()))
        };
        Vec::from_iter([&self.secret].into_iter().chain(&self.former_secret).map(sign)).join(" ")
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Untaken {
    #[error(
        "the receiver answered {0}, and only a 2xx status takes a message; see its log, and check the URL and the secret"
    )]
    Status(StatusCode, Option<Duration>),
    #[error(
        "the receiver answered 410 Gone, so the webhook is paused; remove it, or run `cba-server webhook resume`"
    )]
    Gone,
    #[error("the receiver did not answer within {} s; check that it runs and can be reached", TIMEOUT.as_secs())]
    Timeout,
    #[error(
        "the receiver cannot be reached ({0}); check that it runs, and that this machine trusts its certificate"
    )]
    Unreachable(String),
}

impl Untaken {
    /// The time until the next try, after so many earlier ones. It doubles, unless the receiver asks for more. Chance
    /// adds up to half, so that a fleet's alerts do not all return at once.
    pub(crate) fn pause(&self, earlier_tries: u64, chance: u8) -> Duration {
        let own = Duration::from_secs(1 << earlier_tries.min(16)).min(LONGEST_PAUSE);
        let jitter = own * chance.into() / (2 * u32::from(u8::MAX));
        match self {
            Self::Status(_, Some(asked)) => own.max(LONGEST_ASKED_PAUSE.min(*asked)) + jitter,
            _ => own + jitter,
        }
    }
}

fn asked_pause(retry_after: &str, now: u64) -> Option<Duration> {
    let until_date = || {
        httpdate::parse_http_date(retry_after)
            .ok()?
            .duration_since(UNIX_EPOCH + Duration::from_secs(now))
            .ok()
    };
    retry_after.parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// It loads the system's root certificates when it is first used.
#[derive(Default)]
pub(crate) struct Sender(OnceLock<Result<HttpClient, rustls::Error>>);

impl Sender {
    /// `id` is the same in every try of one message.
    pub(crate) async fn send(&self, webhook: &Webhook, id: &str, body: &str) -> Result<(), Untaken> {
        let (client, now) =
            (self.0.get_or_init(|| http_client::new(http_client::system_roots())).as_ref(), clock::now());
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
        let response = response.map_err(|error| Untaken::Unreachable(root_cause(&error)))?;
        let asked = response
            .headers()
            .get(header::RETRY_AFTER)
            .and_then(|value| asked_pause(value.to_str().ok()?, clock::now()));
        match response.status() {
            status if status.is_success() => Ok(()),
            StatusCode::GONE => Err(Untaken::Gone),
            status => Err(Untaken::Status(status, asked)),
        }
    }
}

#[test]
fn the_pause_doubles_up_to_five_minutes_with_jitter_and_is_never_less_than_the_receiver_asks() {
    let pauses = |chance| [0, 1, 8, 9, u64::MAX].map(|tries| Untaken::Timeout.pause(tries, chance).as_secs());
    assert_eq!([pauses(0), pauses(u8::MAX)], [[1, 2, 256, 300, 300], [1, 3, 384, 450, 450]]);
    let asking = |seconds| Untaken::Status(StatusCode::TOO_MANY_REQUESTS, Some(Duration::from_secs(seconds)));
    assert_eq!([0, 600, u64::MAX].map(|seconds| asking(seconds).pause(1, 0).as_secs()), [2, 600, 3600]);
}

#[test]
fn retry_after_is_seconds_or_a_date() {
    let asked = |text| asked_pause(text, 784_111_777).map(|pause| pause.as_secs());
    let texts = ["120", "Sun, 06 Nov 1994 08:51:37 GMT", "Sun, 06 Nov 1994 08:00:00 GMT", "soon"];
    assert_eq!(texts.map(asked), [Some(120), Some(120), None, None]);
}
