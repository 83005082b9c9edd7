//! Which overlays an HTTP token reaches: the store's record, with a short-lived copy in memory.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use lofleet_store::{LoginId, Overlay, Store};
use lofleet_wire::Digest;
use parking_lot::Mutex;

use crate::login::Login;
use crate::refusal::{Outcome, Refusal};

const COPY_LIFETIME: Duration = Duration::from_secs(2);
const MAX_COPIES: usize = 65_536;

#[derive(Default)]
pub(crate) struct Joins(Mutex<HashMap<(LoginId, Digest), (Overlay, SystemTime)>>);

impl Joins {
    /// A store that refuses writes must still be readable, so the join is then kept here alone.
    pub(crate) async fn record(&self, store: &Store, login: &Login, overlay: Overlay) {
        match store.join(login.id, overlay, login.expiry()).await {
            Ok(()) => drop(self.0.lock().remove(&(login.id, overlay.name))),
            Err(_) => self.keep(login, overlay, login.expiry()),
        }
    }

    /// Other replicas notice when their copy runs out.
    pub(crate) async fn leave(
        &self,
        store: &Store,
        login: &Login,
        overlay: Overlay,
    ) -> Outcome<()> {
        let left = store.leave(store.author(login.user, overlay), login.id).await;
        self.0.lock().remove(&(login.id, overlay.name));
        Ok(left?)
    }

    pub(crate) async fn find(
        &self,
        store: &Store,
        login: &Login,
        name: Digest,
    ) -> Outcome<Overlay> {
        let now = SystemTime::now();
        let copy = self.0.lock().get(&(login.id, name)).copied();
        if let Some((overlay, _)) = copy.filter(|(_, until)| now < *until) {
            return Ok(overlay);
        }
        let overlay = store.joined(login.id, name).await?.ok_or_else(Refusal::not_joined)?;
        self.keep(login, overlay, now + COPY_LIFETIME);
        Ok(overlay)
    }

    fn keep(&self, login: &Login, overlay: Overlay, until: SystemTime) {
        let mut copies = self.0.lock();
        if copies.len() >= MAX_COPIES {
            copies.clear();
        }
        copies.insert((login.id, overlay.name), (overlay, until));
    }
}
