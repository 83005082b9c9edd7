//! Which overlays an HTTP token reaches: the store's record, with a short-lived copy in memory.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use lofleet_store::{LoginId, Overlay, Store, WriteError};
use lofleet_wire::{Cursor, Digest};
use parking_lot::Mutex;

use crate::access::Standing;
use crate::login::Login;
use crate::refusal::{Outcome, Refusal};

const COPY_LIFETIME: Duration = Duration::from_secs(2);
const MAX_COPIES: usize = 65_536;

#[derive(Clone, Copy)]
struct Join {
    overlay: Overlay,
    until: SystemTime,
    /// The end of the log of decisions when they last admitted the login.
    admitted_at: Cursor,
}

#[derive(Default)]
pub(crate) struct Joins(Mutex<HashMap<(LoginId, Digest), Join>>);

impl Joins {
    /// A store that refuses writes must still be readable, so the join is then kept here alone.
    pub(crate) async fn record(&self, store: &Store, login: &Login, overlay: Overlay) {
        match store.join(login.id, overlay, login.expiry()).await {
            Ok(()) => drop(self.0.lock().remove(&(login.id, overlay.name))),
            Err(_) => _ = self.keep(login, overlay, login.expiry()),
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

    /// The overlay of this name that a login has joined, if its rules let the login in.
    pub(crate) async fn find(
        &self,
        store: &Store,
        login: &Login,
        name: Digest,
        is_write: bool,
    ) -> Outcome<Overlay> {
        let now = store.now();
        let known = self.0.lock().get(&(login.id, name)).copied();
        let join = match known.filter(|join| now < join.until) {
            Some(join) => join,
            None => {
                let overlay =
                    store.joined(login.id, name).await?.ok_or_else(Refusal::not_joined)?;
                self.keep(login, overlay, now + COPY_LIFETIME)
            }
        };
        let (overlay, governance) = (join.overlay, store.governance(join.overlay));
        let rules = governance.rules().await?;
        if rules.is_frozen && is_write {
            return Err(WriteError::Frozen.into());
        } else if rules.is_frozen && store.is_out_of_successors(overlay, login.user).await? {
            Standing::Removed.check()?;
        } else if rules.decisions != join.admitted_at {
            let passes = store.passes_of(overlay, login.user, Some(login.signer)).await?;
            let rules = governance.current().await?;
            Standing::of(&rules, &passes).check()?;
            self.0.lock().entry((login.id, name)).and_modify(|known| {
                if known.overlay == overlay {
                    known.admitted_at = rules.decisions;
                }
            });
        }
        Ok(overlay)
    }

    fn keep(&self, login: &Login, overlay: Overlay, until: SystemTime) -> Join {
        let (mut copies, join) =
            (self.0.lock(), Join { overlay, until, admitted_at: Cursor::START });
        if copies.len() >= MAX_COPIES {
            copies.clear();
        }
        copies.insert((login.id, overlay.name), join);
        join
    }
}
