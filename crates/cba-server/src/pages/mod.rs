//! Web pages for the operator. They have no script and load nothing, and the templates escape all text.

mod chart;
mod device;
mod explain;
mod fleet;
mod parts;
mod step;
#[cfg(test)]
mod tests;

pub(crate) use device::device;
pub(crate) use explain::explain;
pub(crate) use fleet::fleet;
pub(crate) use parts::error;
pub(crate) use step::{step, step_taken};
