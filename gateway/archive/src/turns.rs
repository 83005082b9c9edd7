//! [`Turns`]: a lock for each account, which exists while it is held or waited for.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use lofleet_api::gateway::Did;
use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub(crate) struct Turns(parking_lot::Mutex<HashMap<Did, Weak<Mutex<()>>>>);

impl Turns {
    pub(crate) async fn take(&self, did: &Did) -> OwnedMutexGuard<()> {
        let lock = {
            let mut all = self.0.lock();
            all.retain(|_, lock| lock.strong_count() > 0);
            let lock = all.get(did).and_then(Weak::upgrade).unwrap_or_default();
            all.insert(did.clone(), Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }
}
