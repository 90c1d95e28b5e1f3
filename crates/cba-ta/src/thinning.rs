//! Chooses among the records of CROSSCON's sensor.
//!
//! Given a quota, that sensor keeps a round's first frames, which may all come in one burst. So it is given
//! none. Its records are grouped by transmitter, and stamped with whole seconds.

use alloc::vec::Vec;

use cba_proto::csi::{Frame, Mac};

/// The records of one transmitter in one second.
struct Run {
    transmitter: Mac,
    millis: u32,
    first: usize,
    count: usize,
}

/// Keeps up to `rate` records of each run, evenly spread.
pub(crate) struct Thinning {
    rate: usize,
    run: Option<Run>,
}

impl Thinning {
    pub(crate) fn new(rate: u8) -> Self {
        Self { rate: rate.into(), run: None }
    }

    /// Takes the next record, or `None` for an unusable one and at the end. Gives the index and the likely
    /// milliseconds of each record to keep of a run that has ended.
    pub(crate) fn offer(&mut self, index: usize, frame: Option<&Frame>) -> Vec<(usize, u32)> {
        let next = frame.map(|frame| Run {
            transmitter: frame.link.transmitter,
            millis: frame.millis,
            first: index,
            count: 1,
        });
        if let (Some(run), Some(next)) = (&mut self.run, &next)
            && (run.transmitter, run.millis) == (next.transmitter, next.millis)
        {
            run.count += 1;
            return Vec::new();
        }
        let Some(Run { millis, first, count, .. }) = core::mem::replace(&mut self.run, next) else {
            return Vec::new();
        };
        let kept = count.min(self.rate);
        (0..kept).map(|at| (first + at * count / kept, millis + (1000 * at / kept) as u32)).collect()
    }
}
