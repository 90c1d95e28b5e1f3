//! Every real sample, against what csiread decodes and what the manifest counts.

use std::fs;
use std::path::PathBuf;

use crate::{inspect, succeed};

/// The folder of samples and the rows of its manifest.
fn samples() -> Option<(PathBuf, Vec<Vec<String>>)> {
    let dir = cba_testkit::corpus("formats")?;
    let manifest = fs::read_to_string(dir.join("manifest.csv")).unwrap();
    let rows: Vec<Vec<_>> =
        manifest.lines().skip(1).map(|row| row.split(',').map(Into::into).collect()).collect();
    assert!(!rows.is_empty());
    Some((dir, rows))
}

#[test]
fn corpus_files_dump_the_expected_values() {
    let Some((dir, rows)) = samples() else { return };
    for file in rows.iter().map(|row| &row[0]) {
        let expected = fs::read_to_string(dir.join(file).with_extension("expected.csv")).unwrap();
        assert!(succeed(&dir, &["dump", file, "--frames", "3"]) == expected, "{file}");
    }
}

#[test]
fn corpus_files_inspect_as_the_manifest_says() {
    let Some((dir, rows)) = samples() else { return };
    for row in rows {
        let report = inspect(&dir, &row[0]);
        let transmitters = report["transmitters"].as_array().unwrap();
        let found = [
            report["format"].as_str().unwrap().into(),
            report["chip"].as_str().unwrap().into(),
            transmitters[0]["bandwidth_mhz"].to_string(),
            report["frames"].to_string(),
            if transmitters[0]["mac"].is_null() { "unknown".into() } else { transmitters.len().to_string() },
        ];
        assert_eq!(found, row[1..6], "{}", row[0]);
        assert_eq!(
            report["frames"],
            transmitters.iter().filter_map(|heard| heard["frames"].as_u64()).sum::<u64>()
        );
    }
}
