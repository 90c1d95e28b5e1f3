//! `cba-server audit`.

use std::{
    io::{self, BufWriter, ErrorKind, Write},
    time::Duration,
};

use cba_proto::DeviceName;
use serde_json::Value;

use crate::{
    clock,
    error::{Error, Result},
    home::Home,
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
        let (mut out, mut written) = (BufWriter::new(io::stdout().lock()), Ok(()));
        home.store()?.read(|tables| {
            tables.audit_log(since, |entry| {
                if written.is_ok() && self.device.is_none_or(|wanted| entry.device == Some(wanted.as_str())) {
                    let mut line = entry.detail;
                    line.insert("time".into(), clock::format(entry.time).into());
                    line.insert("event".into(), entry.event.into());
                    line.insert("device".into(), entry.device.into());
                    written = writeln!(out, "{}", Value::from(line));
                }
            })
        })?;
        match written.and_then(|()| out.flush()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::Output(error)),
            _ => Ok(()),
        }
    }
}
