//! Tokio as the store uses it: apart from the server's, and ended from anywhere.

use tokio::runtime::{Builder, Runtime};

use super::{Result, StoreError};

/// Tokio's own runtime waits for its threads when it is dropped, and so panics inside a task.
pub(super) struct PrivateRuntime(Option<Runtime>);

impl PrivateRuntime {
    pub(super) fn build(builder: &mut Builder) -> Result<Self> {
        let runtime = builder.build();
        Ok(Self(Some(runtime.map_err(|error| StoreError::Unavailable(error.to_string()))?)))
    }
}

impl std::ops::Deref for PrivateRuntime {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        self.0.as_ref().expect("only `drop` takes the runtime")
    }
}

impl Drop for PrivateRuntime {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
