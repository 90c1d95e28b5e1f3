//! `/metrics`, `/healthz` and `/readyz`, over plain HTTP.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use cba_connections::{ConnectionLimit, origin};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::timeout,
};

use super::{eviction::Evictable, listener::accept, replica::Replica};
use crate::store::StoreError;

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_LEN: usize = 8 * 1024;
const TIMEOUT: Duration = Duration::from_secs(10);
const PLAIN: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) async fn serve(listener: TcpListener, replica: Arc<Replica>) {
    let clients = ConnectionLimit::new(MAX_CLIENTS, MAX_CLIENTS);
    loop {
        let (socket, peer) = accept(&listener).await;
        let (client, replica) = (Evictable::admit(&clients, origin(peer.ip())), replica.clone());
        tokio::spawn(async move {
            tokio::select! {
                _ = timeout(TIMEOUT, answer(socket, &replica)) => {}
                () = client.evicted() => {}
            }
        });
    }
}

async fn answer(mut socket: TcpStream, replica: &Replica) -> io::Result<()> {
    let (mut buffer, mut len) = (vec![0; MAX_REQUEST_LEN], 0);
    let ((status, kind, body), is_head) = loop {
        let read = socket.read(&mut buffer[len..]).await?;
        len += read;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&buffer[..len]), request.method, request.path) {
            (Ok(httparse::Status::Partial), ..) if read > 0 => {}
            (Ok(httparse::Status::Complete(_)), Some(method @ ("GET" | "HEAD")), Some(path)) => {
                break (page(path, replica), method == "HEAD");
            }
            _ => break (("400 Bad Request", PLAIN, "expected a GET request\n".into()), false),
        }
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    socket.write_all(format!("{head}\r\n\r\n{}", if is_head { "" } else { &body }).as_bytes()).await?;
    socket.shutdown().await
}

fn page(path: &str, replica: &Replica) -> (&'static str, &'static str, String) {
    let obstacle = match (replica.admission.is_stopping(), replica.can_read.load(Relaxed)) {
        (true, _) => Some("stopping\n"),
        (_, false) => Some("the database is not available\n"),
        _ => replica.store.write_fault().map(|fault| match fault {
            StoreError::Full => "the database's disk is full\n",
            _ => "the database takes no writes\n",
        }),
    };
    match (path.split('?').next().unwrap_or_default(), obstacle) {
        ("/healthz", _) | ("/readyz", None) => ("200 OK", PLAIN, "ok\n".into()),
        ("/readyz", Some(obstacle)) => ("503 Service Unavailable", PLAIN, obstacle.into()),
        ("/metrics", _) => {
            let metrics = &replica.metrics;
            for (kind, count) in
                [("device", replica.devices.count()), ("stranger", replica.strangers.count())]
            {
                metrics.connections.get_or_create(&[("kind", kind)]).set(count as i64);
            }
            metrics.exchanges.set(replica.admission.exchanges() as i64);
            metrics.backlog.set(replica.admission.backlog() as i64);
            metrics.ready.set(obstacle.is_none().into());
            ("200 OK", OPEN_METRICS, metrics.text())
        }
        _ => ("404 Not Found", PLAIN, "try /metrics, /healthz or /readyz\n".into()),
    }
}
