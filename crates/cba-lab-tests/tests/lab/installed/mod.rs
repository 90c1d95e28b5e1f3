//! The tests that install the packages with dpkg under a real systemd, and upgrade them from release 0.2.

mod container;
mod disk;
mod guest;
mod watch;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use cba_lab::dist::release::{self, FORMER_COMMIT};
use cba_lab::{files, paths, systemd};
use libtest_mimic::{Completion, Failed, Trial};

pub(crate) struct Test {
    pub(crate) name: &'static str,
    /// Fills the caches that it needs. Both take the test's folder.
    prepare: fn(&Path) -> Result<()>,
    body: fn(&Path) -> Result<()>,
}

pub(crate) const TESTS: &[Test] = &[
    Test {
        name: "installed::a_disk_opens_at_boot_only_in_its_place",
        prepare: disk::prepare,
        body: disk::opens_at_boot_only_in_its_place,
    },
    Test {
        name: "installed::a_device_on_optee_renews_across_an_upgrade_and_a_reboot",
        prepare: guest::prepare,
        body: guest::renews_across_an_upgrade_and_a_reboot,
    },
    Test {
        name: "installed::a_site_in_a_container_is_upgraded_rebooted_and_purged",
        prepare: container::prepare,
        body: container::is_upgraded_rebooted_and_purged,
    },
];

/// Why they cannot run here, if they cannot. In CI that is a failure.
fn excuse() -> Result<Option<String>> {
    let cause = if !systemd::is_root() {
        "only root can set up a system with systemd; run this as root".to_owned()
    } else if !release::has_former_commit() {
        format!("this checkout lacks release 0.2, the commit {FORMER_COMMIT}; clone the whole history")
    } else {
        return Ok(None);
    };
    ensure!(cba_testkit::may_skip(), "CI skips no test, but {cause}");
    Ok(Some(cause))
}

pub(crate) fn prepare(tests: &[&Test]) -> Result<()> {
    for test in tests {
        match excuse()? {
            Some(cause) => println!("skipped: {}: {cause}", test.name),
            None => (test.prepare)(&test.dir())?,
        }
    }
    Ok(())
}

pub(crate) fn trials(tests: &[&'static Test]) -> Vec<Trial> {
    tests.iter().map(|&test| Trial::ignorable_test(test.name, move || test.run())).collect()
}

impl Test {
    fn dir(&self) -> PathBuf {
        paths::qemu().join("tests").join(self.name.replace("::", "-"))
    }

    fn run(&self) -> Result<Completion, Failed> {
        if let Some(cause) = excuse()? {
            return Ok(Completion::ignored_with(cause));
        }
        let dir = self.dir();
        (self.prepare)(&dir).map_err(|error| format!("{error:#}"))?;
        let start = Instant::now();
        let attempt = files::fresh_dir(&dir).and_then(|()| (self.body)(&dir));
        attempt.map_err(|error| format!("{error:#}\nIts logs are in {}", dir.display()))?;
        eprintln!("{} took {} s.", self.name, start.elapsed().as_secs());
        Ok(Completion::Completed)
    }
}
