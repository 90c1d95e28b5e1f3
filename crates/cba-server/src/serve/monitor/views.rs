//! The fleet and its devices, read from the store and given as a page or as JSON.

use cba_policy::Role;
use cba_proto::DeviceName;
use cba_store::{Access, Transaction, clock};
use hyper::StatusCode;

use super::{
    response::{Failure, HTML, JSON, Response, response},
    site::Call,
    steps,
};
use crate::{
    error::Error,
    overview::{Details, Filter, Listing},
    pages,
};

#[derive(Clone, Copy)]
pub(super) enum Form {
    Html,
    Json,
}

pub(super) async fn fleet(call: Call<'_>, form: Form) -> Result<Response, Failure> {
    let (reader, (filter, page)) = (call.reader().await?, parse_query(call)?);
    let (_turn, wanted) = (call.site.viewing.acquire().await, filter.clone());
    let read = move |tables: &mut Transaction| Listing::read(tables, &wanted, &reader.scope);
    let listing = call.site.replica.store.run(Access::Read, None, read).await?;
    Ok(match form {
        Form::Html => response(StatusCode::OK, HTML, pages::fleet(&listing, &filter, page)),
        Form::Json => response(StatusCode::OK, JSON, listing.to_json().to_string()),
    })
}

pub(super) async fn device(call: Call<'_>, name: DeviceName, form: Form) -> Result<Response, Failure> {
    let (reader, _turn) = (call.reader().await?, call.site.viewing.acquire().await);
    // Someone who is not signed in sees every step, and is asked for a token there.
    let role = if reader.name.is_empty() { Role::Operator } else { reader.role };
    let read = move |tables: &mut Transaction| {
        Ok((Details::read(tables, &name, &reader.scope)?, tables.scores(&name)?))
    };
    let (details, scores) = call.site.replica.store.run(Access::Read, None, read).await?;
    let details = details.ok_or(Error::NoDevice(name))?;
    Ok(match form {
        Form::Html => {
            let steps =
                Vec::from_iter(steps::open_to(role, &details.device).into_iter().map(|(command, _)| command));
            response(StatusCode::OK, HTML, pages::device(&details, &scores, &steps, clock::now()))
        }
        Form::Json => {
            let mut json = details.to_json();
            json["heartbeats"] = scores.iter().map(|score| score.to_json()).collect();
            response(StatusCode::OK, JSON, json.to_string())
        }
    })
}

pub(super) async fn refusal(call: Call<'_>, name: DeviceName) -> Result<Response, Failure> {
    let (reader, _turn) = (call.reader().await?, call.site.viewing.acquire().await);
    let read = move |tables: &mut Transaction| match tables.load(&name)? {
        Some(device) if device.has_labels(&reader.scope) => tables.refusal(&name),
        _ => Ok(None),
    };
    let (decision, details) =
        call.site.replica.store.run(Access::Read, None, read).await?.ok_or(Error::NoRefusal(name))?;
    Ok(response(StatusCode::OK, HTML, pages::explain(&name, &decision, &details, true)))
}

fn parse_query(call: Call) -> Result<(Filter, usize), Failure> {
    let (mut filter, mut page) = (Filter::default(), 1);
    let wrong = |problem: &dyn std::fmt::Display| Failure::new(StatusCode::BAD_REQUEST, problem);
    for (key, value) in call.query() {
        match &*key {
            "state" => {
                let states = value.split(',').map(Filter::parse_state).collect::<Result<Vec<_>, _>>();
                filter.states.extend(states.map_err(|problem| wrong(&problem))?);
            }
            "name" => filter.name = value.trim().into(),
            "label" => filter.labels.push(value.parse().map_err(|problem| wrong(&problem))?),
            "page" => page = value.parse().unwrap_or(1),
            _ => return Err(wrong(&"the query takes state, name, label and page")),
        }
    }
    Ok((filter, page))
}
