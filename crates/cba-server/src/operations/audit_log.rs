//! `cba-server audit`.

use std::time::Duration;

use cba_proto::DeviceName;
use cba_store::{AuditCursor, StoreError, clock};
use serde_json::Value;

use super::Desk;
use crate::{
    duration,
    error::{Error, Result},
};

#[derive(clap::Args)]
pub(crate) struct Audit {
    /// Only the entries about this device
    #[arg(long, value_name = "NAME")]
    device: Option<DeviceName>,
    /// Only the entries of this long ago and later, such as 12h
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_duration)]
    since: Option<Duration>,
}

impl Audit {
    pub(super) fn is_of_all(&self) -> bool {
        self.device.is_none()
    }

    pub(super) fn run(self, desk: &Desk) -> Result<()> {
        let since = self.since.map_or(0, |ago| clock::now().saturating_sub(ago.as_secs()));
        let mut store = desk.store()?;
        if let Some(name) = self.device.filter(|_| !desk.scope().is_empty()) {
            store.read(|tables| desk.load(tables, &name))?;
        }
        if let Some(name) = self.device
            && store.read(|tables| tables.load(&name)).is_ok_and(|found| found.is_none())
        {
            // A deleted device still has its entries.
            desk.tell(format_args!("warning: {}", Error::NoDevice(name)));
        }
        let mut cursor = AuditCursor::new(&mut store, self.device, since)?;
        loop {
            let page = match cursor.next_page(&mut store) {
                // The connection may have been closed while a pager waited.
                Err(StoreError::Unavailable(_)) => {
                    store = desk.store()?;
                    cursor.next_page(&mut store)?
                }
                page => page?,
            };
            let text: String = page.into_iter().map(|entry| format!("{}\n", Value::from(entry))).collect();
            if text.is_empty() || !desk.print_on(&text)? {
                return Ok(());
            }
        }
    }
}
