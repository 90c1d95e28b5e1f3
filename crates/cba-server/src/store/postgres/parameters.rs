//! Values in the types that PostgreSQL has for them.

use std::error::Error;

use tokio_postgres::types::{IsNull, ToSql, Type};

use crate::store::driver::Value;

/// A value that can wait to be sent.
#[derive(Debug, PartialEq)]
pub(super) enum Parameter {
    Null,
    Integer(i64),
    Text(String),
    Blob(Vec<u8>),
    List(Vec<Parameter>),
}

impl From<&Value<'_>> for Parameter {
    fn from(value: &Value) -> Self {
        match *value {
            Value::Null => Self::Null,
            Value::Integer(number) => Self::Integer(number),
            Value::Text(text) => Self::Text(text.into()),
            Value::Blob(blob) => Self::Blob(blob.into()),
            Value::List(values) => Self::List(values.iter().map(Self::from).collect()),
        }
    }
}

impl Parameter {
    /// A NULL is of whatever type the statement needs. A list of nothing else is sent as one.
    fn kind(&self) -> Type {
        match self {
            Self::Null => Type::UNKNOWN,
            Self::Integer(_) => Type::INT8,
            Self::Text(_) => Type::TEXT,
            Self::Blob(_) => Type::BYTEA,
            Self::List(items) => match items.iter().find(|item| **item != Self::Null) {
                None => Type::UNKNOWN,
                Some(Self::Integer(_)) => Type::INT8_ARRAY,
                Some(Self::Text(_)) => Type::TEXT_ARRAY,
                Some(_) => Type::BYTEA_ARRAY,
            },
        }
    }
}

pub(super) fn typed(parameters: &[Parameter]) -> Vec<(&(dyn ToSql + Sync), Type)> {
    parameters.iter().map(|parameter| (parameter as _, parameter.kind())).collect()
}

impl ToSql for Parameter {
    fn to_sql(&self, kind: &Type, out: &mut bytes::BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match self {
            Self::Integer(number) => number.to_sql(kind, out),
            Self::Text(text) => text.to_sql(kind, out),
            Self::Blob(blob) => blob.to_sql(kind, out),
            Self::List(items) if *kind != Type::UNKNOWN => items.to_sql(kind, out),
            Self::Null | Self::List(_) => Ok(IsNull::Yes),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    tokio_postgres::types::to_sql_checked!();
}
