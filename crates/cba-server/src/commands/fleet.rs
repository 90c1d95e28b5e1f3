//! Commands on the fleet as a whole: creating it, and rotating its keys.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    time::Duration,
};

use cba_policy::date;
use cba_proto::{invite::Servers, wire::Address};
use cba_store::{PostgresUrl, clock};
use serde_json::json;

use super::{UrlParser, print, tell};
use crate::{
    config::{self, Config},
    duration,
    error::{Error, Result},
    home::{self, Directory, Home},
    keys::{Fleet, Kind, OperatorKey, Sealer, file_text},
    operations::{OperatorKeyFile, servers},
};

const DEFAULT_OVERLAP: Duration = Duration::from_hours(7 * 24);

#[derive(clap::Args)]
pub(super) struct Init {
    /// Where devices reach the server; repeat it for each replica, up to 8
    #[arg(long = "address", value_name = "HOST:PORT", required = true)]
    addresses: Vec<Address>,
    /// Where to listen [default: the first address; for a host name, its port on every interface]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// An empty PostgreSQL database to keep the state in, in place of SQLite
    #[arg(long, value_name = "URL", value_parser = UrlParser)]
    database: Option<PostgresUrl>,
    /// Print whether it has changed anything, as JSON
    #[arg(long)]
    json: bool,
}

impl Init {
    pub(super) fn run(self, dir: &Path) -> Result<()> {
        let servers = servers(self.addresses.clone())?;
        let is_change = match Directory::create(dir) {
            Err(exists @ Error::HomeExists(_)) if !self.has_made(dir, &servers)? => return Err(exists),
            Err(Error::HomeExists(_)) => {
                tell(format_args!("nothing changed: {} holds this fleet already", dir.display()));
                false
            }
            directory => {
                self.create(&directory?, servers)?;
                tell(format_args!("created a fleet in {}; start it with `cba-server serve`", dir.display()));
                tell(format_args!(
                    "a lost {} cannot be replaced: without it no device can be invited and no key rotated, and each \
                     device obeys it for good; keep a copy off this machine, as with `cba-server backup -o - | age -p > FILE`",
                    dir.join(home::OPERATOR_KEY).display()
                ));
                true
            }
        };
        if self.json { print(&format!("{}\n", json!({ "changed": is_change }))) } else { Ok(()) }
    }

    fn has_made(&self, dir: &Path, servers: &Servers) -> Result<bool> {
        let home = match Home::open(dir) {
            Err(Error::NoHome(_)) => return Ok(false),
            home => home?,
        };
        Ok(self.listen.is_none_or(|listen| listen == home.config.listen)
            && (self.database.is_none() || self.database == home.config.database)
            && home.store()?.read(Fleet::load)?.servers == *servers)
    }

    fn create(&self, directory: &Directory, servers: Servers) -> Result<()> {
        let listen = self.listen.unwrap_or_else(|| default_listen(&servers[0]));
        let (operator, sealer) = (OperatorKey::generate()?, Sealer::generate()?);
        let fleet = Fleet::new(servers, &operator, &sealer)?;
        let text = config::with_database(&config::initial_text(listen), self.database.as_ref());
        let config = Config::read(&text, &directory.file(home::CONFIG))?;
        directory.fill(|| {
            directory.write(home::OPERATOR_KEY, &file_text(&operator)?)?;
            directory.write(home::SEALING_KEY, &file_text(&sealer)?)?;
            directory.write(home::CONFIG, &text)?;
            home::database(directory.location(config.database.as_ref()), &config).create(|tables| {
                fleet.save(tables)?;
                Ok(tables.audit(None, "init", json!({ "addresses": fleet.servers }))?)
            })
        })
    }
}

fn default_listen(address: &Address) -> SocketAddr {
    let for_name = if address.host() == "localhost" { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    SocketAddr::new(address.host().parse().unwrap_or(for_name.into()), address.port())
}

#[derive(clap::Args)]
pub(super) struct Rotate {
    /// The key to replace
    kind: Kind,
    /// How long the old key stays in use while devices and peers learn the new [default: 7d; for ca, 0s]
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_duration)]
    overlap: Option<Duration>,
    #[command(flatten)]
    operator: OperatorKeyFile,
}

impl Rotate {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let (kind, operator, sealer, now) =
            (self.kind, self.operator.read(home)?, home.sealer()?, clock::now());
        // Only the servers need to know the devices' CA.
        let overlap = self.overlap.unwrap_or(if kind == Kind::Ca { Duration::ZERO } else { DEFAULT_OVERLAP });
        let used_from = now + overlap.as_secs();
        let (id, from) = home.store()?.write(|tables| {
            let mut fleet = Fleet::lock(tables)?;
            let (id, from) = (fleet.add_key(kind, used_from, &sealer)?.id(), date(used_from));
            fleet.publish(&operator, now)?;
            fleet.save(tables)?;
            let detail = json!({ "kind": kind.to_string(), "key": id.to_string(), "used_from": from });
            tables.audit(None, "rotate", detail)?;
            Ok::<_, Error>((id, from))
        })?;
        tell(format_args!("the {kind} key {id} is valid now, and in use from {from}"));
        match kind {
            Kind::Signing => tell("give the output of `cba-server keys` to every verifier by then"),
            Kind::PlaceCa => {
                tell("give the output of `cba-server keys --place-ca` to every TLS server by then");
                tell("then reload each, but restart mosquitto 2.0, which refuses the new CA until you do");
            }
            Kind::Tls | Kind::Ca => {}
        }
        tell(format_args!("older keys stay valid until `cba-server retire {kind}`"));
        Ok(())
    }
}

#[derive(clap::Args)]
pub(super) struct Retire {
    /// The kind of key
    kind: Kind,
    #[command(flatten)]
    operator: OperatorKeyFile,
}

impl Retire {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let (kind, operator) = (self.kind, self.operator.read(home)?);
        let retired = home.store()?.write(|tables| {
            let mut fleet = Fleet::lock(tables)?;
            let retired: Vec<_> = fleet.retire(kind).iter().map(|key| key.id().to_string()).collect();
            if !retired.is_empty() {
                fleet.publish(&operator, clock::now())?;
                fleet.save(tables)?;
                tables.audit(None, "retire", json!({ "kind": kind.to_string(), "keys": retired }))?;
            }
            Ok::<_, Error>(retired)
        })?;
        if retired.is_empty() {
            tell(format_args!("there is only one {kind} key; `cba-server rotate {kind}` makes another"));
            return Ok(());
        }
        tell(format_args!("retired: {}; the newest {kind} key is in use", retired.join(", ")));
        match kind {
            Kind::Signing => {
                tell("a verifier trusts the old keys until it gets the output of `cba-server keys`")
            }
            Kind::PlaceCa => {
                tell(
                    "a TLS server trusts the old CAs until it gets the output of `cba-server keys --place-ca`",
                );
                tell("then reload each, but restart mosquitto 2.0, which keeps a retired CA until you do");
            }
            Kind::Tls | Kind::Ca => {}
        }
        Ok(())
    }
}
