//! `cba-server webhook`.

use cba_policy::date;
use cba_store::{StoredWebhook, Transaction, clock};
use serde_json::{Value, json};

use super::{print, table::table, tell};
use crate::{
    error::{Error, Result},
    home::Home,
    keys::{Fleet, Sealer, random},
    webhook::{Sender, Url, Webhook},
};

const MAX_WEBHOOKS: usize = 16;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Has every later change of presence sent to a URL, and prints the secret that signs the messages
    Add {
        /// https://... or http://...
        url: Url,
        /// Replace its secret, if it has been added before
        #[arg(long)]
        new_secret: bool,
    },
    /// Lists the webhooks, with the alerts that wait for each and why
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Sends a signed test message now, and says whether it was taken
    Test {
        /// Its id or its URL
        webhook: String,
    },
    /// Sends alerts again after a restore has paused the webhooks
    Resume,
    /// Removes a webhook, and the alerts that wait for it
    Remove {
        /// Its id or its URL
        webhook: String,
    },
}

impl Command {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        match self {
            Self::Add { url, new_secret } => add(home, &url, new_secret),
            Self::List { json } => list(home, json),
            Self::Test { webhook } => test(home, &webhook),
            Self::Resume => resume(home),
            Self::Remove { webhook } => remove(home, &webhook),
        }
    }
}

fn add(home: &Home, url: &Url, wants_new_secret: bool) -> Result<()> {
    let (id, sealer) = (url.id(), home.sealer()?);
    let (webhook, told) = home.store()?.write(|tables| {
        // The lock keeps two commands from giving one URL two secrets.
        Fleet::lock(tables)?.check_sealer(&sealer)?;
        let all = tables.webhooks()?;
        let told = match all.iter().find(|stored| stored.id == id) {
            Some(stored) if !wants_new_secret => {
                return Ok((open(stored, &sealer)?, "was added before, with this secret"));
            }
            Some(_) => "has this secret from now on; give it to the receiver",
            None if all.len() >= MAX_WEBHOOKS => return Err(Error::TooManyWebhooks(MAX_WEBHOOKS)),
            None => "gets every change of presence from now on; give the receiver this secret",
        };
        let webhook = Webhook::generate(url)?;
        tables.save_webhook(&id, &webhook.seal(&id, &sealer)?)?;
        tables.audit(None, "webhook", json!({ "added": id, "host": url.to_string() }))?;
        Ok((webhook, told))
    })?;
    print(&(webhook.secret() + "\n"))?;
    tell(format_args!("the webhook {id} {told}, and try it with `cba-server webhook test {id}`"));
    Ok(())
}

fn list(home: &Home, json: bool) -> Result<()> {
    let sealer = home.sealer()?;
    let records = home.store()?.read(|tables| {
        Fleet::load(tables)?.check_sealer(&sealer)?;
        let stored = tables.webhooks()?;
        let record = |stored: StoredWebhook| {
            let (webhook, waiting) = (open(&stored, &sealer), tables.waiting_alerts(&stored.id)?);
            let failure = webhook.as_ref().err().map(ToString::to_string).or(stored.last_failure);
            let url = webhook.ok().map(|webhook| webhook.url.clone());
            Ok(json!({ "id": stored.id, "url": url, "waiting": waiting, "paused": stored.is_paused, "last_failure": failure }))
        };
        stored.into_iter().map(record).collect::<Result<Vec<_>>>()
    })?;
    let fields = ["id", "url", "waiting", "paused", "last_failure"];
    print(&if json { format!("{:#}\n", Value::from(records)) } else { table(&records, &fields) })
}

fn test(home: &Home, wanted: &str) -> Result<()> {
    let (mut store, sealer) = (home.store()?, home.sealer()?);
    store.read(Fleet::load)?.check_sealer(&sealer)?;
    let stored = store.read(|tables| find(tables, wanted))?;
    let webhook = open(&stored, &sealer)?;
    let id = format!("msg_{}", hex::encode(random::<16>()?));
    let body = json!({ "type": "test", "timestamp": date(clock::now()), "data": {} }).to_string();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Start)?;
    let sent = runtime.block_on(Sender::default().send(&webhook, &id, &body));
    runtime.shutdown_background();
    sent?;
    tell(format_args!("the webhook {} took the test message", stored.id));
    Ok(())
}

fn remove(home: &Home, wanted: &str) -> Result<()> {
    let (id, dropped) = home.store()?.write(|tables| {
        let id = find(tables, wanted)?.id;
        let dropped = tables.waiting_alerts(&id)?;
        tables.delete_webhook(&id)?;
        tables.audit(None, "webhook", json!({ "removed": id, "dropped_alerts": dropped }))?;
        Ok::<_, Error>((id, dropped))
    })?;
    tell(format_args!("the webhook {id} is removed; alerts that it had not taken: {dropped}"));
    Ok(())
}

fn resume(home: &Home) -> Result<()> {
    let count = home.store()?.write(|tables| {
        let count = tables.webhooks()?.iter().filter(|stored| stored.is_paused).count();
        tables.pause_webhooks(false)?;
        tables.audit(None, "webhook", json!({ "resumed": count })).map(|()| count)
    })?;
    tell(format_args!("webhooks that were paused, and get their alerts again: {count}"));
    Ok(())
}

fn open(stored: &StoredWebhook, sealer: &Sealer) -> Result<Webhook> {
    Webhook::open(stored, sealer).ok_or_else(|| Error::DamagedWebhook(stored.id.clone()))
}

fn find(tables: &mut Transaction, id_or_url: &str) -> Result<StoredWebhook> {
    let id = id_or_url.parse().map_or_else(|_| id_or_url.into(), |url: Url| url.id());
    tables.webhooks()?.into_iter().find(|stored| stored.id == id).ok_or(Error::NoWebhook)
}
