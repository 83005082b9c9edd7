//! Which instances hold an item, by their mirror records: [`Holders`].

use std::time::{Duration, Instant};

use futures::future::join_all;
use lofleet_api::gateway::Did;
use quick_cache::sync::Cache;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::names::{ItemId, RecordKey};
use crate::records::{Instance, Item, Record};
use crate::view::{Holder, ItemView};
use crate::{Archive, Failure};

/// Anyone may ask, and each answer costs a request to another's PDS.
const CACHED_FOR: Duration = Duration::from_secs(5);
const MAX_CACHED: usize = 4096;
const MAX_REQUESTS: usize = 16;
const DEADLINE: Duration = Duration::from_secs(5);

pub(crate) struct Holders {
    answers: Cache<(Did, ItemId), (Instant, Option<bool>)>,
    requests: Semaphore,
}

impl Default for Holders {
    fn default() -> Self {
        Self { answers: Cache::new(MAX_CACHED), requests: Semaphore::new(MAX_REQUESTS) }
    }
}

impl Archive {
    /// This instance comes first. With no roster, it is the only one.
    pub(crate) async fn view_with_holders(&self, id: &ItemId) -> Result<ItemView, Failure> {
        let (mut view, here) = (self.view(id)?, self.address());
        let instances = self.rosters.last().map(|it| it.instances.clone()).unwrap_or_default();
        let (own, others): (Vec<_>, _) = instances.into_iter().partition(|it| it.gateway == here);
        let (name, holds) = (own.into_iter().find_map(|it| it.name), Some(view.is_pinned()));
        view.instances.push(Holder { gateway: here, name, is_here: true, holds });
        let asked = others.into_iter().map(async |Instance { gateway, did, name, .. }| {
            let holds = if let Some(did) = did { self.has_mirror(did, id).await } else { None };
            Holder { gateway, name, is_here: false, holds }
        });
        view.instances.extend(join_all(Vec::from_iter(asked)).await);
        Ok(view)
    }

    async fn has_mirror(&self, account: Did, id: &ItemId) -> Option<bool> {
        let (Holders { answers, requests }, key) = (&self.holders, (account, id.clone()));
        if let Some((_, answer)) = answers.get(&key).filter(|it| it.0.elapsed() < CACHED_FOR) {
            return answer;
        }
        let asking = async {
            let _place = requests.acquire().await;
            let repository = self.network.repository(&key.0).await.ok()?;
            let found = repository.get(&RecordKey::of_mirror(id), Item::read).await.ok()?;
            Some(found.and_then(|it| it.record.mirror_of).is_some_and(|it| it.uri == id.uri()))
        };
        let answer = timeout(DEADLINE, asking).await.ok().flatten();
        answers.insert(key, (Instant::now(), answer));
        answer
    }
}
