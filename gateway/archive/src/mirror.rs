//! Keeps a record in the mirror account for each item that this instance holds, and for no other.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use lofleet_api::gateway::Did;
use lofleet_api::gateway::archive::Part;
use serde_json::Value;
use tokio::time::{Instant, timeout};

use crate::atproto::AtError;
use crate::names::{ItemId, RecordKey};
use crate::records::{Item, MAX_RECORDS, Record, Source};
use crate::retry::Backoff;
use crate::{Archive, Failure};

const BATCH: u32 = 100;
const BACKOFF: Backoff = Backoff::new(2, 600);

impl Archive {
    pub(crate) async fn keep_mirrors(self: Arc<Self>) {
        let Some(account) = &self.settings.mirror_account else { return };
        let (mut audited, mut failures) = (None, 0_u32);
        loop {
            let outcome = self.tend_mirrors(account, &mut audited).await;
            self.note(Part::Mirror, outcome.as_ref().err().map(Failure::describe));
            failures = if outcome.is_ok() { 0 } else { failures.saturating_add(1) };
            let _ = match failures {
                0 => timeout(self.settings.catch_up_interval, self.wake.mirrors.notified()).await,
                // Other changes must not hurry a PDS that is limiting its writes.
                _ => timeout(BACKOFF.after(failures - 1), self.wake.mirror_login.notified()).await,
            };
        }
    }

    async fn tend_mirrors(
        self: &Arc<Self>,
        account: &Did,
        audited: &mut Option<Instant>,
    ) -> Result<(), Failure> {
        self.store.grant(account)?.ok_or_else(|| AtError::SignedOut(account.clone()))?;
        if !(self.rosters.is_applied() && self.has_audited.load(Ordering::SeqCst)) {
            return Ok(());
        }
        if audited.is_none_or(|at| at.elapsed() >= self.settings.catch_up_interval) {
            self.keep_alive(account).await?;
            self.audit_mirrors(account).await?;
            *audited = Some(Instant::now());
        }
        loop {
            let (stale, missing) =
                (self.store.stale_mirrors(BATCH)?, self.store.unmirrored(BATCH)?);
            if stale.is_empty() && missing.is_empty() {
                return Ok(());
            }
            for id in stale {
                self.delete_record::<Item>(account, &RecordKey::of_mirror(&id)).await?;
                self.store.remove_mirror(&id)?;
            }
            for (id, version, item) in missing {
                let source = Source { uri: id.uri(), cid: version };
                let mirror =
                    Item { mirror_of: Some(source), gateway: Some(self.address()), ..item };
                self.put_record(account, &RecordKey::of_mirror(&id), &mirror).await?;
                self.store.set_mirror(&id, version)?;
            }
        }
    }

    /// Another instance's mirrors in the same account are left alone.
    async fn audit_mirrors(&self, account: &Did) -> Result<(), Failure> {
        let read = |value: &Value| Item::read(value).filter(|item| item.mirror_of.is_some());
        let listed =
            self.network.repository(account).await?.list(MAX_RECORDS, read).await.whole()?;
        let own = listed.into_iter().filter(|it| it.record.gateway == Some(self.address()));
        let mirrors = own.filter_map(|listed| {
            let Source { uri, cid } = listed.record.mirror_of?;
            let id = uri.parse::<ItemId>().ok().filter(|id| RecordKey::of_mirror(id) == listed.key);
            Some((id?, cid))
        });
        Ok(self.store.replace_mirrors(&Vec::from_iter(mirrors))?)
    }
}
