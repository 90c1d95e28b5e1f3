//! What the monitoring port's routes share: the request, its body, and running an operation for it.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use cba_policy::Token;
use cba_store::Database;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::{StatusCode, body::Incoming, http::request::Parts};
use tokio::{sync::Semaphore, time::timeout};

use super::response::Failure;
use crate::{
    operations::{Desk, Files, Operation, Reply},
    serve::replica::Replica,
};

pub(super) const MAX_BODY_LEN: usize = 64 << 10;
const BODY_TIMEOUT: Duration = Duration::from_mins(1);
/// Each has a connection of its own to the database, as a command has.
const OPERATIONS_AT_ONCE: usize = 2;

pub(super) struct Site {
    pub(super) replica: Arc<Replica>,
    pub(super) address: SocketAddr,
    /// One view at a time reads the database, which the proofs need too.
    pub(super) viewing: Semaphore,
    operating: Arc<Semaphore>,
    /// The database and the sealing key.
    fleet: Arc<(Database, PathBuf)>,
}

impl Site {
    pub(super) fn new(replica: Arc<Replica>, address: SocketAddr, fleet: (Database, PathBuf)) -> Self {
        let (viewing, operating) = (Semaphore::new(1), Semaphore::new(OPERATIONS_AT_ONCE).into());
        Self { replica, address, viewing, operating, fleet: fleet.into() }
    }

    pub(super) fn is_on_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub(super) site: &'a Site,
    pub(super) head: &'a Parts,
    pub(super) peer: SocketAddr,
}

impl<'a> Call<'a> {
    /// Those that have a value, since a form sends the empty ones too.
    pub(super) fn query(self) -> impl Iterator<Item = (String, String)> + 'a {
        let pairs = form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes());
        pairs.into_owned().filter(|(_, value)| !value.is_empty())
    }

    pub(super) async fn operate(
        self,
        token: Token,
        operation: Operation,
        files: Files,
    ) -> Result<Reply, Failure> {
        let (turn, fleet, peer) =
            (self.site.operating.clone().acquire_owned().await, self.site.fleet.clone(), self.peer);
        let done = tokio::task::spawn_blocking(move || {
            let (_turn, desk) = (turn, Desk::remote(&fleet.0, &fleet.1, token, peer, files));
            (operation.run(&desk), desk.into_reply())
        });
        match done.await.map_err(|_| {
            Failure::new(StatusCode::SERVICE_UNAVAILABLE, "the server has failed; see its log")
        })? {
            (Ok(()), reply) => Ok(reply),
            (Err(error), reply) => {
                let mut failure = Failure::from(error);
                failure.notes = reply.notes;
                Err(failure)
            }
        }
    }
}

pub(super) async fn read(body: Incoming, limit: usize) -> Result<Bytes, Failure> {
    match timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("the body is over the limit of {} KiB", limit >> 10),
        )),
        _ => Err(Failure::new(
            StatusCode::BAD_REQUEST,
            "the body did not arrive whole within a minute; send it again",
        )),
    }
}
