//! The routes of the API that run an operation.

use cba_policy::Role;
use cba_proto::DeviceName;
use hyper::{StatusCode, body::Incoming};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Map, Value, json};

use super::{
    response::{Failure, JSON, Response, response},
    site::{Call, MAX_BODY_LEN, read},
};
use crate::operations::{Files, Operation, Reply};

/// A fleet's file, and those that it names.
const MAX_OPERATORS_BODY_LEN: usize = 32 << 20;

async fn read_json<T: DeserializeOwned>(call: Call<'_>, body: Incoming, limit: usize) -> Result<T, Failure> {
    // A `?dry_run=true` that went unread would do the real thing.
    if call.head.uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(Failure::new(
            StatusCode::BAD_REQUEST,
            "give the options as a JSON object in the body, and no query",
        ));
    }
    let body = read(body, limit).await?;
    serde_json::from_slice(if body.is_empty() { b"{}" } else { &body }).map_err(|error| {
        Failure::new(
            StatusCode::BAD_REQUEST,
            format_args!("the body is not the JSON object that /api/openapi.json describes: {error}"),
        )
    })
}

fn done(reply: Reply) -> Response {
    response(StatusCode::OK, JSON, format!("{}\n", json!(reply)))
}

pub(super) async fn act(
    call: Call<'_>,
    body: Incoming,
    name: DeviceName,
    action: &str,
) -> Result<Response, Failure> {
    let token = call.bearer().await?;
    let operation = Operation::of(action, Some(&name), &read_json(call, body, MAX_BODY_LEN).await?)?;
    call.operate(token, operation, Files::new()).await.map(done)
}

pub(super) async fn command(call: Call<'_>, body: Incoming) -> Result<Response, Failure> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Command {
        arguments: Vec<String>,
        #[serde(default)]
        files: Files,
    }
    let token = call.bearer().await?;
    let is_of_fleet = token.role == Role::Operator && token.scope.is_empty();
    let Command { arguments, files } =
        read_json(call, body, if is_of_fleet { MAX_OPERATORS_BODY_LEN } else { MAX_BODY_LEN }).await?;
    call.operate(token, Operation::parse(&arguments)?, files).await.map(done)
}

pub(super) async fn report(call: Call<'_>) -> Result<Response, Failure> {
    let (token, mut options) = (
        call.reader().await?,
        Map::<String, Value>::from_iter(call.query().map(|(key, value)| (key, value.into()))),
    );
    let labels = call.query().filter(|(key, _)| key == "label").map(|(_, label)| label);
    options.extend([("label".into(), labels.collect()), ("json".into(), true.into())]);
    let reply = call.operate(token, Operation::of("report", None, &options)?, Files::new()).await?;
    Ok(response(StatusCode::OK, JSON, reply.output))
}
