//! `cba-server addresses`.

use std::net::IpAddr;

use cba_proto::{invite::Servers, wire::Address};
use cba_store::clock;
use serde_json::json;

use super::Desk;
use crate::{
    error::{Error, Result},
    keys::Fleet,
};

pub(crate) fn servers(addresses: Vec<Address>) -> Result<Servers> {
    let is_useless = |address: &&Address| {
        address.port() == 0 || address.host().parse().is_ok_and(|ip: IpAddr| ip.is_unspecified())
    };
    if let Some(address) = addresses.iter().find(is_useless) {
        return Err(Error::UselessAddress(address.clone()));
    }
    Servers::try_from(addresses).ok().filter(|servers| !servers.is_empty()).ok_or(Error::AddressCount)
}

pub(super) fn run(desk: &Desk, addresses: Vec<Address>) -> Result<()> {
    if addresses.is_empty() {
        let fleet = desk.store()?.read(Fleet::load)?;
        return desk.print(&fleet.servers.iter().map(|address| format!("{address}\n")).collect::<String>());
    }
    let servers = servers(addresses)?;
    let mut store = desk.store()?;
    store.write(|tables| {
        let mut fleet = Fleet::lock(tables)?;
        fleet.servers = servers;
        fleet.save(tables)?;
        tables.audit(None, "addresses", json!({ "addresses": fleet.servers }))
    })?;
    desk.tell("devices learn the addresses at their next contact; keep an old one working until then");
    let (devices, _) = store.read(|tables| tables.all_devices())?;
    let mut invited = devices.iter().filter(|device| device.open_offer(clock::now()).is_some());
    if let Some(first) = invited.next() {
        let others = match invited.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        desk.tell(format_args!(
            "a waiting invite keeps the addresses that it was made with; if those do not work, \
             run `cba-server invite` again for {}{others}",
            first.name
        ));
    }
    Ok(())
}
