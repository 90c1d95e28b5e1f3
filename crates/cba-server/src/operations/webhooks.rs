//! `cba-server webhook`.

use std::time::Duration;

use cba_policy::date;
use cba_store::{StoredWebhook, Transaction, clock};
use serde_json::{Value, json};

use super::Desk;
use crate::{
    duration::parse_duration,
    error::{Error, Result},
    http_client::Url,
    keys::{Fleet, Sealer, random},
    table::table,
    webhook::{Sender, Webhook},
};

const MAX_WEBHOOKS: usize = 16;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Has every later change of presence sent to a URL, and prints the secret that signs the messages
    Add {
        /// https://... or http://...
        url: Url,
        /// Replace its secret, if it has been added before
        #[arg(long)]
        new_secret: bool,
        /// For how long the old secret signs too, while the receiver learns the new; 0s if it has leaked
        #[arg(long, value_name = "DURATION", default_value = "24h", requires = "new_secret", value_parser = parse_duration)]
        overlap: Duration,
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
    /// Sends alerts again after a restore, or a receiver's status 410, has paused a webhook
    Resume,
    /// Removes a webhook, and the alerts that wait for it
    Remove {
        /// Its id or its URL
        webhook: String,
    },
}

impl Command {
    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        match self {
            Self::Add { url, new_secret, overlap } => add(desk, &url, new_secret, overlap),
            Self::List { json } => list(desk, json),
            Self::Test { webhook } => test(desk, &webhook),
            Self::Resume => resume(desk),
            Self::Remove { webhook } => remove(desk, &webhook),
        }
    }
}

fn add(desk: &Desk, url: &Url, wants_new_secret: bool, overlap: Duration) -> Result<()> {
    let (id, sealer) = (url.id(), desk.sealer()?);
    let (webhook, told) = desk.store()?.write(|tables| {
        // The lock keeps two commands from giving one URL two secrets.
        Fleet::lock(tables)?.check_sealer(&sealer)?;
        let all = tables.webhooks()?;
        let old = all.iter().find(|stored| stored.id == id);
        let told = match old {
            Some(stored) if !wants_new_secret => {
                return Ok((open(stored, &sealer)?, "was added before, with this secret"));
            }
            Some(_) => {
                "has this secret from now on, and the old one too for the --overlap; give it to the receiver"
            }
            None if all.len() >= MAX_WEBHOOKS => return Err(Error::TooManyWebhooks(MAX_WEBHOOKS)),
            None => "gets every change of presence from now on; give the receiver this secret",
        };
        let webhook = Webhook::generate(url)?;
        let former = old.and_then(|old| old.sealed.clone()).filter(|_| !overlap.is_zero());
        tables.save_webhook(
            &id,
            &webhook.seal(&id, &sealer)?,
            former.zip(Some(clock::now() + overlap.as_secs())),
        )?;
        tables.audit(None, "webhook", json!({ "added": id, "host": url.to_string() }))?;
        Ok((webhook, told))
    })?;
    desk.print(&(webhook.secret() + "\n"))?;
    desk.tell(format_args!("the webhook {id} {told}, and try it with `cba-server webhook test {id}`"));
    Ok(())
}

fn list(desk: &Desk, json: bool) -> Result<()> {
    let sealer = desk.sealer()?;
    let records = desk.store()?.read(|tables| {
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
    desk.print(&if json { format!("{:#}\n", Value::from(records)) } else { table(&records, &fields) })
}

fn test(desk: &Desk, wanted: &str) -> Result<()> {
    let (mut store, sealer) = (desk.store()?, desk.sealer()?);
    store.read(Fleet::load)?.check_sealer(&sealer)?;
    let stored = store.read(|tables| find(tables, wanted))?;
    let webhook = open(&stored, &sealer)?;
    let id = format!("msg_{}", hex::encode(random::<16>()?));
    let body = json!({ "type": "test", "timestamp": date(clock::now()), "data": {} }).to_string();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::Start)?;
    let sent = runtime.block_on(Sender::default().send(&webhook, &id, &body));
    runtime.shutdown_background();
    sent?;
    desk.tell(format_args!("the webhook {} took the test message", stored.id));
    Ok(())
}

fn remove(desk: &Desk, wanted: &str) -> Result<()> {
    let (id, dropped) = desk.store()?.write(|tables| {
        let id = find(tables, wanted)?.id;
        let dropped = tables.waiting_alerts(&id)?;
        tables.delete_webhook(&id)?;
        tables.audit(None, "webhook", json!({ "removed": id, "dropped_alerts": dropped }))?;
        Ok::<_, Error>((id, dropped))
    })?;
    desk.tell(format_args!("the webhook {id} is removed; alerts that it had not taken: {dropped}"));
    Ok(())
}

fn resume(desk: &Desk) -> Result<()> {
    let count = desk.store()?.write(|tables| {
        let count = tables.webhooks()?.iter().filter(|stored| stored.is_paused).count();
        tables.pause_webhooks(false)?;
        tables.audit(None, "webhook", json!({ "resumed": count })).map(|()| count)
    })?;
    desk.tell(format_args!("webhooks that were paused, and get their alerts again: {count}"));
    Ok(())
}

fn open(stored: &StoredWebhook, sealer: &Sealer) -> Result<Webhook> {
    Webhook::open(stored, sealer).ok_or_else(|| Error::DamagedWebhook(stored.id.clone()))
}

fn find(tables: &mut Transaction, id_or_url: &str) -> Result<StoredWebhook> {
    let id = id_or_url.parse().map_or_else(|_| id_or_url.into(), |url: Url| url.id());
    tables.webhooks()?.into_iter().find(|stored| stored.id == id).ok_or(Error::NoWebhook)
}
