//! Options that come as JSON or TOML, in the words of a command line.

use cba_proto::DeviceName;
use clap::ArgAction;
use serde_json::Value;

use crate::error::{Error, Result};

/// Each value stays one word behind its `=`, so none can pass for another option.
pub(super) fn words(command: &clap::Command, key: &str, value: &Value) -> Result<Vec<String>> {
    let long = key.replace('_', "-");
    let option = command.get_arguments().find(|option| option.get_long() == Some(&long));
    let action =
        option.ok_or_else(|| Error::Usage(format!("{key:?} is not one of the options")))?.get_action();
    let text = |value: &Value| match value {
        Value::String(text) => Ok(text.clone()),
        // 3.10 would become 3.1.
        Value::Number(number) if !number.is_f64() => Ok(number.to_string()),
        _ => Err(Error::Usage(format!("{key} takes text in quotes, or a whole number"))),
    };
    let texts = match (action, value) {
        (ArgAction::SetTrue, &Value::Bool(is_set)) => {
            return Ok(Vec::from_iter(is_set.then(|| format!("--{long}"))));
        }
        (ArgAction::SetTrue, _) => return Err(Error::Usage(format!("{key} takes true or false"))),
        (ArgAction::Append, Value::Object(pairs)) => {
            pairs.iter().map(|(key, value)| Ok(format!("{key}={}", text(value)?))).collect::<Result<_>>()?
        }
        (ArgAction::Append, Value::Array(items)) => items.iter().map(text).collect::<Result<_>>()?,
        (_, Value::Array(items)) => vec![items.iter().map(text).collect::<Result<Vec<_>>>()?.join(",")],
        _ => vec![text(value)?],
    };
    Ok(texts.iter().map(|text| format!("--{long}={text}")).collect())
}

/// Clap's first paragraph, as one line.
pub(super) fn usage(error: clap::Error) -> Error {
    let text = error.to_string();
    let first = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
    Error::Usage(Vec::from_iter(first.split_whitespace()).join(" "))
}

/// That of a sensor or a token, which has a device's alphabet.
pub(crate) fn parse_name(text: &str) -> Result<String, &'static str> {
    let name = text.parse::<DeviceName>().map(|name| name.to_string());
    name.map_err(
        |_| "a name is up to 40 ASCII letters, digits, ., _ and -, and starts with a letter or digit",
    )
}
