//! What `cargo xtask qemu --platform` shows, as tests.

use std::io;

use anyhow::Result;

use crate::lab::Lab;
use crate::platform::{ARM32, FFA, Platform, RPMB, TA32, XEN};
use crate::story::{Captures, Narrator};

macro_rules! shown {
    ($($name:ident: $platform:ident,)*) => {
        $(pub(super) fn $name(lab: &mut Lab<'_>) -> Result<()> {
            show(&$platform, lab)
        })*
    };
}

shown!(xen: XEN, ffa: FFA, rpmb: RPMB, ta32: TA32, arm32: ARM32,);

fn show(platform: &Platform, lab: &mut Lab<'_>) -> Result<()> {
    platform.show(&mut Narrator(io::sink()), lab, &Captures::default())
}
