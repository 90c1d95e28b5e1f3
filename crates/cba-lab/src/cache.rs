//! Keeps the result of each slow step under `target/qemu/cache`, until its inputs change.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::{files, paths};

/// The folder that one step filled.
#[derive(Hash)]
pub struct Cached {
    pub dir: PathBuf,
    /// Makes a step that takes this one as an input run again whenever this one does.
    made: std::time::SystemTime,
}

/// Returns the folder `name`, which `make` fills unless it has done so for the same `inputs`.
///
/// A step that is interrupted leaves no stamp, and starts again from an empty folder.
pub fn step(name: &str, inputs: impl Hash, make: impl FnOnce(&Path) -> Result<()>) -> Result<Cached> {
    step_in(&paths::qemu().join("cache"), name, inputs, make)
}

fn step_in(
    cache: &Path,
    name: &str,
    inputs: impl Hash,
    make: impl FnOnce(&Path) -> Result<()>,
) -> Result<Cached> {
    let dir = cache.join(name);
    let stamp = cache.join(format!("{name}.stamp"));
    let _lock = lock(&cache.join(format!("{name}.lock")))?;
    let wanted = fingerprint((&dir, inputs));
    if !dir.is_dir() || !fs::read_to_string(&stamp).is_ok_and(|found| found == wanted) {
        files::write(&stamp, "")?;
        files::fresh_dir(&dir)?;
        make(&dir).with_context(|| format!("cannot prepare {}", dir.display()))?;
        files::write(&stamp, wanted)?;
    }
    Ok(Cached { dir, made: fs::metadata(stamp)?.modified()? })
}

/// Waits until no other run holds `path`, and holds it until the result is dropped.
pub fn lock(path: &Path) -> Result<File> {
    files::write(path, "")?;
    let file = File::open(path)?;
    file.lock().with_context(|| format!("cannot lock {}", path.display()))?;
    Ok(file)
}

/// A short name for `inputs`.
pub fn fingerprint(inputs: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

#[cfg(test)]
mod tests {
    use anyhow::bail;

    use super::*;

    #[test]
    fn a_step_runs_again_only_after_a_change_or_a_failure() -> Result<()> {
        let cache = paths::target().join(format!("tmp/cache-test-{}", std::process::id()));
        files::fresh_dir(&cache)?;
        let ran = |input: u8| {
            let mut ran = false;
            let note = |_: &Path| {
                ran = true;
                Ok(())
            };
            step_in(&cache, "step", input, note).map(|_| ran)
        };
        assert_eq!([ran(1)?, ran(1)?, ran(2)?], [true, false, true]);
        assert!(step_in(&cache, "step", 3, |_| bail!("interrupted")).is_err());
        assert!(ran(2)?);
        files::remove_dir(&cache)
    }
}
