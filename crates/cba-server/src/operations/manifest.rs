//! The file that `apply` reads. A device's keys in it are the options of `invite`.

use std::{
    collections::{BTreeMap, HashSet},
    path::PathBuf,
    time::Duration,
};

use cba_policy::{Label, Labels};
use cba_proto::DeviceName;
use clap::{CommandFactory, FromArgMatches, Parser};
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::{attestation, options, parse_name, settle, terms::Changes};
use crate::{
    error::{Error, Result},
    toml_file::TomlFile,
};

pub(super) const MAX_LEN: usize = 16 << 20;

type Table = BTreeMap<Spanned<String>, Value>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    defaults: Table,
    sensors: BTreeMap<Spanned<String>, PathBuf>,
    devices: BTreeMap<Spanned<String>, Table>,
}

#[derive(Parser)]
#[command(no_binary_name = true)]
pub(super) struct Entry {
    #[arg(long)]
    labels: Vec<Label>,
    #[arg(long, value_parser = settle::parse_time)]
    pub(super) settle: Option<Duration>,
    #[command(flatten)]
    pub(super) changes: Changes,
    #[command(flatten)]
    pub(super) attestation: attestation::Options,
}

/// Each with its offset in the file. Paths are taken from the file's folder.
pub(super) struct Manifest {
    pub(super) sensors: BTreeMap<String, (usize, PathBuf)>,
    pub(super) devices: BTreeMap<DeviceName, (usize, Entry)>,
}

impl Entry {
    pub(super) fn labels(&self) -> Labels {
        self.labels.iter().cloned().map(|Label { key, value }| (key, value)).collect()
    }
}

impl Manifest {
    pub(super) fn parse(file: TomlFile) -> Result<Self> {
        let (written, mut parser) = (file.parse::<Written>()?, Entry::command());
        let beside =
            |path: &PathBuf| file.path.parent().map_or_else(|| path.clone(), |folder| folder.join(path));
        let (mut manifest, mut seen) =
            (Self { sensors: BTreeMap::new(), devices: BTreeMap::new() }, HashSet::new());
        for (name, path) in &written.sensors {
            let offset = name.span().start;
            let name = parse_name(name.get_ref()).map_err(|problem| file.error_at(offset, problem))?;
            manifest.sensors.insert(name, (offset, beside(path)));
        }
        let defaults = manifest.words(file, &mut parser, &written.defaults)?;
        for (name, table) in &written.devices {
            let offset = name.span().start;
            let name: DeviceName =
                name.get_ref().parse().map_err(|problem| file.error_at(offset, problem))?;
            if !seen.insert(name.as_str().to_ascii_lowercase()) {
                return Err(file.error_at(offset, "another device's name differs from this only in capitals"));
            }
            let mut words = defaults.clone();
            for (key, own) in manifest.words(file, &mut parser, table)? {
                // Labels add to those of the defaults.
                let inherited = words.remove(key).filter(|_| key == "labels").unwrap_or_default();
                words.insert(key, [inherited, own].concat());
            }
            let mut entry = read(&mut parser, words.into_values().flatten())
                .map_err(|problem| file.error_at(offset, problem))?;
            if entry.changes.sensor_name.is_none() && !entry.changes.no_sensor {
                let problem = format!(
                    "{name} has no sensor; give it sensor = \"NAME\", or sensor = false for a built-in radio"
                );
                return Err(file.error_at(offset, problem));
            }
            entry.attestation.attestation_key = entry.attestation.attestation_key.as_ref().map(beside);
            entry.attestation.endorsement_key = entry.attestation.endorsement_key.as_ref().map(beside);
            manifest.devices.insert(name, (offset, entry));
        }
        Ok(manifest)
    }

    /// Each key's words, which are checked by themselves so that a mistake names its own line.
    fn words<'a>(
        &self,
        file: TomlFile,
        parser: &mut clap::Command,
        table: &'a Table,
    ) -> Result<BTreeMap<&'a str, Vec<String>>> {
        let mut of_key = |key: &str, value: &Value| {
            let words = match (key, value) {
                ("sensor", Value::Bool(false)) => Ok(vec!["--no-sensor".into()]),
                ("sensor", Value::String(name)) if self.sensors.contains_key(name) => {
                    options::words(parser, "sensor_name", value)
                }
                ("sensor", _) => {
                    Err(Error::Usage("give a name from [sensors], or false for a built-in radio".into()))
                }
                _ if key.contains("sensor") || key.contains('-') => {
                    Err(Error::Usage(format!("{key:?} is not one of the options; keys have _ for -")))
                }
                _ => options::words(parser, key, value),
            }?;
            read(parser, words.clone()).map(|_| words)
        };
        let checked = |(key, value): (&'a Spanned<String>, _)| {
            let words =
                of_key(key.get_ref(), value).map_err(|problem| file.error_at(key.span().start, problem))?;
            Ok((key.get_ref().as_str(), words))
        };
        table.iter().map(checked).collect()
    }
}

fn read(parser: &mut clap::Command, words: impl IntoIterator<Item = String>) -> Result<Entry> {
    let matches = parser.try_get_matches_from_mut(words);
    matches.and_then(|matches| Entry::from_arg_matches(&matches)).map_err(options::usage)
}
