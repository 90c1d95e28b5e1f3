//! FORGET and CLEAR_QUEUE. Any caller may use them, so they never drop the record of the operator.

use cba_platform::{Platform, StorageError};

use crate::{
    device::Device,
    failure::Failure,
    last_failure::LastFailure,
    queue::{self, Queue},
    state::{KeySlot, State},
    store,
    turn::Turn,
};

pub(crate) fn forget(turn: &Turn<'_, impl Platform>) -> Result<(), Failure> {
    // The TEE removes what is truly damaged, so a second look finds nothing. A state that only seems
    // damaged, because Linux spoils the reading, must stay.
    let state = State::load_if_any(turn).or_else(|_| State::load_if_any(turn))?;
    if let Some(state) = state {
        state.without_identity().save(turn.platform)?;
    }
    KeySlot::ALL.iter().try_for_each(|slot| turn.platform.delete(slot.name()))?;
    delete_measurements(turn.platform)?;
    Ok(LastFailure::clear(turn)?)
}

pub(crate) fn clear_queue(turn: &Turn<'_, impl Platform>) -> Result<(), Failure> {
    let mut device = Device::load(turn)?;
    // First, since a full disk may have no room for the new state until they are gone.
    delete_measurements(turn.platform)?;
    device.state.queue = Queue::default();
    Ok(device.save()?)
}

fn delete_measurements(platform: &impl Platform) -> Result<(), StorageError> {
    (0..queue::MAX_WAITING).try_for_each(|slot| platform.delete(&queue::object(slot)))?;
    store::free_reserve(platform)
}
