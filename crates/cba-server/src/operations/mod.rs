//! What can be done to a running fleet. The commands, the API and the page's forms all come down to the words of a
//! command line, so they share one parser, one check of roles and one implementation.

mod addresses;
mod allow;
mod apply;
mod attestation;
mod audit_log;
mod configure;
mod desk;
mod devices;
mod invite;
mod manifest;
mod options;
mod re_enrol;
mod release;
mod report;
mod selection;
mod sensors;
mod settle;
mod show;
mod terms;
mod webhooks;

use std::path::PathBuf;

use cba_policy::Role;
use cba_proto::{DeviceName, wire::Address};
use clap::{CommandFactory, Parser};
use serde_json::{Map, Value};

use self::selection::Selection;
pub(crate) use self::{
    addresses::servers,
    desk::{Desk, Files, Reply},
    invite::OperatorKeyFile,
    options::parse_name,
    settle::with_candidates,
};
use crate::error::{Error, Result};

/// What `POST /api/devices/NAME/ACTION` takes.
pub(crate) const ACTIONS: [&str; 9] =
    ["allow", "configure", "delete", "re-enrol", "release", "reset", "revoke", "settle", "unlock"];

#[derive(clap::Subcommand)]
pub(crate) enum Operation {
    /// Prints a one-time invite for a new device, or with --replace for one that returns
    Invite(invite::Invite),
    /// Brings devices, sensors, labels and settings to what a file says, and prints the differences
    Apply(apply::Apply),
    /// Prints the public keys that verify proofs
    Keys {
        /// Print the CA of place certificates instead, for TLS servers to trust
        #[arg(long)]
        place_ca: bool,
    },
    /// Lists the devices, with their presence and their last contact
    Devices(show::List),
    /// Shows a device with its recent verdicts, and how good its links are
    Show {
        /// The device
        name: DeviceName,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Sums up each device's heartbeats: its matches, the causes of its misses, and how long it would have been locked out
    Report(report::Report),
    /// Writes a web page that shows why a device's last refused proof or heartbeat was refused
    Explain {
        /// The device
        name: DeviceName,
        /// The page to write, in place of standard output
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Changes a device's labels, radio settings, strictness, assurance, sensor, certificates' lifetime or grace
    Configure(configure::Configure),
    /// Names the sensors that devices share, and replaces one for all of its devices
    #[command(subcommand)]
    Sensor(sensors::Command),
    /// Changes which TAs may register as a device that must be attested
    #[command(subcommand)]
    Measurement(attestation::Command),
    /// Has a device's heartbeats learn the room's other patterns, which count once you confirm that it stayed put
    Settle(settle::Settle),
    /// Gives a device place certificates on your word for a time, whatever its heartbeats show
    Allow(allow::Allow),
    /// Clears a device's failed and unaccepted attempts, on your word that it is at its place
    Unlock(Selection),
    /// Has `cba watch` enrol a device again by itself, as after a refit, if it is still at its site
    #[command(aliases = ["re-enroll", "reenrol", "reenroll"])]
    ReEnrol(re_enrol::ReEnrol),
    /// Forgets a device's place and failures, and lets it enrol again within 24h
    Reset {
        #[command(flatten)]
        devices: Selection,
        /// Keep its place until a new one is enrolled
        #[arg(long)]
        keep_place: bool,
    },
    /// Shuts a device out at once, and cancels its invite
    Revoke(Selection),
    /// Shuts a device out, and deletes all that is known of it but its audit entries
    Delete {
        #[command(flatten)]
        devices: Selection,
        /// Destroy all that it has sealed, too; a device that has sealed anything needs this
        #[arg(long)]
        destroy_secrets: bool,
    },
    /// Lets one device open its sealed secrets for a short time, wherever it is
    Release(release::Release),
    /// Prints the addresses that devices try, or sets them
    Addresses {
        /// The new addresses, in the order to try them
        #[arg(value_name = "HOST:PORT")]
        addresses: Vec<Address>,
    },
    /// Sends each change of a device's presence to URLs of yours
    #[command(subcommand)]
    Webhook(webhooks::Command),
    /// Prints the audit log as JSON Lines, oldest first
    Audit(audit_log::Audit),
}

/// Which fleet a command is for.
#[derive(clap::Args)]
#[command(next_display_order = 100)]
pub(crate) struct Whereabouts {
    /// The server's directory
    #[arg(
        long,
        global = true,
        value_name = "DIR",
        env = "CBA_SERVER_DIR",
        default_value = "/var/lib/cba-server"
    )]
    pub(crate) dir: PathBuf,
    /// Use the API at this URL in place of a directory, with the token of CBA_SERVER_TOKEN or --token-file
    #[arg(long, global = true, value_name = "URL", env = "CBA_SERVER_URL")]
    pub(crate) server: Option<String>,
    /// What `cba-server token add` printed
    #[arg(long, global = true, value_name = "FILE", env = "CBA_SERVER_TOKEN_FILE")]
    pub(crate) token_file: Option<PathBuf>,
    /// Trust this CA for --server, and not the system's: as a rule, the output of `keys --place-ca`
    #[arg(long, global = true, value_name = "FILE", env = "CBA_SERVER_CA")]
    pub(crate) server_ca: Option<PathBuf>,
}

#[derive(Parser)]
#[command(name = "cba-server", no_binary_name = true)]
struct Line {
    /// A remote command sends its words as they were typed.
    #[command(flatten)]
    _ignored: Whereabouts,
    #[command(subcommand)]
    operation: Operation,
}

impl Operation {
    pub(crate) fn parse(words: &[String]) -> Result<Self> {
        Ok(Line::try_parse_from(words).map_err(options::usage)?.operation)
    }

    /// From a command's name, and its options as JSON.
    pub(crate) fn of(command: &str, name: Option<&DeviceName>, given: &Map<String, Value>) -> Result<Self> {
        let (line, mut words) = (Line::command(), vec![command.to_owned()]);
        let known =
            line.find_subcommand(command).ok_or_else(|| Error::Usage("there is no such command".into()))?;
        words.extend(name.map(DeviceName::to_string));
        for (key, value) in given {
            words.extend(options::words(known, key, value)?);
        }
        Self::parse(&words)
    }

    /// The least role that may do this, and whether its token must reach the whole fleet.
    pub(crate) fn needs(&self) -> (Role, bool) {
        match self {
            Self::Keys { .. }
            | Self::Devices(_)
            | Self::Show { .. }
            | Self::Report(_)
            | Self::Explain { .. } => (Role::Viewer, false),
            Self::Audit(audit) => (Role::Viewer, audit.is_of_all()),
            Self::Unlock(_) => (Role::Helpdesk, false),
            Self::Allow(allow) => (allow.least_role(), false),
            Self::Configure(_)
            | Self::Measurement(_)
            | Self::Settle(_)
            | Self::ReEnrol(_)
            | Self::Reset { .. }
            | Self::Revoke(_)
            | Self::Release(_)
            | Self::Delete { .. } => (Role::Operator, false),
            Self::Invite(_)
            | Self::Apply(_)
            | Self::Sensor(_)
            | Self::Addresses { .. }
            | Self::Webhook(_) => (Role::Operator, true),
        }
    }

    /// Reads the files that it names, for a server that must never read its own on a caller's word.
    pub(crate) fn files(&self) -> Result<Files> {
        match self {
            Self::Apply(apply) => apply.files(),
            Self::Configure(configure) => desk::read_files(configure.file()),
            Self::Sensor(command) => desk::read_files(command.file()),
            _ => Ok(Files::new()),
        }
    }

    fn is_dry_run(&self) -> bool {
        match self {
            Self::Apply(apply) => apply.dry_run,
            Self::Sensor(sensors::Command::Add(named) | sensors::Command::Replace(named)) => named.dry_run,
            Self::Measurement(
                attestation::Command::Allow(change) | attestation::Command::Withdraw(change),
            ) => change.dry_run,
            Self::Configure(configure::Configure { devices, .. })
            | Self::Settle(settle::Settle { devices, .. })
            | Self::Allow(allow::Allow { devices, .. })
            | Self::ReEnrol(re_enrol::ReEnrol { devices, .. })
            | Self::Reset { devices, .. }
            | Self::Unlock(devices)
            | Self::Revoke(devices)
            | Self::Release(release::Release { devices, .. })
            | Self::Delete { devices, .. } => devices.dry_run,
            _ => false,
        }
    }

    pub(crate) fn run(self, desk: &Desk) -> Result<()> {
        desk.admit(self.needs())?;
        if self.is_dry_run() {
            desk.check_schema()?;
        }
        match self {
            Self::Invite(invite) => invite.run(desk),
            Self::Apply(apply) => apply.run(desk),
            Self::Keys { place_ca } => show::keys(desk, place_ca),
            Self::Devices(list) => list.run(desk),
            Self::Show { name, json } => show::show(desk, &name, json),
            Self::Report(report) => report.run(desk),
            Self::Explain { name, output } => show::explain(desk, &name, output),
            Self::Configure(configure) => configure.run(desk),
            Self::Sensor(command) => command.run(desk),
            Self::Measurement(command) => command.run(desk),
            Self::Settle(settle) => settle.run(desk),
            Self::Allow(allow) => allow.run(desk),
            Self::Unlock(devices) => devices::unlock(desk, &devices),
            Self::ReEnrol(re_enrol) => re_enrol.run(desk),
            Self::Reset { devices, keep_place } => devices::reset(desk, &devices, keep_place),
            Self::Revoke(devices) => devices::revoke(desk, &devices),
            Self::Delete { devices, destroy_secrets } => devices::delete(desk, &devices, destroy_secrets),
            Self::Release(release) => release.run(desk),
            Self::Addresses { addresses } => addresses::run(desk, addresses),
            Self::Webhook(command) => command.run(desk),
            Self::Audit(audit) => audit.run(desk),
        }
    }
}

#[test]
fn the_openapi_description_has_each_action_with_its_options() {
    let description: Value = include_str!("../../openapi.json").parse().unwrap();
    for action in ACTIONS {
        let body = &description["paths"][format!("/api/devices/{{name}}/{action}")]["post"]["requestBody"];
        let described = body["content"]["application/json"]["schema"]["properties"].as_object().unwrap();
        let line = Line::command();
        let options = line.find_subcommand(action).unwrap().get_arguments().filter_map(clap::Arg::get_long);
        // The path names the device, and a file needs `/api/command`.
        let mut options = Vec::from_iter(
            options.filter(|long| !["label", "sensor"].contains(long)).map(|long| long.replace('-', "_")),
        );
        options.sort();
        assert_eq!(Vec::from_iter(described.keys().cloned()), options, "{action}");
    }
}
