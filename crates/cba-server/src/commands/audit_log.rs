//! `cba-server audit`.

use std::{
    io::{self, ErrorKind, Write},
    time::Duration,
};

use cba_cli::tell;
use cba_proto::DeviceName;
use cba_store::{AuditCursor, StoreError, clock};
use serde_json::Value;

use crate::{
    duration,
    error::{Error, Result},
    home::Home,
};

#[derive(clap::Args)]
pub(super) struct Audit {
    /// Only the entries about this device
    #[arg(long, value_name = "NAME")]
    device: Option<DeviceName>,
    /// Only the entries of this long ago and later, such as 12h
    #[arg(long, value_name = "DURATION", value_parser = duration::parse_duration)]
    since: Option<Duration>,
}

impl Audit {
    pub(super) fn run(self, home: &Home) -> Result<()> {
        let since = self.since.map_or(0, |ago| clock::now().saturating_sub(ago.as_secs()));
        let (mut store, mut out) = (home.store()?, io::stdout().lock());
        if let Some(name) = self.device
            && store.read(|tables| tables.load(&name)).is_ok_and(|found| found.is_none())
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
            let text: String = page.into_iter().map(|entry| format!("{}\n", Value::from(entry))).collect();
            match out.write_all(text.as_bytes()) {
                Err(error) if error.kind() != ErrorKind::BrokenPipe => return Err(Error::Output(error)),
                Ok(()) if !text.is_empty() => {}
                _ => return Ok(()),
            }
        }
    }
}
