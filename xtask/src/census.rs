//! `cargo xtask census`: how much code the secure world holds.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cross::{ARM64, World};
use crate::process::Run;
use crate::{files, paths};

/// Counts the files that the compiler reads for both TAs, so what features and targets leave out is left out.
pub(crate) fn run() -> Result<()> {
    let mut check = ARM64.cargo("check", World::Secure)?;
    check.args(["--package", "cba-ta", "--package", "csi-pta-bridge", "--features", "optee"]);
    let messages = check.args(["--message-format", "json"]).text()?;
    let [mut own, mut others] = [(); 2].map(|()| (BTreeSet::new(), BTreeSet::new()));
    for message in messages.lines().map(serde_json::from_str::<Value>) {
        let message = message?;
        // Macros and build scripts are built for the host, and stay there.
        let Some(output) =
            message["filenames"][0].as_str().filter(|path| path.contains(ARM64.triple(World::Secure)))
        else {
            continue;
        };
        let package = message["package_id"].as_str().unwrap_or_default().to_owned();
        let (crates, sources) = if package.starts_with("path+") { &mut own } else { &mut others };
        crates.insert(package);
        sources.extend(sources_of(Path::new(output))?);
    }
    for (whose, (crates, sources)) in [("CBA's own", own), ("Libraries", others)] {
        let lines = sources.iter().map(|source| lines_of_code(source)).sum::<Result<usize>>()?;
        println!("{whose}: {} crates, {lines} lines", crates.len());
    }
    Ok(())
}

/// From the list that the compiler leaves beside its output.
fn sources_of(output: &Path) -> Result<Vec<PathBuf>> {
    let name = files::name(output).strip_prefix("lib").context("an output has an unexpected name")?;
    let list = files::read_text(output.with_file_name(name).with_extension("d"))?;
    let sources = list.lines().filter_map(|line| line.strip_suffix(':')).filter(|path| path.ends_with(".rs"));
    Ok(sources.map(|path| paths::workspace().join(path.replace("\\ ", " "))).collect())
}

/// Neither empty nor a comment.
fn lines_of_code(source: &Path) -> Result<usize> {
    let text = files::read_text(source)?;
    Ok(text.lines().map(str::trim_start).filter(|line| !line.is_empty() && !line.starts_with("//")).count())
}
