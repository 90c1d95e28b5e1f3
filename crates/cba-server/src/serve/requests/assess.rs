//! Telling a device's user how good its template is.

use cba_proto::{server::Reply, wire::MAX_CONTROL_LEN};

use crate::{
    advice::slow_link,
    serve::{end::End, exchange::Exchange, template::Found},
};

/// Leaves room in the reply for the lines on settling and on a slow link.
const MAX_LEN: usize = MAX_CONTROL_LEN - 1024;

/// As much of the matcher's lines as a reply has room for.
pub(super) fn fitted(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(MAX_LEN));
    text
}

pub(super) async fn run(exchange: &mut Exchange<'_>) -> Result<Reply, End> {
    let replica = exchange.replica.clone();
    let (caller, device, found) =
        exchange.authenticate(move |tables, _, device| Found::look_up(&replica, tables, device)).await?;
    let template = found.open(&exchange.replica, caller.name).await?;
    let mut text = fitted(template.assessment());
    if let Some(settling) = device.settling.describe() {
        // In place of the advice to settle.
        let links = text.lines().filter(|line| !line.starts_with("settle") && !line.starts_with("no need"));
        text = links.flat_map(|line| [line, "\n"]).collect();
        text += &format!(
            "the device settles {settling}: leave it where it is, and run `cba watch`; what it learns counts once the \
             operator has run `cba-server settle NAME --confirm`\n"
        );
    }
    text.extend(slow_link(&device).map(|cost| format!("warning: {cost}\n")));
    Ok(Reply::Assessment(text))
}
