//! The monitoring port's answers.

use std::fmt::Display;

use bytes::Bytes;
use cba_cli::EXIT_TRY_LATER;
use http_body_util::Full;
use hyper::{
    StatusCode,
    header::{self, HeaderName, HeaderValue},
};
use serde_json::json;

use crate::{error::Error, pages};

pub(super) const JSON: &str = "application/json";
pub(super) const HTML: &str = "text/html; charset=utf-8";
const SAFE_HEADERS: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

pub(super) type Response = hyper::Response<Full<Bytes>>;

/// Why a request came to nothing.
pub(super) struct Failure {
    status: StatusCode,
    message: String,
    /// What an operation had said until then.
    pub(super) notes: Vec<String>,
    /// The methods that the path takes.
    allowed: Option<&'static str>,
}

impl Failure {
    pub(super) fn new(status: StatusCode, message: impl Display) -> Self {
        Self { status, message: message.to_string(), notes: Vec::new(), allowed: None }
    }

    pub(super) fn method(allowed: &'static str) -> Self {
        Self {
            allowed: Some(allowed),
            ..Self::new(StatusCode::METHOD_NOT_ALLOWED, format_args!("this takes only {allowed}"))
        }
    }

    /// JSON for programs, and a page for people.
    pub(super) fn response(self, path: &str) -> Response {
        let mut answer = match path.starts_with("/api/") {
            true => {
                let kind =
                    self.status.canonical_reason().unwrap_or_default().to_ascii_lowercase().replace(' ', "_");
                let body = json!({ "error": kind, "message": self.message, "notes": self.notes });
                response(self.status, JSON, format!("{body}\n"))
            }
            false => response(self.status, HTML, pages::error(path, &self.message)),
        };
        if self.status == StatusCode::UNAUTHORIZED {
            answer = with_header(
                answer,
                header::WWW_AUTHENTICATE,
                r#"Basic realm="CBA: give the token as the password""#,
            );
        }
        self.allowed.into_iter().fold(answer, |answer, allowed| with_header(answer, header::ALLOW, allowed))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ if error.exit_status() == EXIT_TRY_LATER => StatusCode::SERVICE_UNAVAILABLE,
            Error::NoDevice(_) | Error::NoRefusal(_) | Error::NoLabelled => StatusCode::NOT_FOUND,
            Error::Role(..) | Error::Scope | Error::OnlyLocal(_) => StatusCode::FORBIDDEN,
            Error::Denied(_) | Error::AllLeftOut => StatusCode::CONFLICT,
            _ => StatusCode::BAD_REQUEST,
        };
        Self::new(status, error)
    }
}

impl From<cba_store::StoreError> for Failure {
    fn from(error: cba_store::StoreError) -> Self {
        Error::from(error).into()
    }
}

pub(super) fn plain(status: StatusCode, line: impl Display) -> Response {
    response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

pub(super) fn response(status: StatusCode, kind: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = SAFE_HEADERS.into_iter().chain([(header::CONTENT_TYPE, kind)]);
    headers.fold(response, |response, (name, value)| with_header(response, name, value))
}

fn with_header(mut response: Response, name: HeaderName, value: &'static str) -> Response {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}
