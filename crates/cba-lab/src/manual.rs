//! Holds the manual to the product.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::process::{Run, without_package_variables};
use crate::{files, paths};

/// Has the script run as a plain user, with a loopback of its own and no other network.
const ISOLATED: &str =
    r#"ip link set lo up; exec unshare --map-user=1000 --map-group=1000 bash -e -c "$0" 2>&1"#;

/// The language and the content of each fenced block.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("\n```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
}

/// Has a script run in the root of the workspace. Whatever it leaves running ends with its namespace of processes.
pub fn isolated(script: &str) -> Command {
    let mut shell = Command::new("timeout");
    shell.args(["--signal=KILL", "20m", "unshare", "--map-root-user", "--net", "--pid", "--kill-child"]);
    shell.args(["--mount-proc", "sh", "-ec", ISOLATED, script]).current_dir(paths::workspace());
    without_package_variables(&mut shell);
    shell
}

/// Runs a page's `sh` blocks in one shell. What the `text` blocks show must come in order, with `…` for anything.
pub fn does_what_it_says(name: &str) -> Result<()> {
    let page = files::read_text(paths::workspace().join(format!("docs/{name}.md")))?;
    let of_kind =
        |wanted| blocks(&page).filter(move |(language, _)| *language == wanted).map(|(_, text)| text);
    let (script, scratch) =
        (of_kind("sh").collect::<Vec<_>>().join("\n"), paths::target().join("tmp").join(name));
    files::fresh_dir(&scratch)?;
    let printed = isolated(&script).env("TMPDIR", &scratch).text()?;

    let pieces: Vec<_> = of_kind("text").flat_map(|text| text.split(['\n', '…'])).map(str::trim).collect();
    ensure!(!pieces.is_empty(), "the page shows no output");
    pieces.into_iter().try_fold(printed.as_str(), |rest, piece| {
        Ok::<_, anyhow::Error>(
            rest.split_once(piece).with_context(|| format!("{piece:?} is missing from:\n{printed}"))?.1,
        )
    })?;
    files::remove_dir(scratch)
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn sources(dir: &Path) -> String {
        let read = |path: &Path| match path.is_dir() {
            true => sources(path),
            false if files::name(path).ends_with(".rs") => files::read_text(path).unwrap(),
            false => String::new(),
        };
        files::list(dir).unwrap().iter().map(|path| read(path)).collect()
    }

    fn errors_page() -> String {
        files::read_text(paths::workspace().join("docs/errors.md")).unwrap()
    }

    #[test]
    fn every_message_that_can_be_looked_up_is_one_that_a_program_prints() {
        let crates = files::list(paths::workspace().join("crates")).unwrap();
        // These two quote the programs' messages, and so would vouch for any.
        let crates = crates.iter().filter(|dir| !["cba-lab", "cba-lab-tests"].contains(&files::name(dir)));
        let code: String = crates.map(|dir| sources(&dir.join("src"))).collect();
        let code: String = code.split("\\\n").map(str::trim_start).collect();
        let page = errors_page();
        let quoted: Vec<_> =
            page.lines().filter_map(|row| row.strip_prefix("| \"")?.split_once("\" |")).collect();
        let pieces =
            quoted.iter().flat_map(|(cell, _)| cell.split("\", \"")).flat_map(|message| message.split('…'));
        let missing: Vec<_> = pieces.filter(|piece| !code.contains(piece.trim())).collect();
        assert!(quoted.len() > 50 && missing.is_empty(), "{missing:#?}");
    }

    #[test]
    fn every_type_of_failure_can_be_looked_up() {
        let code = files::read_text(paths::workspace().join("crates/cba-ca/src/cli/error.rs")).unwrap();
        let kinds: Vec<_> =
            code.split("=> \"").skip(1).filter_map(|rest| Some(rest.split_once('"')?.0)).collect();
        let page = errors_page();
        let missing: Vec<_> = kinds.iter().filter(|kind| !page.contains(&format!("`{kind}`"))).collect();
        assert!(kinds.len() > 30 && missing.is_empty(), "{missing:#?}");
    }
}
