//! Where work that may block runs: on a thread of its own, or in place during a simulation.

use std::cell::Cell;

use crate::Failure;

thread_local! {
    static IS_SIMULATED: Cell<bool> = const { Cell::new(false) };
}

/// From now on, stores on this thread use no other thread, so that their steps have one order.
#[doc(hidden)]
pub fn stay_on_this_thread() {
    IS_SIMULATED.set(true);
}

pub(crate) fn is_simulated() -> bool {
    IS_SIMULATED.get()
}

/// Runs `work` where it may block.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Failure> {
    match is_simulated() {
        true => Ok(work()),
        false => tokio::task::spawn_blocking(work).await.map_err(|_| Failure::Stopped),
    }
}
