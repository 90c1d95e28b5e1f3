//! `cba-server serve`.
//!
//! Network threads do TLS, framing and short proofs, a pool of its own does other matching, and the store and
//! the monitor have their threads. `requests` depends on `exchange`, that on `connection`, and all on `replica`.

mod admission;
mod cache;
mod connection;
mod end;
mod eviction;
mod exchange;
mod intake;
mod listener;
mod listening;
mod metrics;
mod monitor;
mod replica;
mod requests;
mod template;
mod tls;
mod upkeep;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use cba_cli::tell;
use cba_store::{Database, Pool};
use connection::Connection;
use listener::{accept, bind};
use monitor::Monitor;
use replica::Replica;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::TcpListener,
    runtime::Builder,
    signal::unix::{SignalKind, signal},
    task::JoinSet,
    time::{Instant, timeout},
};
use tracing::{Level, info, warn};

use crate::{
    config::{Config, LogFormat, LogLevel},
    error::{Error, Result},
    home::{Home, fleet_with_place_ca},
    keys::{Keyring, random},
};

/// How long exchanges under way get to finish after a signal, and then how long to say goodbye.
const STOP_GRACE: Duration = Duration::from_secs(3);

/// Serves until SIGTERM or SIGINT.
pub(crate) fn run(home: &Home, listen: Option<SocketAddr>) -> Result<()> {
    let (config, sealer) = (&home.config, home.sealer()?);
    let database = Database { actor: Default::default(), ..home.database() };
    let mut store = database.open()?;
    store.read(|tables| tables.check())?;
    fleet_with_place_ca(&mut store, || home.sealer())?;
    let keyring = Keyring::open(store.read(|tables| tables.fleet())?, &sealer)?;
    start_logging(config);
    allow_many_files();

    // Only matching runs on the blocking threads.
    let cores = std::thread::available_parallelism().map_or(1, std::num::NonZero::get);
    let runtime =
        Builder::new_multi_thread().worker_threads(cores).max_blocking_threads(cores).enable_all().build();
    let runtime = runtime.map_err(Error::Start)?;
    let (listen, setting) =
        listen.map_or((config.listen, "`listen` in server.toml"), |given| (given, "--listen"));
    let (listener, address) =
        runtime.block_on(async { bind(listen) }).map_err(|error| Error::Listen(listen, error, setting))?;
    let mut monitor = Monitor::bind(config, database.clone(), home.sealing_key())?;
    // This also finds out now, and not at the first proof, whether the database takes writes.
    store.write(|tables| {
        tables.note_listening(false)?;
        tables.audit(None, "start", serde_json::json!({ "listen": address }))
    })?;
    if store.read(|tables| tables.webhooks())?.iter().any(|webhook| webhook.is_paused) {
        warn!(
            "a restore has paused the webhooks, or a receiver has; if this is the live fleet, run `cba-server webhook resume`"
        );
    }
    drop(store);

    let connections = config.database_connections.get().into();
    let (pool, threads) = Pool::start(&database, connections).map_err(Error::Start)?;
    let replica = Arc::new(Replica::new(config.clone(), address, random()?, pool, sealer, keyring));
    runtime.block_on(serve(replica, listener, address, &mut monitor)).map_err(Error::Start)?;
    monitor.stop();
    drop(runtime);
    // The last connection to close folds SQLite's log into the database. A hung one is not worth a wait.
    let deadline = std::time::Instant::now() + STOP_GRACE;
    while !threads.iter().all(|thread| thread.is_finished()) && std::time::Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    info!("stopped");
    Ok(())
}

async fn serve(
    replica: Arc<Replica>,
    listener: TcpListener,
    address: SocketAddr,
    monitor: &mut Monitor,
) -> io::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let acceptor = tls::acceptor(replica.clone()).map_err(io::Error::other)?;
    tokio::spawn(upkeep::follow_fleet(replica.clone()));
    tokio::spawn(upkeep::watch_writes(replica.clone()));
    tokio::spawn(upkeep::expire(replica.clone()));
    let announce = |what: &str, address: SocketAddr| match replica.config.log_format {
        LogFormat::Text => tell(format_args!("{what} on {address}")),
        LogFormat::Json => tell(serde_json::json!({ "message": format!("{what} on {address}") })),
    };
    if let Some(address) = monitor.start(&replica) {
        announce("metrics", address);
    }
    announce("listening", address);

    // A task of its own, so that accepting runs on a network thread.
    let stopping = tokio::spawn(async move {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                (socket, peer) = accept(&listener) => {
                    let deadline = Instant::now() + replica.config.handshake_timeout;
                    let opening = Connection::open(replica.clone(), acceptor.clone(), socket, peer, deadline);
                    connections.spawn(async move {
                        if let Some(connection) = opening.await {
                            requests::converse(connection, deadline).await;
                        }
                    });
                    while connections.try_join_next().is_some() {}
                }
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
            }
        }
        info!("stopping");
        drop(listener);
        let _ = timeout(STOP_GRACE, replica.admission.drain()).await;
        replica.evict_all();
        let _ = timeout(STOP_GRACE, async { while connections.join_next().await.is_some() {} }).await;
    });
    stopping.await.map_err(io::Error::other)
}

/// The usual soft limit of 1,024 descriptors is below the limits on connections.
fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        warn!(%error, "cannot raise the limit on open files");
    }
}

fn start_logging(config: &Config) {
    use tracing_subscriber::{filter::Targets, prelude::*};
    let level = match config.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match config.log_format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // Only our own events: a library's might hold a query's parameters.
    tracing_subscriber::registry().with(lines).with(Targets::new().with_target("cba_server", level)).init();
}
