//! Tells the primary from one that a promotion has superseded, which may still take writes.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use tokio::{runtime::Builder, sync::watch, task::JoinSet, time::sleep};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{
    PostgresUrl,
    connect::{Search, Session},
    options::Host,
};
use crate::{Result, StoreError};

const LOOKOUT_INTERVAL: Duration = Duration::from_secs(1);
/// How long the lookout goes by the same settings and addresses.
const LOOKOUT_RENEWAL: Duration = Duration::from_mins(1);

const ROLE: &str =
    "SELECT current_setting('transaction_read_only'), extract(epoch FROM pg_postmaster_start_time())";
/// The control file's own timeline lags behind a promotion until the next checkpoint.
const LINEAGE: &str = "SELECT system_identifier, left(pg_walfile_name(pg_current_wal_lsn()), 8)
    FROM pg_control_system() WHERE NOT pg_is_in_recovery()";

/// What a server says of itself.
#[derive(Clone, PartialEq)]
pub(super) struct Standing {
    pub(super) takes_writes: bool,
    /// Tells two servers from two ways to one.
    started: String,
    /// The cluster that it descends from, and its timeline in eight hex digits. A promotion raises that.
    lineage: Option<(String, String)>,
}

async fn pair(client: &Client, sql: &str) -> Result<Option<(String, String)>, tokio_postgres::Error> {
    Ok(client.simple_query(sql).await?.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some((row.try_get(0).ok()??.into(), row.try_get(1).ok()??.into())),
        _ => None,
    }))
}

impl Standing {
    pub(super) async fn ask(client: &Client) -> Result<Self> {
        let (read_only, started) = pair(client, ROLE).await?.unwrap_or_default();
        let lineage = match pair(client, LINEAGE).await {
            // A hosted database may lack or forbid these functions.
            Err(error)
                if matches!(
                    error.code().and_then(|state| state.code().get(..2)),
                    Some("0A" | "42" | "55")
                ) =>
            {
                None
            }
            other => other?,
        };
        Ok(Self { takes_writes: read_only == "off", started, lineage })
    }
}

#[derive(Default)]
struct Known {
    /// The highest of each cluster. It never falls, so the old primary is no fallback for the new.
    timelines: BTreeMap<String, String>,
    chosen: Option<Standing>,
    ways_to_chosen: Vec<Host>,
}

impl Known {
    fn is_superseded(&self, standing: &Standing) -> bool {
        standing.lineage.as_ref().is_some_and(|(cluster, own)| self.timelines.get(cluster) > Some(own))
    }
}

/// What the connections of a process have learnt of its hosts.
#[derive(Default)]
pub(super) struct Memory {
    known: watch::Sender<Known>,
    has_lookout: AtomicBool,
}

impl Memory {
    /// Gives up the chosen server if this one supersedes or rivals it.
    pub(super) fn note(&self, seen: &Standing) {
        self.known.send_if_modified(|known| {
            let is_current = !known.is_superseded(seen);
            known.timelines.extend(seen.lineage.clone().filter(|_| is_current));
            let is_in_doubt = known.chosen.as_ref().is_some_and(|chosen| {
                known.is_superseded(chosen) || (is_current && seen.takes_writes && seen != chosen)
            });
            known.chosen.take_if(|_| is_in_doubt).is_some()
        });
    }

    pub(super) fn is_superseded(&self, standing: &Standing) -> bool {
        self.known.borrow().is_superseded(standing)
    }

    pub(super) fn is_chosen(&self, standing: &Standing) -> bool {
        self.known.borrow().chosen.as_ref() == Some(standing)
    }

    /// An address that may be used without asking the others, since the lookout asks them.
    pub(super) fn way_to_chosen(&self, hosts: &[Host]) -> Option<Host> {
        let known = self.known.borrow();
        known.chosen.as_ref().filter(|_| self.has_lookout.load(Relaxed))?;
        let way = |host: &Host| {
            known.ways_to_chosen.iter().find(|way| {
                (&way.name, way.port) == (&host.name, host.port)
                    && host.address.or(way.address) == way.address
            })
        };
        hosts.iter().find_map(way).cloned()
    }

    /// Takes the first session, if all are with the same server.
    pub(super) fn choose(&self, writers: Vec<(Host, Session)>) -> Result<Option<Client>> {
        let ways = writers.iter().map(|(host, _)| host.clone()).collect();
        let mut writers = writers.into_iter();
        let Some((host, session)) = writers.next() else { return Ok(None) };
        if let Some((rival, _)) = writers.find(|(_, other)| other.standing != session.standing) {
            return Err(StoreError::TwoPrimaries(host.to_string(), rival.to_string()));
        }
        self.known.send_modify(|known| {
            // Another thread may just have heard of a promotion.
            if !known.is_superseded(&session.standing) {
                (known.chosen, known.ways_to_chosen) = (Some(session.standing.clone()), ways);
            }
        });
        Ok(Some(self.tether(session)))
    }

    /// Has the connection close when its server is no longer the chosen one.
    pub(super) fn tether(&self, Session { client, standing, mut connection }: Session) -> Client {
        let mut known = self.known.subscribe();
        tokio::spawn(async move {
            tokio::select! {
                Ok(_) = known.wait_for(|known| known.chosen.as_ref() != Some(&standing)) => connection.abort(),
                _ = &mut connection => {}
            }
        });
        client
    }
}

/// From now until the process ends, asks every address how it stands. An open connection would never hear
/// of a promotion elsewhere, and no work should wait for a silent host.
pub(super) fn start_lookout(url: &PostgresUrl) -> Result<()> {
    if url.memory.has_lookout.swap(true, Relaxed) {
        return Ok(());
    }
    let own = url.clone();
    let started = Builder::new_current_thread().enable_all().build().and_then(|runtime| {
        thread::Builder::new().name("lookout".into()).spawn(move || runtime.block_on(look_out(&own)))
    });
    url.memory.has_lookout.store(started.is_ok(), Relaxed);
    started.map(drop).map_err(|error| StoreError::Unavailable(error.to_string()))
}

async fn look_out(url: &PostgresUrl) {
    // Most commands are over by then.
    sleep(LOOKOUT_INTERVAL).await;
    let mut _followers = JoinSet::new();
    loop {
        if let Ok(mut search) = Search::new(url) {
            search.common.application_name("cba-server lookout");
            let search = Arc::new(search);
            _followers = search.hosts.iter().map(|host| follow_host(search.clone(), host.clone())).collect();
        }
        sleep(LOOKOUT_RENEWAL).await;
    }
}

async fn follow_host(search: Arc<Search>, host: Host) {
    loop {
        let addresses = search.resolve(&host).await.unwrap_or_default();
        JoinSet::from_iter(addresses.into_iter().map(|one| follow_address(search.clone(), one)))
            .join_all()
            .await;
        sleep(LOOKOUT_INTERVAL).await;
    }
}

async fn follow_address(search: Arc<Search>, host: Host) {
    let mut client = None;
    loop {
        client = match client {
            Some(client) => search.ask(&client).await.ok().map(|_| client),
            None => search.reach(&host).await.ok().map(|session| session.client),
        };
        sleep(LOOKOUT_INTERVAL).await;
    }
}
