//! The allocator's own figures, which count the C libraries' blocks and every block's header too.

use crate::HeapUse;

#[cfg(heap_statistics)]
pub(super) fn usage() -> Option<HeapUse> {
    unsafe extern "C" {
        /// In `heap.c`.
        safe fn cba_heap_use(used: &mut u32, peak: &mut u32);
    }

    let (mut used, mut peak) = (0, 0);
    cba_heap_use(&mut used, &mut peak);
    Some(HeapUse { used, peak })
}

#[cfg(not(heap_statistics))]
pub(super) fn usage() -> Option<HeapUse> {
    None
}
