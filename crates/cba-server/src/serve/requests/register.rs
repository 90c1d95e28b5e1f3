//! Redeeming an invite.

use cba_proto::{
    server::{Refusal, Reply},
    wire::Secret,
};
use serde_json::json;

use crate::{
    clock,
    device::Redeemed,
    keys::requested_key,
    serve::{end::End, exchange::Exchange},
    store::Access,
};

pub(super) async fn run(exchange: &mut Exchange<'_>, token: &Secret, csr: &[u8]) -> Result<Reply, End> {
    let (digest, now) = (token.digest(), clock::now());
    let key = requested_key(csr).ok_or(Refusal::BadRequest)?;
    // A read first, so that guesses at a token cost no write.
    let invited = exchange.transact(Access::Read, None, move |tables| tables.invited(&digest)).await?;
    let name = invited.ok_or(Refusal::InviteUnknown)?.name;
    exchange.subject = Some(name);

    let expires = now + exchange.replica.config.certificate_lifetime.as_secs();
    let peer = exchange.connection.peer;
    let redeem = exchange.replica.store.fleet().write(move |tables| {
        let Some(mut device) = tables.lock_device(&name)? else { return Ok(Err(Refusal::InviteUnknown)) };
        let (replaced, was_settling) = (device.key.is_some(), device.watch.settling.describe(now).is_some());
        let redeemed = match device.redeem(&digest, key, now) {
            Ok(redeemed) => redeemed,
            Err(refusal) => return Ok(Err(refusal)),
        };
        device.certificate_expires = Some(expires);
        tables.save_device(&device)?;
        if redeemed == Redeemed::Now {
            let detail = json!({ "key": key.id().to_string(), "replaced": replaced, "peer": peer });
            tables.audit(Some(&name), "register", &detail)?;
            if was_settling {
                tables.audit(Some(&name), "settle", &json!({ "ended_by": "register" }))?;
            }
        }
        Ok(Ok(device))
    });
    let device = redeem.await??;
    exchange.update().certificate = Some(exchange.keyring.issue(name, key, now, expires)?);
    exchange.forget_config();
    exchange.offer_changes(&device)?;
    Ok(Reply::Done)
}
