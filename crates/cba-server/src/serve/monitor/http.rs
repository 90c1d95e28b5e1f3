//! The monitoring port's connections, and its routes.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use cba_connections::{ConnectionLimit, origin};
use hyper::{Method, StatusCode, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    time::timeout,
};
use tracing::error;

use super::{
    api, probes,
    response::{Failure, JSON, Response, plain, response},
    site::{Call, Site},
    steps, tls,
    views::{self, Form},
};
use crate::{
    error::Error,
    operations::ACTIONS,
    serve::{eviction::Evictable, listener::accept},
};

const MAX_CLIENTS: usize = 32;
const MAX_HEAD_LEN: usize = 16 * 1024;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const CONNECTION_TIMEOUT: Duration = Duration::from_mins(5);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) async fn serve(listener: TcpListener, site: Site) {
    let (site, clients) = (Arc::new(site), ConnectionLimit::new(MAX_CLIENTS, MAX_CLIENTS));
    let speaks_tls = !site.is_on_loopback() || site.replica.config.metrics_certificate.is_some();
    let acceptor =
        match speaks_tls.then(|| tls::acceptor(site.replica.clone(), site.address.ip())).transpose() {
            Ok(acceptor) => acceptor,
            Err(cause) => return error!("the monitoring port stays shut: {cause}"),
        };
    loop {
        let (socket, peer) = accept(&listener).await;
        let (client, site, acceptor) =
            (Evictable::admit(&clients, origin(peer.ip())), site.clone(), acceptor.clone());
        let conversation = async move {
            let Some(acceptor) = acceptor else { return converse(socket, &site, peer).await };
            if let Ok(Ok(stream)) = timeout(REQUEST_TIMEOUT, acceptor.accept(socket)).await {
                converse(stream, &site, peer).await;
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                _ = timeout(CONNECTION_TIMEOUT, conversation) => {}
                () = client.evicted() => {}
            }
        });
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, site: &Site, peer: SocketAddr) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).max_buf_size(MAX_HEAD_LEN);
    http.keep_alive(false).half_close(true).title_case_headers(true);
    let service = service_fn(async |request: hyper::Request<Incoming>| {
        let (head, body) = request.into_parts();
        let answer = route(Call { site, head: &head, peer }, body).await;
        Ok::<_, Infallible>(answer.unwrap_or_else(|failure| failure.response(head.uri.path())))
    });
    let _ = http.serve_connection(TokioIo::new(stream), service).await;
}

async fn route(call: Call<'_>, body: Incoming) -> Result<Response, Failure> {
    let (replica, method) = (&call.site.replica, &call.head.method);
    let unknown = || {
        Failure::new(
            StatusCode::NOT_FOUND,
            "there is no such page; try /, /api/devices, /api/openapi.json, /metrics, /healthz or /readyz",
        )
    };
    let device = |name: &str| name.parse().map_err(|_| unknown());
    let text = |text: Result<String, _>| Ok(plain(StatusCode::OK, text.map_err(Error::Key)?.trim_end()));
    match Vec::from_iter(call.head.uri.path().split('/').skip(1))[..] {
        ["api", "devices", name, action] if method == Method::POST && ACTIONS.contains(&action) => {
            api::act(call, body, device(name)?, action).await
        }
        ["api", "command"] if method == Method::POST => api::command(call, body).await,
        ["api", "devices", _, action] if !ACTIONS.contains(&action) => Err(Failure::new(
            StatusCode::NOT_FOUND,
            format_args!("an action is one of {}", ACTIONS.join(", ")),
        )),
        ["api", "devices", _, _] | ["api", "command"] => Err(Failure::method("POST")),
        ["steps", name] if method == Method::POST => steps::take(call, body, device(name)?).await,
        _ if ![Method::GET, Method::HEAD].contains(method) => Err(Failure::method("GET, HEAD")),
        ["healthz"] => Ok(plain(StatusCode::OK, "ok")),
        ["readyz"] => Ok(probes::obstacle(replica).map_or_else(
            || plain(StatusCode::OK, "ok"),
            |obstacle| plain(StatusCode::SERVICE_UNAVAILABLE, obstacle),
        )),
        ["metrics"] => Ok(response(StatusCode::OK, OPEN_METRICS, probes::metrics(replica))),
        ["api", "openapi.json"] => {
            Ok(response(StatusCode::OK, JSON, include_str!("../../../openapi.json").into()))
        }
        ["api", "keys"] => text(replica.keyring().fleet.verifying_text()),
        ["api", "place-ca"] => text(replica.keyring().fleet.place_ca_text()),
        ["api", "report"] => api::report(call).await,
        ["api", "devices"] => views::fleet(call, Form::Json).await,
        ["api", "devices", name] => views::device(call, device(name)?, Form::Json).await,
        [""] => views::fleet(call, Form::Html).await,
        ["devices", name] => views::device(call, device(name)?, Form::Html).await,
        ["refusals", name] => views::refusal(call, device(name)?).await,
        ["steps", name] => steps::offer(call, device(name)?).await,
        _ => Err(unknown()),
    }
}
