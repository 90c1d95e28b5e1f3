//! Hands every command to the CSI bridge, so that a test in the normal world can call it.
//!
//! The bridge admits this TA only when it is signed with `cba-ta`'s UUID. It is never packaged.
#![cfg_attr(target_os = "none", no_std, no_main)]

#[cfg(target_os = "none")]
mod relay {
    use cba_platform::{Caller, Params, Peer, Platform, TrustedApp, optee::Optee};
    use cba_proto::tee::Code;

    pub(crate) struct Relay;

    impl TrustedApp for Relay {
        type Session = ();

        fn open(&mut self, _: Caller) -> Result<(), Code> {
            Ok(())
        }

        /// Opens a session around each command, as CROSSCON's TA does.
        fn invoke(&mut self, (): &mut (), command: u32, params: &mut Params) -> Result<(), Code> {
            Optee.open_csi()?.invoke(command, params)
        }

        fn close(&mut self, (): ()) {}
    }
}

#[cfg(target_os = "none")]
cba_platform::trusted_app!(relay::Relay = relay::Relay);

#[cfg(not(target_os = "none"))]
fn main() {}
