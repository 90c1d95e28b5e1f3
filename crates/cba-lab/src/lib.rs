//! What `cargo xtask` and `cba-lab-tests` share: the cross builds, the packages, the emulated machine,
//! a site with its server and sensor, and the story that is told on them.

#![allow(missing_docs, reason = "only this workspace's tools use it")]

pub mod cache;
pub mod cross;
pub mod debian;
pub mod device;
pub mod dist;
pub mod files;
pub mod host;
pub mod lab;
pub mod machine;
pub mod manual;
pub mod paths;
pub mod platform;
pub mod process;
pub mod programs;
pub mod python;
pub mod show;
pub mod site;
pub mod story;
pub mod systemd;
