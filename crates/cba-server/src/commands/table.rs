//! Records as aligned text.

use serde_json::Value;

pub(super) fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !items.is_empty() => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Null | Value::Array(_) => "-".into(),
        other => other.to_string(),
    }
}

pub(super) fn aligned(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

pub(super) fn table(records: &[Value], fields: &[&str]) -> String {
    let heading =
        fields.iter().map(|field| field.replace('_', " ").replace("percent", "%").to_uppercase()).collect();
    let rows = records.iter().map(|record| fields.iter().map(|field| cell(&record[field])).collect());
    aligned(&std::iter::once(heading).chain(rows).collect::<Vec<_>>())
}
