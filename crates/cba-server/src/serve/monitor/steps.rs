//! Taking, from a device's page, a step that its advice names.

use std::collections::HashMap;

use cba_policy::{Device, Role};
use cba_proto::DeviceName;
use cba_store::{Access, Transaction, clock};
use hyper::{StatusCode, body::Incoming};

use super::{
    access::Holder,
    response::{Failure, HTML, Response, response},
    site::{Call, MAX_BODY_LEN, read},
};
use crate::{
    advice::advised_commands,
    error::Error,
    keys::hash,
    operations::{ACTIONS, Files, Operation},
    pages,
};

fn operation(command: &str, reason: &str) -> Result<Operation, Error> {
    Operation::parse(&Vec::from_iter(
        command.split(' ').map(String::from).chain([format!("--reason={reason}")]),
    ))
}

/// The advised commands that this role may run, each with its advice.
pub(super) fn open_to(role: Role, device: &Device) -> Vec<(String, String)> {
    let mut steps = advised_commands(device, clock::now());
    steps.retain(|(command, _)| {
        command.split(' ').next().is_some_and(|action| ACTIONS.contains(&action))
            && operation(command, "any").is_ok_and(|operation| operation.needs().0 <= role)
    });
    steps
}

/// Only what is advised now can be done, so neither a stale page nor a stranger's link leads elsewhere.
async fn advice(call: Call<'_>, holder: &Holder, name: DeviceName, command: &str) -> Result<String, Failure> {
    let load = move |tables: &mut Transaction| {
        let (rules, now) = (tables.rules(), tables.now()?);
        Ok(tables.load(&name)?.map(|device| device.at(&rules, now)))
    };
    let device = call.site.replica.store.run(Access::Read, None, load).await?;
    let device =
        device.filter(|device| device.has_labels(&holder.token.scope)).ok_or(Error::NoDevice(name))?;
    let step = open_to(Role::Operator, &device).into_iter().find(|(advised, _)| advised == command);
    let (_, advice) = step.ok_or_else(|| {
        Failure::new(StatusCode::CONFLICT, "this step is not advised now; look at the device's page again")
    })?;
    match operation(command, "any")?.needs().0 {
        role if role > holder.token.role => Err(Error::Role(role, holder.token.role).into()),
        _ => Ok(advice),
    }
}

pub(super) async fn offer(call: Call<'_>, name: DeviceName) -> Result<Response, Failure> {
    let (holder, command) = (
        call.holder().await?,
        HashMap::<_, _>::from_iter(call.query()).remove("command").unwrap_or_default(),
    );
    let advice = advice(call, &holder, name, &command).await?;
    Ok(response(StatusCode::OK, HTML, pages::step(&name, &command, &advice, &holder.token, &holder.form_key)))
}

pub(super) async fn take(call: Call<'_>, body: Incoming, name: DeviceName) -> Result<Response, Failure> {
    let holder = call.holder().await?;
    let mut form =
        HashMap::<_, _>::from_iter(form_urlencoded::parse(&read(body, MAX_BODY_LEN).await?).into_owned());
    let [key, command, reason] =
        ["key", "command", "reason"].map(|field| form.remove(field).unwrap_or_default());
    // Hashed, so that the time which this takes gives nothing away.
    if hash::<32>(key.as_bytes()) != hash::<32>(holder.form_key.as_bytes()) {
        return Err(Failure::new(
            StatusCode::FORBIDDEN,
            "this form is not from the fleet's own page; open the device there",
        ));
    }
    advice(call, &holder, name, &command).await?;
    let reply = call.operate(holder.token, operation(&command, &reason)?, Files::new()).await?;
    Ok(response(StatusCode::OK, HTML, pages::step_taken(&name, &reply.notes)))
}
