//! The notices of the libraries that are linked into a package's programs.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::files;
use crate::process::{Run, cargo};

/// Each library with its licence, then each distinct licence text with the libraries that carry it.
pub(super) fn of_libraries(
    workspace: &Path,
    crates: &[&str],
    features: &[&str],
    triple: &str,
) -> Result<String> {
    let mut tree = cargo();
    tree.current_dir(workspace);
    tree.args(["tree", "--edges", "normal,no-proc-macro", "--prefix", "none", "--target", triple]);
    tree.args(crates.iter().flat_map(|name| ["--package", name])).args(["--features", &features.join(",")]);
    let tree = tree.text()?;
    let linked: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();

    let mut metadata = cargo();
    metadata.current_dir(workspace);
    metadata.args(["metadata", "--format-version", "1", "--all-features", "--filter-platform", triple]);
    let metadata: Value = serde_json::from_str(&metadata.text()?)?;

    let (mut notices, mut texts) = (String::new(), BTreeMap::<String, Vec<String>>::new());
    for library in metadata["packages"].as_array().context("Cargo lists no packages")? {
        let field = |name: &str| library[name].as_str().unwrap_or_default();
        // The workspace's own crates are listed with their paths, so they do not match.
        let title = format!("{} v{}", field("name"), field("version"));
        if !linked.contains(title.as_str()) {
            continue;
        }
        writeln!(notices, "{title}: {}", field("license"))?;
        for file in beside_code_or_assets(&Path::new(field("manifest_path")).with_file_name(""))? {
            let name = files::name(&file).to_uppercase();
            if file.is_file() && ["LICEN", "COPYING", "NOTICE"].iter().any(|start| name.starts_with(start)) {
                texts.entry(files::read_text(file)?).or_default().push(title.clone());
            }
        }
    }
    for (text, titles) in texts {
        write!(notices, "\n==== {} ====\n\n{text}", titles.join(", "))?;
    }
    Ok(notices)
}

/// The places where a library keeps notices. A bundled font has its own, in its folder under `assets`.
fn beside_code_or_assets(library: &Path) -> Result<Vec<PathBuf>> {
    let mut found = files::list(library)?;
    if library.join("assets").is_dir() {
        for bundle in files::list(library.join("assets"))?.iter().filter(|path| path.is_dir()) {
            found.extend(files::list(bundle)?);
        }
    }
    Ok(found)
}
