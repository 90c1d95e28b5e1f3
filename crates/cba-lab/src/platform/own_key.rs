//! An OP-TEE that was built with a key of its own.

use anyhow::{Result, ensure};
use cba_proto::tee::Code;

use crate::cross::ta::{self, DEVELOPMENT_KEY, Signing};
use crate::cross::{ARM64, optee};
use crate::device::Device;
use crate::lab::{Lab, status_call};

/// The images differ from the one that told the story by their signature alone.
pub(super) fn no_development_key_loads(lab: &mut Lab<'_>) -> Result<String> {
    let own = &lab.kit.image.signing;
    for kit in [own.dev_kit.clone(), optee::DEBIAN.dev_kit(ARM64)?] {
        lab.guest.install(&Signing { key: kit.join(DEVELOPMENT_KEY), ..own.clone() }.build(ta::CBA)?)?;
        let answers = lab.session(ta::CBA.uuid, &[status_call()])?;
        ensure!(answers[0].result == Err(Code::SECURITY), "with the key of {}: {answers:?}", kit.display());
    }
    lab.guest.install(&lab.kit.image.tas[0])?;
    lab.guest.ok("status")?;
    Ok("SECURITY with this OP-TEE's development key, and with Debian's".into())
}
