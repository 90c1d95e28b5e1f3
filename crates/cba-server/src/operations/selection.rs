//! Choosing devices by name or by label, and changing them all in one transaction.

use cba_policy::{Denied, Device, Label, Role, Step};
use cba_proto::DeviceName;
use cba_store::Transaction;

use super::Desk;
use crate::error::{Error, Result};

const MAX_REASON_LEN: usize = 200;

#[derive(clap::Args)]
pub(crate) struct Selection {
    /// The device
    #[arg(required_unless_present = "labels")]
    pub(super) name: Option<DeviceName>,
    /// Every device that has this label; give several for those that have them all
    #[arg(long = "label", value_name = "KEY=VALUE")]
    pub(super) labels: Vec<Label>,
    /// Only say which devices would change
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Why, for the audit log
    #[arg(long, value_name = "TEXT", value_parser = parse_reason)]
    pub(super) reason: Option<String>,
}

pub(super) fn parse_reason(text: &str) -> Result<String, String> {
    let is_sound = |text: &&str| {
        (1..=MAX_REASON_LEN).contains(&text.chars().count()) && !text.contains(char::is_control)
    };
    Some(text.trim())
        .filter(is_sound)
        .map(Into::into)
        .ok_or_else(|| format!("a reason is one line of up to {MAX_REASON_LEN} characters"))
}

impl Selection {
    /// Lets an event happen to each. Gives its answers with the devices that it leaves, or in a dry run none.
    pub(super) fn change<T>(
        &self,
        desk: &Desk,
        event: impl Fn(&mut Step) -> Result<T>,
    ) -> Result<Vec<(T, Device)>> {
        self.change_stored(
            desk,
            |tables, name| tables.load(name),
            |tables, device| tables.apply(device, &event)?,
        )
    }

    /// The same for work that needs the store.
    pub(super) fn change_stored<T>(
        &self,
        desk: &Desk,
        load: impl Fn(&mut Transaction<'_>, &DeviceName) -> Result<Option<Device>, cba_store::StoreError>,
        work: impl Fn(&mut Transaction, &mut Device) -> Result<T>,
    ) -> Result<Vec<(T, Device)>> {
        self.change_or_rehearse(desk, load, work).map(|done| if self.dry_run { Vec::new() } else { done })
    }

    /// Of several, one whose state denies the change is left out and named. Any other error changes none.
    pub(super) fn change_or_rehearse<T>(
        &self,
        desk: &Desk,
        load: impl Fn(&mut Transaction<'_>, &DeviceName) -> Result<Option<Device>, cba_store::StoreError>,
        work: impl Fn(&mut Transaction, &mut Device) -> Result<T>,
    ) -> Result<Vec<(T, Device)>> {
        let wanted = [desk.scope(), &self.labels].concat();
        let (mut done, mut changed, mut left_out) = (Vec::new(), Vec::new(), Vec::new());
        desk.store_for(self.reason.as_deref())?.write_if(!self.dry_run, |tables| {
            let (rules, now) = (tables.rules(), tables.now()?);
            for name in self.names(desk, tables, &wanted)? {
                let Some(mut device) = load(tables, &name)?.filter(|device| device.has_labels(&wanted))
                else {
                    continue;
                };
                let before = device.clone().at(&rules, now);
                match work(tables, &mut device) {
                    Err(Error::Denied(denial)) if self.name.is_none() => left_out.push(denial),
                    answer => {
                        changed.extend((device.clone().at(&rules, now) != before).then_some(name));
                        done.push((answer?, device));
                    }
                }
            }
            Ok::<_, Error>(())
        })?;
        left_out.iter().for_each(|denial| desk.tell(format_args!("left out: {denial}")));
        if done.is_empty() {
            return Err(match self.name {
                Some(name) if self.labels.is_empty() => Error::NoDevice(name),
                _ if left_out.is_empty() => Error::NoLabelled,
                _ => Error::AllLeftOut,
            });
        }
        desk.note_changed(&changed);
        if self.dry_run || self.name.is_none() {
            desk.print(&changed.iter().map(|name| format!("{name}\n")).collect::<String>())?;
            let verb = if self.dry_run { "nothing is changed; this would change" } else { "changed" };
            desk.tell(format_args!("{verb} {} of {}", changed.len(), done.len() + left_out.len()));
        }
        Ok(done)
    }

    /// Only an operator who names a device may vouch for one that seems stolen. A thief can telephone a help desk too.
    pub(super) fn may_vouch_for(&self, desk: &Desk, step: &Step) -> Result<(), Denied> {
        let is_meant = self.name.is_some() && desk.role() == Role::Operator;
        if is_meant || !step.device().seems_stolen() {
            Ok(())
        } else {
            Err(Denied::SeemsStolen(step.device().name))
        }
    }

    /// In order, so that two such changes cannot wait for each other's locks.
    fn names(&self, desk: &Desk, tables: &mut Transaction, wanted: &[Label]) -> Result<Vec<DeviceName>> {
        if let Some(name) = self.name {
            return Ok(vec![name]);
        }
        let (devices, damaged) = tables.all_devices()?;
        for name in damaged.iter().filter(|_| desk.scope().is_empty()) {
            desk.tell(format_args!("warning: the record of {name} is damaged, so no label reaches it"));
        }
        Ok(devices.iter().filter(|device| device.has_labels(wanted)).map(|device| device.name).collect())
    }
}
