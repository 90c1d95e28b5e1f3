//! Follows a room that changes slowly.

use super::{HOUR, MATURITY, MIN_FRAMES, is_due, mature};
use crate::component::{Component, MAX_COMPONENTS};
use crate::model::{MAX_DRIFT, Model};
use crate::reading::Observation;
use crate::tuning::tuning;

/// The least time between two components of a link. It does not divide a day, so that they come at every hour.
const PAUSE: u64 = 7 * HOUR;
// A component must not be pushed out before it is mature enough to bring its successors.
const _: () = assert!(MAX_DRIFT as u64 * PAUSE > MATURITY * 4 / 3);

/// The model with one more component, if the link has moved a little way from its mature ones.
pub(super) fn follow(
    model: &Model,
    now: u64,
    news: impl FnOnce() -> Option<Vec<Observation>>,
    is_mature_match: impl Fn() -> bool,
) -> Option<Model> {
    let last = model.parameters.drift.last().and_then(|&(_, since)| since);
    if !is_due(last, now, PAUSE) {
        return None;
    }
    // Each frame must itself match, which sets how far one step reaches.
    let mut near = news()?;
    let mut nats = mature(model, now).nats(&near).into_iter();
    near.retain(|_| nats.next().is_some_and(|nats| nats >= tuning().threshold));
    if near.len() < MIN_FRAMES || !is_mature_match() {
        return None;
    }
    let components = Component::fit(&model.parameters.space, &near, 1.0, MAX_COMPONENTS);
    let commonest = components.into_iter().max_by(|a, b| a.weight.total_cmp(&b.weight))?;
    model.changed(|link| {
        if link.drift.len() == MAX_DRIFT {
            link.drift.remove(0);
        }
        link.drift.push((Component { weight: tuning().lesson_weight, ..commonest }, Some(now)));
    })
}
