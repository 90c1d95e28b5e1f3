//! What keeps the operator informed. It has threads of its own, so that no slow page or webhook holds up a proof.

mod access;
mod api;
mod courier;
mod http;
mod probes;
mod response;
mod site;
mod steps;
mod sweep;
mod tls;
mod views;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use cba_store::Database;
use tokio::{
    net::TcpListener,
    runtime::{Builder, Runtime},
};

use super::{listener::bind, replica::Replica};
use crate::{
    config::{Config, MetricsAddress},
    error::{Error, Result},
};

const USUAL_PORT: u16 = 9743;
/// One serves the health checks while the other draws a page.
const THREADS: usize = 2;

pub(super) struct Monitor {
    port: Option<(TcpListener, SocketAddr)>,
    /// What the API's operations need beside a replica.
    fleet: (Database, PathBuf),
    runtime: Runtime,
}

impl Monitor {
    pub(super) fn bind(config: &Config, database: Database, sealing_key: PathBuf) -> Result<Self> {
        // So that a wrong one shows now, and not at the first visit.
        tls::own_identity(config).transpose()?;
        let runtime =
            Builder::new_multi_thread().worker_threads(THREADS).thread_name("monitor").enable_all().build();
        let runtime = runtime.map_err(Error::Start)?;
        Ok(Self {
            port: runtime.block_on(async { open_port(config.metrics) })?,
            fleet: (database, sealing_key),
            runtime,
        })
    }

    /// Gives the address of the monitoring port, unless that is off.
    pub(super) fn start(&mut self, replica: &Arc<Replica>) -> Option<SocketAddr> {
        self.runtime.spawn(sweep::run(replica.clone()));
        self.runtime.spawn(courier::run(replica.clone()));
        let (listener, address) = self.port.take()?;
        self.runtime
            .spawn(http::serve(listener, site::Site::new(replica.clone(), address, self.fleet.clone())));
        Some(address)
    }

    /// It does not wait for a name that is still being resolved.
    pub(super) fn stop(self) {
        self.runtime.shutdown_timeout(Duration::from_millis(500));
    }
}

fn open_port(choice: MetricsAddress) -> Result<Option<(TcpListener, SocketAddr)>> {
    let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let (address, bound) = match choice {
        MetricsAddress::Off => return Ok(None),
        MetricsAddress::At(address) => (address, bind(address)),
        MetricsAddress::Auto => (loopback(0), bind(loopback(USUAL_PORT)).or_else(|_| bind(loopback(0)))),
    };
    bound.map(Some).map_err(|error| Error::Listen(address, error, "`metrics` in server.toml"))
}
