//! Who a request is from.

use base64ct::{Base64, Encoding};
use cba_policy::{Role, Token};
use cba_store::{Access, clock};
use hyper::{
    StatusCode,
    header::{AUTHORIZATION, HOST, HeaderName},
    http::uri::Authority,
};

use super::{response::Failure, site::Call};
use crate::{
    http_client::is_loopback,
    keys::{TOKEN_PREFIX, hash},
};

/// Someone who has shown a token of the API.
pub(super) struct Holder {
    pub(super) token: Token,
    /// A browser adds the token to another site's form too, but that site cannot know this.
    pub(super) form_key: String,
}

fn unauthorised(message: &str) -> Failure {
    Failure::new(StatusCode::UNAUTHORIZED, message)
}

impl Call<'_> {
    fn header(&self, name: HeaderName) -> Option<&str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    /// Whether it comes as a bearer token, and the secret.
    fn shown(self) -> Option<(bool, Vec<u8>)> {
        let (scheme, value) = self.header(AUTHORIZATION)?.split_once(' ')?;
        match scheme.to_ascii_lowercase().as_str() {
            "bearer" => Some((true, value.trim().into())),
            "basic" => Some((
                false,
                Base64::decode_vec(value.trim())
                    .ok()?
                    .splitn(2, |&byte| byte == b':')
                    .nth(1)?
                    .trim_ascii()
                    .into(),
            )),
            _ => None,
        }
    }

    pub(super) async fn holder(self) -> Result<Holder, Failure> {
        let secret = self
            .shown()
            .map(|(_, secret)| secret)
            .filter(|secret| secret.starts_with(TOKEN_PREFIX.as_bytes()));
        let secret = secret.ok_or_else(|| {
            unauthorised("give a token of `cba-server token add`: as a Bearer token, or in a browser as the password, with any user name")
        })?;
        let digest = hash(&secret);
        let token =
            self.site.replica.store.run(Access::Read, None, move |tables| tables.token(&digest)).await?;
        let token = token.filter(|token| clock::now() < token.expires);
        let token = token.ok_or_else(|| {
            unauthorised("this token is unknown, withdrawn or expired; ask the operator for a new one")
        })?;
        Ok(Holder { token, form_key: hex::encode(hash::<32>(&[b"CBA form ", &secret[..]].concat())) })
    }

    /// No browser sends such a token by itself.
    pub(super) async fn bearer(self) -> Result<Token, Failure> {
        match self.shown() {
            Some((false, _)) => Err(unauthorised(
                "the API changes nothing for a password; send the token as `Authorization: Bearer TOKEN`",
            )),
            _ => Ok(self.holder().await?.token),
        }
    }

    /// Whoever may look. One with the `page_token`, or on loopback where there is none, is a viewer without a name.
    pub(super) async fn reader(self) -> Result<Token, Failure> {
        let secret = self.shown().map(|(_, secret)| secret).unwrap_or_default();
        let nameless =
            Token { name: String::new(), role: Role::Viewer, scope: Vec::new(), expires: u64::MAX };
        match self.site.replica.config.page_token {
            Some(token) if token.is(&secret) => Ok(nameless),
            None if self.site.is_on_loopback() && !secret.starts_with(TOKEN_PREFIX.as_bytes()) => {
                // A web page that has pointed its own name at loopback does not name that.
                let problem = "open this page as localhost or by its loopback address; behind a proxy, set page_token in server.toml";
                self.header(HOST)
                    .filter(|host| names_loopback(host))
                    .map(|_| nameless)
                    .ok_or_else(|| Failure::new(StatusCode::FORBIDDEN, problem))
            }
            _ => Ok(self.holder().await?.token),
        }
    }
}

/// Any port will do, as through an SSH tunnel.
fn names_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| is_loopback(authority.host()))
}

#[test]
fn only_loopbacks_own_names_pass() {
    let own = ["localhost", "LOCALHOST:8000", "127.0.0.1:9743", "127.9.9.9", "[::1]:1"];
    let others = ["", "localhost.example", "127.0.0.1.example:9743", "localhost@example", "0.0.0.0", "[::]"];
    assert_eq!((own.map(names_loopback), others.map(names_loopback)), ([true; 5], [false; 6]));
}
