//! Both trusted applications, run in this process on the software TEE.

use std::path::Path;

use cba_platform::{Param, Params, TrustedApp, soft::SoftPlatform};
use cba_proto::tee::Code;
use cba_ta::{Session, Ta};
use csi_pta_bridge::Bridge;

use crate::{Error, backend::Backend, cancel::Cancellation};

pub(crate) struct Soft {
    ta: Ta<SoftPlatform>,
    session: Session<SoftPlatform>,
}

impl Soft {
    pub(crate) fn open(dir: &Path, cancellation: &Cancellation) -> Result<Self, Error> {
        let platform = SoftPlatform::new(dir)
            .map_err(|error| Error::tee(Code::STORAGE_NOT_AVAILABLE, error.to_string()))?;
        let bridge = Bridge::new(platform.clone());
        let ta = Ta::new(platform.with_csi(bridge).with_cancellation(cancellation.requested.clone()));
        Ok(Self { ta, session: Session::default() })
    }
}

impl Backend for Soft {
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

impl Drop for Soft {
    fn drop(&mut self) {
        self.ta.close(std::mem::take(&mut self.session));
    }
}
