//! `cba-server audit`.

use std::{
    io::{self, ErrorKind, Write},
    time::Duration,
};

use cba_cli::tell;
use cba_proto::DeviceName;
use serde_json::Value;

use crate::{
    clock,
    error::{Error, Result},
    home::Home,
    store::{AuditCursor, StoreError},
};

#[derive(clap::Args)]
pub(super) struct Audit {
    /// Only the entries about this device
    #[arg(long, value_name = "NAME")]
    device: Option<DeviceName>,
    /// Only the entries of this long ago and later, such as 12h
    #[arg(long, value_name = "DURATION", value_parser = clock::parse_duration)]
    since: Option<Duration>,
}

impl Audit {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let since = self.since.map_or(0, |ago| clock::now().saturating_sub(ago.as_secs()));
        let (mut store, mut out) = (home.store()?, io::stdout().lock());
        if let Some(name) = self.device
            && store.read(|tables| tables.device(&name)).is_ok_and(|found| found.is_none())
        {
            // A deleted device still has its entries.
            tell(format_args!("warning: {}", Error::NoDevice(name)));
        }
        let mut cursor = AuditCursor::new(&mut store, self.device, since)?;
        loop {
            let page = match cursor.next_page(&mut store) {
                // The connection may have been closed while a pager waited.
                Err(StoreError::Unavailable(_)) => {
                    store = home.store()?;
                    cursor.next_page(&mut store)?
                }
                page => page?,
            };
            let lines = page.into_iter().map(|entry| {
                let mut line = entry.detail;
                line.insert("time".into(), clock::format(entry.time).into());
                line.insert("event".into(), entry.event.into());
                line.insert("device".into(), entry.device.into());
                format!("{}\n", Value::from(line))
            });
            let text: String = lines.collect();
            match out.write_all(text.as_bytes()) {
                Err(error) if error.kind() != ErrorKind::BrokenPipe => return Err(Error::Output(error)),
                Ok(()) if !text.is_empty() => {}
                _ => return Ok(()),
            }
        }
    }
}
