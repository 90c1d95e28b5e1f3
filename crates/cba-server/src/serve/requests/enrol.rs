//! Recording a device's place.

use cba_policy::{AttemptId, NewTemplate, Site, TemplateId};
use cba_proto::server::{Refusal, Reply};
use cba_store::RecordingKind;
use csi_match::{Calibration, Enrolment};

use super::guided::{self, Guide};
use crate::{
    keys::random,
    serve::{end::End, exchange::Exchange},
};

pub(super) async fn run(exchange: &mut Exchange<'_>, attempt: AttemptId) -> Result<Reply, End> {
    let (caller, before, walk) =
        exchange.authenticate(|tables, caller, _| tables.calibration(&caller.name)).await?;
    if before.has_enrolled_by(attempt) {
        return Ok(Reply::Done);
    }
    before.may_enrol()?;
    let (mut enrolment, mut surveyed) =
        (Enrolment::new().for_strictness(before.terms.strictness), Vec::new());
    if before.settling.awaits_enrolment() {
        enrolment = enrolment.settling();
    }
    if let Some(calibrated) = before.calibration() {
        let opened = exchange.replica.admission.compute(move || Calibration::from_bytes(&walk)).await?;
        let damaged = "the server cannot read this device's calibration; run `cba calibrate` again";
        let calibration = opened.map_err(|_| Refusal::Unfit(damaged.into()))?;
        if calibrated.has_surveyed {
            surveyed = calibration.channels();
        }
        enrolment = enrolment.calibrated(calibration.into());
        if calibrated.may_have_moved {
            enrolment = enrolment.perhaps_moved();
        }
    }
    let (radio, id) = (guided::learn_radio(exchange, &before).await?, TemplateId(random()?));
    let mut guide = Guide::new(enrolment, &before.terms, &radio);
    guide.follow_calibration(&surveyed);
    let (template, seen, site) =
        match guided::record(exchange, caller, guide, move |made| NewTemplate::of(&made, id)).await? {
            Ok(recorded) => recorded,
            Err(unfit) => return Ok(Reply::Refused(unfit)),
        };
    let device = guided::keep(exchange, caller, RecordingKind::Enrolled, seen, move |step| {
        step.enrol(&before, attempt, &template, Site { radio: radio.clone(), ..site.clone() })
    });
    let device = device.await?;
    exchange.offer_changes(&device)?;
    Ok(Reply::Done)
}
