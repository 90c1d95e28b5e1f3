//! Who may see the fleet's page and its JSON.

use std::net::IpAddr;

use base64ct::{Base64, Encoding};
use hyper::{
    HeaderMap,
    header::{AUTHORIZATION, HOST},
    http::uri::Authority,
};

use crate::config::PageToken;

#[derive(Clone, Copy)]
pub(super) enum Access {
    /// Whoever shows this.
    Token(PageToken),
    /// Whoever reaches loopback and names it. A web page that has pointed its own name there does not.
    Loopback,
    Nobody,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Denial {
    #[error("give the page_token of server.toml: as the password, with any user name, or as a Bearer token")]
    Token,
    #[error(
        "open this page as localhost or by its loopback address; behind a proxy, set page_token in server.toml"
    )]
    Host,
    #[error(
        "this port is not on loopback, so the page needs a token; set page_token in server.toml and restart"
    )]
    Unconfigured,
}

impl Access {
    pub(super) fn new(token: Option<PageToken>, listening_on: IpAddr) -> Self {
        let is_local = listening_on.to_canonical().is_loopback();
        token.map_or(if is_local { Self::Loopback } else { Self::Nobody }, Self::Token)
    }

    pub(super) fn check(self, headers: &HeaderMap) -> Result<(), Denial> {
        let header = |name| headers.get(name)?.to_str().ok();
        match self {
            Self::Token(token)
                if header(AUTHORIZATION).and_then(shown_token).is_some_and(|shown| token.is(&shown)) =>
            {
                Ok(())
            }
            Self::Token(_) => Err(Denial::Token),
            Self::Loopback if header(HOST).is_some_and(names_loopback) => Ok(()),
            Self::Loopback => Err(Denial::Host),
            Self::Nobody => Err(Denial::Unconfigured),
        }
    }
}

fn shown_token(authorization: &str) -> Option<Vec<u8>> {
    let (scheme, value) = authorization.split_once(' ')?;
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(value.trim().into()),
        "basic" => {
            Base64::decode_vec(value.trim()).ok()?.splitn(2, |&byte| byte == b':').nth(1).map(Into::into)
        }
        _ => None,
    }
}

/// Any port will do, as through an SSH tunnel.
fn names_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopbacks_own_names_pass() {
        let own = ["localhost", "LOCALHOST:8000", "127.0.0.1:9743", "127.9.9.9", "[::1]:1"];
        let others =
            ["", "localhost.example", "127.0.0.1.example:9743", "localhost@example", "0.0.0.0", "[::]"];
        assert_eq!((own.map(names_loopback), others.map(names_loopback)), ([true; 5], [false; 6]));
    }

    #[test]
    fn beyond_loopback_no_host_header_stands_in_for_a_token() {
        let headers = HeaderMap::from_iter([(HOST, "localhost".parse().unwrap())]);
        let token = Some(String::from("0123456789abcdef").try_into().unwrap());
        for address in ["0.0.0.0", "::", "192.0.2.1"].map(|address| address.parse().unwrap()) {
            assert_eq!(Access::new(None, address).check(&headers), Err(Denial::Unconfigured));
            assert_eq!(Access::new(token, address).check(&headers), Err(Denial::Token));
        }
    }
}
