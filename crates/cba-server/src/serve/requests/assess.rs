//! Telling a device's user how good its template is.

use cba_proto::{server::Reply, wire::MAX_CONTROL_LEN};

use super::{
    exchange::{End, Exchange},
    place::Place,
    recorder::compute,
};
use crate::clock;

/// Leaves room in the reply for the line on settling.
const MAX_LEN: usize = MAX_CONTROL_LEN - 256;

pub(super) async fn run(exchange: &mut Exchange<'_>) -> Result<Reply, End> {
    let replica = exchange.replica.clone();
    let (caller, device, place) =
        exchange.authenticate(move |tables, device| Place::look_up(&replica, tables, device)).await?;
    let (_, template) = place.open(&exchange.replica, caller.name).await?;
    let mut text = compute(&exchange.replica, move || template.assessment()).await?;
    text.truncate(text.floor_char_boundary(MAX_LEN));
    if let Some(settling) = device.watch.settling.describe(clock::now()) {
        text = format!(
            "{}\nthe device settles {settling}: leave it where it is, and run `cba watch`\n",
            text.trim_end()
        );
    }
    Ok(Reply::Assessment(text))
}
