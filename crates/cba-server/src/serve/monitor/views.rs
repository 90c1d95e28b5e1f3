//! The fleet and its devices, read from the store and given as a page or as JSON.

use cba_proto::DeviceName;
use cba_store::{Access, StoreError, clock};

use crate::{
    error::Error,
    overview::{Details, Filter, Listing, UnknownState},
    pages,
    serve::replica::Replica,
};

#[derive(Clone, Copy)]
pub(super) enum View {
    Fleet,
    Device(DeviceName),
    Refusal(DeviceName),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Html,
    Json,
}

impl View {
    pub(super) fn at(path: &str) -> Option<(Self, Form)> {
        Some(match path.split('/').skip(1).collect::<Vec<_>>()[..] {
            [""] => (Self::Fleet, Form::Html),
            ["devices", name] => (Self::Device(name.parse().ok()?), Form::Html),
            ["refusals", name] => (Self::Refusal(name.parse().ok()?), Form::Html),
            ["api", "devices"] => (Self::Fleet, Form::Json),
            ["api", "devices", name] => (Self::Device(name.parse().ok()?), Form::Json),
            _ => return None,
        })
    }
}

/// Why there is nothing to show.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unseen {
    #[error(transparent)]
    Query(#[from] UnknownState),
    #[error(transparent)]
    Missing(Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(super) async fn render(replica: &Replica, view: View, form: Form, query: &str) -> Result<String, Unseen> {
    let store = &replica.store;
    Ok(match view {
        View::Fleet => {
            let (filter, page) = parse_query(query)?;
            let wanted = filter.clone();
            let listing = store.run(Access::Read, None, move |tables| Listing::read(tables, &wanted)).await?;
            match form {
                Form::Html => pages::fleet(&listing, &filter, page),
                Form::Json => listing.to_json().to_string(),
            }
        }
        View::Device(name) => {
            let details = store.run(Access::Read, None, move |tables| Details::read(tables, &name)).await?;
            let details = details.ok_or(Unseen::Missing(Error::NoDevice(name)))?;
            let scores = store.run(Access::Read, None, move |tables| tables.scores(&name)).await?;
            match form {
                Form::Html => pages::device(&details, &scores, clock::now()),
                Form::Json => {
                    let mut json = details.to_json();
                    json["heartbeats"] = scores.iter().map(|score| score.to_json()).collect();
                    json.to_string()
                }
            }
        }
        View::Refusal(name) => {
            let refusal = store.run(Access::Read, None, move |tables| tables.refusal(&name)).await?;
            let (decision, details) = refusal.ok_or(Unseen::Missing(Error::NoRefusal(name)))?;
            pages::explain(&name, &decision, &details, true)
        }
    })
}

fn parse_query(query: &str) -> Result<(Filter, usize), UnknownState> {
    let (mut filter, mut page) = (Filter::default(), 1);
    for (key, value) in form_urlencoded::parse(query.as_bytes()).filter(|(_, value)| !value.is_empty()) {
        match &*key {
            "state" => filter
                .states
                .extend(value.split(',').map(Filter::parse_state).collect::<Result<Vec<_>, _>>()?),
            "name" => filter.name = value.trim().into(),
            "page" => page = value.parse().unwrap_or(1),
            _ => {}
        }
    }
    Ok((filter, page))
}
