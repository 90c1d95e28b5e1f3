//! A control group for one container, on a host that has no systemd to make one.
//!
//! Two containers in the same group would take each other's services for their own.

use std::path::{Path, PathBuf};
use std::process::{self, Command};

use anyhow::Result;

use crate::files;
use crate::process::Run;

/// The hierarchies in which systemd tracks processes: each one's name in `/proc/self/cgroup`, and where it may be mounted.
const HIERARCHIES: [(&str, &str); 3] =
    [("", "/sys/fs/cgroup"), ("", "/sys/fs/cgroup/unified"), ("name=systemd", "/sys/fs/cgroup/systemd")];

/// It lies inside this process's group, and is removed when dropped.
pub(super) struct ControlGroup(Vec<PathBuf>);

impl ControlGroup {
    pub(super) fn create() -> Result<Self> {
        let (own, mut group) = (files::read_text("/proc/self/cgroup")?, Self(Vec::new()));
        for (name, mount) in HIERARCHIES {
            let path =
                own.lines().find_map(|line| line.split_once(':')?.1.strip_prefix(name)?.strip_prefix(":/"));
            let parent = path.map(|path| Path::new(mount).join(path));
            if let Some(parent) = parent.filter(|parent| parent.join("cgroup.procs").exists()) {
                let folder = parent.join(format!("cba-lab-{}", process::id()));
                files::create_dir(&folder)?;
                group.0.push(folder);
            }
        }
        Ok(group)
    }

    /// A command that runs `program` in this group.
    pub(super) fn command(&self, program: &str) -> Command {
        let script = r#"until [ "$1" = -- ]; do echo $$ >"$1/cgroup.procs"; shift; done; shift; exec "$@""#;
        let mut shell = Command::new("sh");
        shell.args(["-ec", script, "sh"]).args(&self.0).args(["--", program]);
        shell
    }
}

impl Drop for ControlGroup {
    fn drop(&mut self) {
        for folder in &self.0 {
            // A group that stays behind is empty, and does no harm.
            let _ = Command::new("find").arg(folder).args(["-type", "d", "-delete"]).outcome();
        }
    }
}
