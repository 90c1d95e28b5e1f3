//! Recording what other places look like through a device's radios.

use cba_proto::server::{Refusal, Reply};
use csi_match::{Calibration, Walk};
use serde_json::json;

use super::{
    assess::fitted,
    guided::{self, Guide},
};
use crate::{
    clock,
    device::Calibrated,
    serve::{end::End, exchange::Exchange},
    store::{Access, RecordingKind},
};

pub(super) async fn run(exchange: &mut Exchange<'_>) -> Result<Reply, End> {
    let (caller, before, ()) = exchange.authenticate(Access::Read, |_, _, _| Ok(())).await?;
    if !before.may_enrol(clock::now()) {
        return Err(Refusal::AlreadyEnrolled.into());
    }
    let radio = guided::learn_radio(exchange, caller, &before).await?;
    let guide = Guide::new(Walk::new(), &before.terms, &radio);
    let has_surveyed = guide.surveys();
    let prepare = |made: Calibration| (made.to_bytes(), made.channels(), made.summary());
    let ((bytes, channels, summary), fingerprints) =
        match guided::record(exchange, caller, guide, prepare).await? {
            Ok(recorded) => recorded,
            Err(unfit) => return Ok(Reply::Refused(unfit)),
        };
    let store = exchange.replica.store.fleet().write(move |tables| {
        let (mut device, time) = match caller.lock(tables)? {
            Ok(device) => (device, clock::now()),
            Err(refusal) => return Ok(Err(refusal)),
        };
        if !device.may_enrol(time) {
            return Ok(Err(Refusal::AlreadyEnrolled));
        }
        if !device.terms.hears_like(&before.terms) {
            return Ok(Err(Refusal::Unfit(
                "the operator changed the radio meanwhile; calibrate again".into(),
            )));
        }
        tables.save_calibration(
            &caller.name,
            &Calibrated { time, radio: device.radio_key(), has_surveyed },
            &bytes,
        )?;
        // The walk may have passed the place, and no proof may use those frames.
        let mut history = tables.history(&caller.name)?;
        tables.extend_history(&mut device, &mut history, RecordingKind::Refused, &fingerprints)?;
        tables.save_device(&device)?;
        let detail = json!({ "outcome": "calibrated", "channels": channels });
        tables.audit(Some(&caller.name), "calibrate", &detail).map(Ok)
    });
    store.await??;
    Ok(Reply::Assessment(fitted(summary)))
}
