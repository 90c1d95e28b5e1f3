//! Errors in the operator's TOML files. They give a line's number but not its text, which may hold a password.

use std::{fmt::Display, path::Path};

use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub(crate) struct TomlFile<'a> {
    pub(crate) text: &'a str,
    pub(crate) path: &'a Path,
}

impl TomlFile<'_> {
    pub(crate) fn parse<T: DeserializeOwned>(self) -> Result<T> {
        toml::from_str(self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let hint = stray_character(self.text, offset).map(|stray| format!(": the line holds {stray:?}"));
            self.error_at(offset, format_args!("{}{}", message(&error), hint.unwrap_or_default()))
        })
    }

    pub(crate) fn error_at(self, offset: usize, problem: impl Display) -> Error {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Error::Config { path: self.path.into(), line, problem: problem.to_string() }
    }
}

/// Serde would quote the value, and a secret may lack its quotation marks.
pub(crate) fn message(error: &toml::de::Error) -> &str {
    let message = error.message().trim_end();
    let is_unquoted = message.starts_with("invalid type") && message.ends_with("expected a string");
    if is_unquoted { "invalid type: expected a string in quotes" } else { message }
}

/// What a web page or a word processor may have put in the line of an error: a character that does not print, or
/// the sign at which the parser stopped. Any other could be part of a password.
fn stray_character(text: &str, offset: usize) -> Option<char> {
    let (before, after) = text.split_at_checked(offset)?;
    let line = text[before.rfind('\n').map_or(0, |end| end + 1)..].lines().next()?;
    let unprintable = line.chars().find(|&c| !matches!(c, '\t' | ' '..='~') && c.escape_debug().len() > 1);
    unprintable.or(after.chars().next().filter(|c| !c.is_ascii() && !c.is_alphanumeric()))
}
