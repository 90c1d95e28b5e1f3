//! The model on OP-TEE, in the bridge's place, with frames that a test loads. It is never packaged.
#![cfg_attr(target_os = "none", no_std, no_main)]

#[cfg(target_os = "none")]
extern crate alloc;

#[cfg(target_os = "none")]
mod loaded {
    use alloc::vec::Vec;

    use cba_platform::{Caller, Param, Params, Platform, TrustedApp, optee::Optee};
    use cba_proto::{csi::Frame, pta::reason, tee::Code, wire};
    use pseudo_ta_model::{Capture, PseudoTa, Radio};

    /// p0: input memref, a postcard [`wire::Batch`] to add.
    const LOAD: u32 = 0x200;
    /// p0: input value, the channel that the radio refuses. Drops all frames.
    const RESET: u32 = 0x201;

    /// Each channel's frames wait until the radio listens there, since the heap holds few.
    #[derive(Default)]
    struct LoadedRadio {
        frames: Vec<Frame>,
        forbidden: u32,
    }

    impl Radio for LoadedRadio {
        fn millis(&mut self) -> u64 {
            Optee.millis()
        }

        fn capture(&mut self, channel: u8, seconds: u32) -> Capture {
            if u32::from(channel) == self.forbidden {
                return Capture { frames: Vec::new(), seconds: 0, reason: Some(reason::RADIO_FAILED) };
            }
            let is_heard = |frame: &mut Frame| {
                let is_tuned = frame.link.channel == channel;
                let is_due = frame.millis < 1000 * seconds;
                if is_tuned && !is_due {
                    frame.millis -= 1000 * seconds;
                }
                is_tuned && is_due
            };
            let frames = self.frames.extract_if(.., is_heard).collect();
            Capture { frames, seconds, reason: Some(reason::TIME) }
        }
    }

    pub(crate) struct Loaded(PseudoTa<LoadedRadio>);

    impl Loaded {
        pub(crate) fn new() -> Self {
            Self(PseudoTa::new(LoadedRadio::default()))
        }
    }

    impl TrustedApp for Loaded {
        type Session = ();

        fn open(&mut self, caller: Caller) -> Result<(), Code> {
            self.0.open(caller)
        }

        fn invoke(&mut self, session: &mut (), command: u32, params: &mut Params) -> Result<(), Code> {
            match (command, &params[0]) {
                (LOAD, Param::Input(bytes)) => {
                    let batch: wire::Batch = wire::decode(bytes).map_err(|_| Code::BAD_FORMAT)?;
                    self.0.radio.frames.extend(Vec::from(batch));
                }
                (RESET, &Param::ValueIn(forbidden)) => {
                    self.0.radio = LoadedRadio { frames: Vec::new(), forbidden };
                }
                _ => self.0.invoke(session, command, params)?,
            }
            Ok(())
        }

        fn close(&mut self, (): ()) {}
    }
}

#[cfg(target_os = "none")]
cba_platform::trusted_app!(loaded::Loaded = loaded::Loaded::new());

#[cfg(not(target_os = "none"))]
fn main() {}
