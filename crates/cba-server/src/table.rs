//! Records as aligned text.

use serde_json::Value;

pub(crate) fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !items.is_empty() => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(pairs) if !pairs.is_empty() => {
            Vec::from_iter(pairs.iter().map(|(key, value)| format!("{key}={}", cell(value)))).join(", ")
        }
        Value::Null | Value::Array(_) | Value::Object(_) => "-".into(),
        other => other.to_string(),
    }
}

pub(crate) fn aligned(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub(crate) fn table(records: &[Value], fields: &[&str]) -> String {
    let heading =
        fields.iter().map(|field| field.replace('_', " ").replace("percent", "%").to_uppercase()).collect();
    let rows = records.iter().map(|record| fields.iter().map(|field| cell(&record[field])).collect());
    aligned(&std::iter::once(heading).chain(rows).collect::<Vec<_>>())
}
