//! The monitoring port, over plain HTTP.

use std::{convert::Infallible, fmt::Display, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use cba_connections::{ConnectionLimit, origin};
use http_body_util::Full;
use hyper::{
    Method, StatusCode,
    header::{self, HeaderName, HeaderValue},
    http::request::Parts,
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{net::TcpListener, sync::Semaphore, time::timeout};

use super::{
    access::{Access, Denial},
    probes,
    views::{self, Form, Unseen, View},
};
use crate::{
    pages,
    serve::{eviction::Evictable, listener::accept, replica::Replica},
};

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_LEN: usize = 16 * 1024;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const CONNECTION_TIMEOUT: Duration = Duration::from_mins(1);
const HTML: &str = "text/html; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const SAFE_HEADERS: [(HeaderName, &str); 4] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; frame-ancestors 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::CACHE_CONTROL, "no-store"),
];

type Response = hyper::Response<Full<Bytes>>;

struct Site {
    replica: Arc<Replica>,
    access: Access,
    /// One view at a time reads the database, which the proofs need too.
    turn: Semaphore,
}

pub(super) async fn serve(listener: TcpListener, address: SocketAddr, replica: Arc<Replica>) {
    let access = Access::new(replica.config.page_token, address.ip());
    let site = Arc::new(Site { replica, access, turn: Semaphore::new(1) });
    let (clients, mut http) = (ConnectionLimit::new(MAX_CLIENTS, MAX_CLIENTS), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).max_buf_size(MAX_REQUEST_LEN);
    http.keep_alive(false).half_close(true).title_case_headers(true);
    loop {
        let (socket, peer) = accept(&listener).await;
        let (client, site) = (Evictable::admit(&clients, origin(peer.ip())), site.clone());
        let service = service_fn(move |request: hyper::Request<_>| {
            let site = site.clone();
            async move { Ok::<_, Infallible>(site.answer(request.into_parts().0).await) }
        });
        let connection = http.serve_connection(TokioIo::new(socket), service);
        tokio::spawn(async move {
            tokio::select! {
                _ = timeout(CONNECTION_TIMEOUT, connection) => {}
                () = client.evicted() => {}
            }
        });
    }
}

impl Site {
    async fn answer(&self, request: Parts) -> Response {
        if ![Method::GET, Method::HEAD].contains(&request.method) {
            let refusal = plain(StatusCode::METHOD_NOT_ALLOWED, "expected a GET request");
            return with_header(refusal, header::ALLOW, "GET, HEAD");
        }
        match (request.uri.path(), probes::obstacle(&self.replica)) {
            ("/healthz", _) | ("/readyz", None) => plain(StatusCode::OK, "ok"),
            ("/readyz", Some(obstacle)) => plain(StatusCode::SERVICE_UNAVAILABLE, obstacle),
            ("/metrics", _) => response(StatusCode::OK, OPEN_METRICS, probes::metrics(&self.replica)),
            (path, _) => match View::at(path) {
                Some((view, form)) => self.show(view, form, &request).await,
                None => failure(
                    StatusCode::NOT_FOUND,
                    path,
                    "there is no such page; try /, /api/devices, /metrics, /healthz or /readyz",
                ),
            },
        }
    }

    async fn show(&self, view: View, form: Form, request: &Parts) -> Response {
        match self.access.check(&request.headers) {
            Ok(()) => {}
            Err(denial @ Denial::Token) => {
                let challenge = r#"Basic realm="CBA: give the token as the password""#;
                return with_header(
                    plain(StatusCode::UNAUTHORIZED, denial),
                    header::WWW_AUTHENTICATE,
                    challenge,
                );
            }
            Err(denial) => return plain(StatusCode::FORBIDDEN, denial),
        }
        let path = request.uri.path();
        let _turn = self.turn.acquire().await;
        match (views::render(&self.replica, view, form, request.uri.query().unwrap_or_default()).await, form)
        {
            (Ok(page), Form::Html) => response(StatusCode::OK, HTML, page),
            (Ok(json), Form::Json) => response(StatusCode::OK, "application/json", json),
            (Err(unseen @ Unseen::Query(_)), _) => failure(StatusCode::BAD_REQUEST, path, unseen),
            (Err(unseen @ Unseen::Missing(_)), _) => failure(StatusCode::NOT_FOUND, path, unseen),
            (Err(unseen @ Unseen::Store(_)), _) => failure(StatusCode::SERVICE_UNAVAILABLE, path, unseen),
        }
    }
}

/// A line for programs, and a page for people.
fn failure(status: StatusCode, path: &str, why: impl Display) -> Response {
    match path.starts_with("/api/") {
        true => plain(status, why),
        false => response(status, HTML, pages::error(path, &why.to_string())),
    }
}

fn plain(status: StatusCode, line: impl Display) -> Response {
    response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn response(status: StatusCode, kind: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = SAFE_HEADERS.into_iter().chain([(header::CONTENT_TYPE, kind)]);
    headers.fold(response, |response, (name, value)| with_header(response, name, value))
}

fn with_header(mut response: Response, name: HeaderName, value: &'static str) -> Response {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}
