//! Commands on the fleet as a whole: creating it, its keys and its addresses.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use cba_policy::date;
use cba_proto::{invite::Servers, text::public_key_to_pem, wire::Address};
use cba_store::{PostgresUrl, clock};
use serde_json::json;
use x509_cert::der::pem::{self, LineEnding};

use super::{UrlParser, print, tell};
use crate::{
    config::{self, Config},
    duration,
    error::{Error, Result},
    home::{self, Directory, Home},
    keys::{Fleet, KeyError, Kind, OperatorKey, Sealer, file_text},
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
}

impl Init {
    pub(super) fn run(self, dir: &Path) -> Result<()> {
        let servers = servers(self.addresses)?;
        let listen = self.listen.unwrap_or_else(|| default_listen(&servers[0]));
        let (operator, sealer) = (OperatorKey::generate()?, Sealer::generate()?);
        let fleet = Fleet::new(servers, &operator, &sealer)?;
        let (directory, database) = (Directory::create(dir)?, self.database.as_ref());
        directory.fill(|| {
            directory.write(home::OPERATOR_KEY, &file_text(&operator)?)?;
            directory.write(home::SEALING_KEY, &file_text(&sealer)?)?;
            directory.write(home::CONFIG, &config::with_database(&config::initial_text(listen), database))?;
            home::database(directory.location(database), &Config::default()).create(|tables| {
                fleet.save(tables)?;
                Ok(tables.audit(None, "init", json!({ "addresses": fleet.servers }))?)
            })
        })?;
        tell(format_args!("created a fleet in {}; start it with `cba-server serve`", dir.display()));
        Ok(())
    }
}

fn servers(addresses: Vec<Address>) -> Result<Servers> {
    let is_useless = |address: &&Address| {
        address.port() == 0 || address.host().parse().is_ok_and(|ip: IpAddr| ip.is_unspecified())
    };
    if let Some(address) = addresses.iter().find(is_useless) {
        return Err(Error::UselessAddress(address.clone()));
    }
    Servers::try_from(addresses).ok().filter(|servers| !servers.is_empty()).ok_or(Error::AddressCount)
}

fn default_listen(address: &Address) -> SocketAddr {
    let for_name = if address.host() == "localhost" { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    SocketAddr::new(address.host().parse().unwrap_or(for_name.into()), address.port())
}

pub(super) fn keys(home: &Home) -> Result<()> {
    let fleet = home.store()?.read(Fleet::load)?;
    let signing: String = fleet.keys(Kind::Signing).map(|key| public_key_to_pem(&key.public)).collect();
    print(&(signing + &fleet.with_hand_overs(fleet.signed_key_set())?))
}

pub(super) fn place_ca(home: &Home) -> Result<()> {
    let fleet = home.fleet_with_place_ca(&mut home.store()?)?;
    let blocks = fleet
        .keys(Kind::PlaceCa)
        .map(|key| pem::encode_string("CERTIFICATE", LineEnding::LF, &key.certificate));
    print(&blocks.collect::<Result<String, _>>().map_err(|_| KeyError::Damaged)?)
}

pub(super) fn addresses(home: &Home, addresses: Vec<Address>) -> Result<()> {
    if addresses.is_empty() {
        let fleet = home.store()?.read(Fleet::load)?;
        return print(&fleet.servers.iter().map(|address| format!("{address}\n")).collect::<String>());
    }
    let servers = servers(addresses)?;
    let mut store = home.store()?;
    store.write(|tables| {
        let mut fleet = Fleet::lock(tables)?;
        fleet.servers = servers;
        fleet.save(tables)?;
        tables.audit(None, "addresses", json!({ "addresses": fleet.servers }))
    })?;
    tell("devices learn the addresses at their next contact; keep an old one working until then");
    let (devices, _) = store.read(|tables| tables.all_devices())?;
    let mut invited = devices.iter().filter(|device| device.open_offer(clock::now()).is_some());
    if let Some(first) = invited.next() {
        let others = match invited.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        tell(format_args!(
            "a waiting invite keeps the addresses that it was made with; if those do not work, \
             run `cba-server invite` again for {}{others}",
            first.name
        ));
    }
    Ok(())
}

#[derive(clap::Args)]
pub(super) struct OperatorKeyFile {
    /// The operator key, if it is kept outside the server's directory
    #[arg(long, value_name = "FILE")]
    operator_key: Option<PathBuf>,
}

impl OperatorKeyFile {
    pub(super) fn read(&self, home: &Home) -> Result<OperatorKey> {
        home.operator_key(self.operator_key.as_deref())
    }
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
