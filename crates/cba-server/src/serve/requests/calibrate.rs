//! Recording what other places look like through a device's radios.

use cba_proto::server::Reply;
use cba_store::RecordingKind;
use csi_match::{Calibration, Walk};

use super::{
    assess::fitted,
    guided::{self, Guide},
};
use crate::serve::{end::End, exchange::Exchange};

pub(super) async fn run(exchange: &mut Exchange<'_>) -> Result<Reply, End> {
    let (caller, before, ()) = exchange.authenticate(|_, _, _| Ok(())).await?;
    before.may_calibrate()?;
    let guide = Guide::new(Walk::new(), &before.terms, &guided::learn_radio(exchange, &before).await?);
    let has_surveyed = guide.surveys();
    let prepare = |made: Calibration| (made.to_bytes(), made.channels(), made.summary());
    let ((bytes, channels, summary), seen, _) = match guided::record(exchange, caller, guide, prepare).await?
    {
        Ok(recorded) => recorded,
        Err(unfit) => return Ok(Reply::Refused(unfit)),
    };
    // The walk may have passed the place, and no proof may use those frames.
    guided::keep(exchange, caller, RecordingKind::Refused, seen, move |step| {
        step.calibrate(&before, &bytes, &channels, has_surveyed)
    })
    .await?;
    Ok(Reply::Assessment(fitted(summary)))
}
