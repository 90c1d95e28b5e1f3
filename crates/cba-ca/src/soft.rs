//! Both trusted applications, run in this process on the software TEE, with or without a TPM.

use std::{fmt::Display, path::Path};

use cba_platform::{Param, Params, Platform, TrustedApp, soft::SoftPlatform};
use cba_proto::tee::Code;
use cba_ta::{Session, Ta};
use cba_tpm::{Tpm, TpmPlatform};
use csi_pta_bridge::Bridge;

use crate::{Error, backend::Backend, cancel::Cancellation};

struct Soft<P: Platform> {
    ta: Ta<P>,
    session: Session<P>,
}

pub(crate) fn open(
    dir: &Path,
    tpm: Option<&Tpm>,
    cancellation: &Cancellation,
) -> Result<Box<dyn Backend + Send>, Error> {
    let unavailable = |cause: &dyn Display| Error::tee(Code::STORAGE_NOT_AVAILABLE, cause.to_string());
    let platform = SoftPlatform::new(dir).map_err(|error| unavailable(&error))?;
    let bridge = Bridge::new(platform.clone());
    let platform = platform.with_csi(bridge).with_cancellation(cancellation.requested.clone());
    Ok(match tpm {
        Some(tpm) => {
            let platform =
                TpmPlatform::open(platform, dir, tpm.clone()).map_err(|error| unavailable(&error))?;
            Box::new(Soft { ta: Ta::new(platform), session: Session::default() })
        }
        None if cba_tpm::is_tpms_folder(dir) => {
            return Err(unavailable(&"this folder's keys are in a TPM; give `--tee tpm:DIR`"));
        }
        None => Box::new(Soft { ta: Ta::new(platform), session: Session::default() }),
    })
}

impl<P: Platform> Backend for Soft<P> {
    fn invoke(&mut self, command: u32, inputs: &[&[u8]], output_len: usize) -> Result<Vec<u8>, Code> {
        let mut given = inputs
            .iter()
            .copied()
            .map(Param::input)
            .chain((output_len > 0).then(|| Param::output(output_len)));
        let mut params: Params = std::array::from_fn(|_| given.next().unwrap_or_default());
        self.ta.invoke(&mut self.session, command, &mut params)?;
        Ok(params[inputs.len()].written().into())
    }
}

impl<P: Platform> Drop for Soft<P> {
    fn drop(&mut self) {
        self.ta.close(std::mem::take(&mut self.session));
    }
}
