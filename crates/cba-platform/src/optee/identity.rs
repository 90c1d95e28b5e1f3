//! What sets this trusted application on this device apart from all others.

use cba_proto::tee::Code;
use zeroize::Zeroizing;

use super::peer::Session;
use crate::{Param, Peer};

/// OP-TEE's system pseudo TA, which admits only trusted applications, and one of its commands.
const SYSTEM: &str = "3a2f8978-5dc0-11e8-9c2d-fa7ae01bbebc";
const DERIVE_TA_UNIQUE_KEY: u32 = 1;

pub(super) fn derive_secret(label: &[u8]) -> Result<Zeroizing<[u8; 32]>, Code> {
    let mut params = [Param::input(label), Param::output(32), Param::None, Param::None];
    Session::open(SYSTEM)?.invoke(DERIVE_TA_UNIQUE_KEY, &mut params)?;
    params[1].written().try_into().map(Zeroizing::new).map_err(|_| Code::GENERIC)
}

pub(super) fn code() -> &'static [u8] {
    unsafe extern "C" {
        static __text_start: u8;
        static _DYNAMIC: u8;
    }

    let (start, end) = (&raw const __text_start, &raw const _DYNAMIC);
    // SAFETY: the kit's linker script puts the read-only pages, and nothing else, between these two.
    unsafe { core::slice::from_raw_parts(start, end.addr() - start.addr()) }
}
