//! `cba-server sensor`: the sensors that have names.

use std::{
    collections::{BTreeMap, HashMap},
    path::{Path, PathBuf},
};

use cba_policy::{Denied, Device, SealedPairing, Terms};
use cba_proto::{
    DeviceName,
    pairing::Pairing,
    text::{Block, MAX_TEXT_LEN},
};
use cba_store::{Transaction, clock};
use serde_json::{Value, json};

use super::{
    Desk,
    configure::{change_terms, warn_of_change},
    parse_name,
};
use crate::{
    error::{Error, Result},
    keys::{Fleet, Sealer, hash},
    table::table,
};

/// For a sensor's key, the pairing that its devices are to have from now on.
pub(super) type Swaps = HashMap<[u8; 65], SealedPairing>;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Names a sensor, for --sensor-name; devices that are paired with it already belong to the name too
    Add(Named),
    /// Gives the name, and every device that has its sensor, another sensor or a new pairing
    Replace(Named),
    /// Lists the named sensors, with their devices
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Forgets a name; its devices keep their sensor
    Remove {
        /// The sensor
        #[arg(value_parser = parse_name)]
        name: String,
    },
}

#[derive(clap::Args)]
pub(crate) struct Named {
    /// The sensor
    #[arg(value_parser = parse_name)]
    name: String,
    /// What `cba-sensor init` or `cba-sensor pair` printed
    file: PathBuf,
    /// Only say which devices would change
    #[arg(long)]
    pub(super) dry_run: bool,
}

impl Command {
    pub(super) fn file(&self) -> Option<&Path> {
        if let Self::Add(named) | Self::Replace(named) = self { Some(&named.file) } else { None }
    }

    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        match self {
            Self::Add(named) => named.run(desk, false),
            Self::Replace(named) => named.run(desk, true),
            Self::List { json } => list(desk, json),
            Self::Remove { name } => {
                desk.store()?.write(|tables| {
                    Fleet::lock(tables)?;
                    tables.sensors()?.remove(&name).ok_or_else(|| Error::NoSuchSensor(name.clone()))?;
                    remove(tables, &name)
                })?;
                desk.tell(format_args!(
                    "no sensor is called {name} any more; its devices keep their pairings"
                ));
                Ok(())
            }
        }
    }
}

impl Named {
    fn run(self, desk: &Desk, replaces: bool) -> Result<()> {
        let (name, pairing, sealer) = (&self.name, read_pairing(desk, &self.file)?, desk.sealer()?);
        let changes = desk.store()?.write_if(!self.dry_run, |tables| {
            Fleet::lock(tables)?.check_sealer(&sealer)?;
            let (mut sensors, mut swaps, mut changes) = (tables.sensors()?, Swaps::new(), Vec::new());
            let exists = sensors.contains_key(name);
            // So that a file which still has the old one does not bring it back.
            if let Some(old) = sensors.get(name).and_then(|old| open(old, &sealer)) {
                tables.note_replaced(&digest(&old), true)?;
            }
            tables.note_replaced(&digest(&pairing), false)?;
            match (set(tables, &sealer, (&mut sensors, &mut swaps), name, &pairing)?, exists, replaces) {
                (_, false, true) => return Err(Error::NoSuchSensor(name.clone())),
                (true, true, false) => return Err(Error::SensorExists(name.clone())),
                (false, ..) => return Ok(None),
                _ => check_distinct(&sensors)?,
            }
            for device in tables.all_devices()?.0 {
                changes.extend(swap(desk, tables, &device, &swaps)?);
            }
            Ok(Some(changes))
        })?;
        let Some(changes) = changes else {
            desk.tell(format_args!("nothing changed: {name} has this pairing already"));
            return Ok(());
        };
        let names = Vec::from_iter(changes.iter().map(|(device, _)| device.name));
        desk.note_changed(&names);
        desk.print(&names.iter().map(|name| format!("{name}\n")).collect::<String>())?;
        if self.dry_run {
            desk.tell(format_args!("nothing is changed; this would change {}", names.len()));
        } else {
            desk.tell(format_args!(
                "{name} is the sensor at {}; devices that get it at their next contact: {}",
                pairing.sensor.address,
                names.len()
            ));
        }
        changes.iter().try_for_each(|(before, after)| warn_of_change(desk, before, after))
    }
}

pub(super) fn read_pairing(desk: &Desk, path: &Path) -> Result<Pairing> {
    Pairing::from_text(&desk.read(path, MAX_TEXT_LEN)?).map_err(|error| Error::Block(path.into(), error))
}

pub(super) fn seal(Pairing { sensor, secret }: &Pairing, sealer: &Sealer) -> Result<SealedPairing> {
    Ok(SealedPairing { secret: sealer.seal(secret, &sensor.key.to_sec1())?, sensor: sensor.clone() })
}

fn open(SealedPairing { sensor, secret }: &SealedPairing, sealer: &Sealer) -> Option<Pairing> {
    Some(Pairing { sensor: sensor.clone(), secret: sealer.open(secret, &sensor.key.to_sec1()).ok()? })
}

fn digest(Pairing { sensor, secret }: &Pairing) -> [u8; 32] {
    hash(&[&secret.digest()[..], &sensor.key.to_sec1(), sensor.address.to_string().as_bytes()].concat())
}

/// Gives a name its pairing, and says whether that is a change. The fleet must be locked.
pub(super) fn set(
    tables: &mut Transaction,
    sealer: &Sealer,
    (sensors, swaps): (&mut BTreeMap<String, SealedPairing>, &mut Swaps),
    name: &str,
    pairing: &Pairing,
) -> Result<bool> {
    let key = pairing.sensor.key.to_sec1();
    if sensors.get(name).and_then(|old| open(old, sealer)).is_some_and(|old| digest(&old) == digest(pairing))
    {
        return Ok(false);
    }
    if tables.is_replaced(&digest(pairing))? {
        return Err(Error::ReplacedPairing);
    }
    let sealed = seal(pairing, sealer)?;
    tables.save_sensor(name, &sealed)?;
    tables.audit(None, "sensor", json!({ "name": name, "address": sealed.sensor.address }))?;
    swaps.entry(key).or_insert_with(|| sealed.clone());
    swaps.extend(sensors.insert(name.into(), sealed.clone()).map(|old| (old.sensor.key.to_sec1(), sealed)));
    Ok(true)
}

pub(super) fn remove(tables: &mut Transaction, name: &str) -> Result<()> {
    tables.delete_sensor(name)?;
    Ok(tables.audit(None, "sensor", json!({ "removed": name }))?)
}

/// Two names for one sensor are likely a mix-up of files, and would tie two sites to one place.
pub(super) fn check_distinct(sensors: &BTreeMap<String, SealedPairing>) -> Result<()> {
    let mut names = HashMap::new();
    let twins = sensors
        .iter()
        .find_map(|(name, paired)| Some((names.insert(paired.sensor.key.to_sec1(), name)?, name)));
    twins.map_or(Ok(()), |(first, second)| Err(Error::SameSensor(first.clone(), second.clone())))
}

/// Gives the device as it was and as it is, if it has changed.
pub(super) fn swap(
    desk: &Desk,
    tables: &mut Transaction,
    seen: &Device,
    swaps: &Swaps,
) -> Result<Option<(Device, Device)>> {
    let new = |terms: &Terms| swaps.get(&terms.sensor_key()?.to_sec1());
    if new(&seen.terms).or_else(|| new(&seen.offer()?.terms)).is_none() {
        return Ok(None);
    }
    let Some(mut device) = tables.load(&seen.name)? else { return Ok(None) };
    if device.seems_stolen() {
        desk.tell(format_args!("left out: {}", Denied::SeemsStolen(device.name)));
        return Ok(None);
    }
    let swap = |terms: &mut Terms| {
        terms.pairing = new(terms).cloned().or_else(|| terms.pairing.take());
        Ok(())
    };
    let (before, is_change) = (device.clone(), tables.apply(&mut device, |step| change_terms(step, swap))??);
    Ok(is_change.then_some((before, device)))
}

fn list(desk: &Desk, json: bool) -> Result<()> {
    let (sensors, (devices, _)) =
        desk.store()?.read(|tables| Ok::<_, Error>((tables.sensors()?, tables.all_devices()?)))?;
    let mut users = HashMap::<_, Vec<DeviceName>>::new();
    for device in devices {
        let terms = device.coming_terms(clock::now());
        users.entry(terms.sensor_key().map(|key| key.to_sec1())).or_default().push(device.name);
    }
    let records = Vec::from_iter(sensors.iter().map(|(name, SealedPairing { sensor, .. })| {
        let devices = users.remove(&Some(sensor.key.to_sec1())).unwrap_or_default();
        json!({ "name": name, "address": sensor.address, "devices": devices })
    }));
    desk.print(&if json {
        format!("{:#}\n", Value::from(records))
    } else {
        table(&records, &["name", "address", "devices"])
    })
}
