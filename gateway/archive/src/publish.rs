//! Publishes and withdraws. A change is in the outbox, with its files pinned, before its publisher is
//! answered. From there its record is written, and then its signal.

use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::Did;
use lofleet_mesh::Kind;
use lofleet_wire::Wire;

use crate::atproto::{AtError, Listed};
use crate::hint::Hint;
use crate::kubo::KuboError;
use crate::names::{ItemId, RecordKey};
use crate::records::{Binding, Item, MAX_RECORDS, Record, now};
use crate::schedule::Job;
use crate::store::Change;
use crate::view::{ItemView, State};
use crate::{Archive, Failure};

const MAX_CHANGES_OF_ACCOUNT: usize = 1000;
/// How often, and how far apart, a publisher's request looks whether the first try has ended.
const LOOKS: (u32, Duration) = (50, Duration::from_millis(100));
const RECORD_DEADLINE: Duration = Duration::from_secs(5);

impl Archive {
    pub(crate) async fn may_publish(&self, did: &Did) -> Result<(), Failure> {
        self.roster().await?.require(did)?;
        self.store.grant(did)?.ok_or_else(|| AtError::SignedOut(did.clone()))?;
        if self.store.changes(did)?.len() >= MAX_CHANGES_OF_ACCOUNT {
            return Err(Failure::Busy("too many of your changes wait for your PDS"));
        }
        Ok(())
    }

    /// What an upload of the same files would replace. It may have been published through another
    /// instance a moment ago, so the PDS is asked too. An upload does not depend on its answer.
    pub(crate) async fn last_record(&self, id: &ItemId) -> Result<Option<Item>, Failure> {
        if let Some(change) = self.store.change(id)? {
            return Ok(Some(change.item));
        }
        let ask =
            async { self.network.repository(&id.did).await?.get(&id.key, Item::original).await };
        match tokio::time::timeout(RECORD_DEADLINE, ask).await {
            Ok(Ok(Some(listed))) => Ok(Some(listed.record)),
            _ => Ok(self.store.record(id)?),
        }
    }

    /// Kubo has the item's files, of these `sizes`. The same files again replace the item's text.
    pub(crate) async fn publish(
        &self,
        did: &Did,
        item: &Item,
        sizes: [u64; 2],
    ) -> Result<ItemId, Failure> {
        item.check().map_err(Failure::Invalid)?;
        self.may_publish(did).await?;
        if self.store.count_items(did)? >= MAX_RECORDS {
            return Err(Failure::Invalid(format!("an account may have {MAX_RECORDS} items")));
        }
        let id = ItemId { did: did.clone(), key: RecordKey::of_item(item.cids()) };
        let turn = self.pin_turn.lock().await;
        let mut outcome = Ok(());
        for (cid, size) in item.cids().into_iter().zip(sizes) {
            if outcome.is_ok() {
                outcome = self.pin(&turn, cid, size).await.map_err(|failure| match failure {
                    Failure::Kubo(error @ KuboError::Refused(_)) => Failure::Unpinnable(error),
                    failure => failure,
                });
            }
        }
        let outcome = outcome.and_then(|()| self.enqueue(&id, item, true));
        self.claims_changed();
        outcome.map(|()| id)
    }

    pub(crate) async fn withdraw(&self, by: &Did, id: &ItemId) -> Result<(), Failure> {
        if *by != id.did {
            return Err(Failure::Forbidden("only its publisher can withdraw an item".into()));
        }
        self.may_publish(by).await?;
        let item = self.store.record(id)?.ok_or(Failure::NO_ITEM)?;
        self.enqueue(id, &item, false)
    }

    /// An item as its last change leaves it.
    pub(crate) fn view(&self, id: &ItemId) -> Result<ItemView, Failure> {
        match (self.store.change(id)?, self.store.view(id)?) {
            (Some(change), known) => Ok(pending(change, known.and_then(|it| it.publisher_name))),
            (None, known) => known.ok_or(Failure::NO_ITEM),
        }
    }

    /// Waits a little, so that a publisher learns of a record that cannot be written.
    pub(crate) async fn view_once_tried(&self, id: &ItemId) -> Result<ItemView, Failure> {
        for _ in 0..LOOKS.0 {
            if self.store.change(id)?.is_none_or(|change| change.problem.is_some()) {
                break;
            }
            tokio::time::sleep(LOOKS.1).await;
        }
        self.view(id)
    }

    /// The newest first. The first page starts with the changes that `viewer` has in the outbox.
    pub(crate) fn views(
        &self,
        viewer: Option<&Did>,
        skipped: u32,
        most: u32,
    ) -> Result<(Vec<ItemView>, bool), Failure> {
        let mut known = self.store.views(skipped, most + 1)?;
        let has_more = known.len() > most as usize;
        known.truncate(most as usize);
        let changes = viewer.map(|did| self.store.changes(did)).transpose()?.unwrap_or_default();
        known.retain(|view| changes.iter().all(|change| change.id != view.id));
        let own = changes.into_iter().rev().filter(|_| skipped == 0).map(|it| pending(it, None));
        Ok((own.chain(known).collect(), has_more))
    }

    /// Says whether all of it has gone.
    pub(crate) async fn send_outbox(self: &Arc<Self>, did: &Did) -> bool {
        let Err(failure) = self.send_changes(did).await else { return true };
        let _ = self.store.hold_up(did, &failure.describe());
        false
    }

    fn enqueue(&self, id: &ItemId, item: &Item, is_pin: bool) -> Result<(), Failure> {
        self.store.enqueue(id, item, is_pin)?;
        self.plan(&id.did, Job::default());
        Ok(())
    }

    /// Each step may be done twice, so a crash between two loses nothing.
    async fn send_changes(self: &Arc<Self>, did: &Did) -> Result<(), Failure> {
        let changes = self.store.changes(did)?;
        if changes.is_empty() {
            return Ok(());
        }
        let (repository, gateway) = (self.network.repository(did).await?, self.address());
        let key = RecordKey::of_gateway(gateway);
        let binding = repository.get(&key, Binding::read).await?;
        if binding.is_none_or(|binding| binding.record.gateway != gateway) {
            self.put_record(did, &key, &Binding { gateway, created_at: Some(now()) }).await?;
        }
        for change in changes {
            let Change { id, item, is_pin, .. } = &change;
            if *is_pin {
                let version = self.put_record(did, &id.key, item).await?;
                let listed = Listed { key: id.key.clone(), version, record: item.clone() };
                self.store.put_items(did, &[listed])?;
            } else {
                self.delete_record::<Item>(did, &id.key).await?;
                self.store.remove_item(id)?;
            }
            let revision = repository.revision().await?;
            let hint = Hint { did: did.clone(), cids: item.cids(), is_pin: *is_pin, revision };
            self.mesh.signal(Kind::ARCHIVE, hint.to_bytes()).await.map_err(Failure::Signal)?;
            self.store.finish(&change)?;
            self.claims_changed();
        }
        Ok(())
    }
}

fn pending(change: Change, publisher_name: Option<String>) -> ItemView {
    let state = if change.is_pin { State::Publishing } else { State::Withdrawing };
    let view = ItemView::new(change.id, change.item, publisher_name, state);
    ItemView { problem: change.problem, ..view }
}
