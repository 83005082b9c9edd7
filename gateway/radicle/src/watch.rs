//! Watches a node's storage, keeps the [`Holdings`] and signals what has changed.
//!
//! It compares the times of a few files in each repository. That needs no watch for each of Git's many
//! folders, works on any file system, and sees a push that was made while the node was down.

mod bursts;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::radicle::RepoId;
use lofleet_mesh::Kind;
use lofleet_wire::Wire;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep};

use self::bursts::Bursts;
use crate::policies::Policies;
use crate::storage::{IDENTITY, SIGREFS};
use crate::wire::{Catalogue, Change, MAX_REPOS, News, Short};
use crate::{Failure, Home, Service, files};

const POLL: Duration = Duration::from_millis(500);
/// With much in storage, the pause is this many times as long as a look takes.
const REST: u32 = 20;
const MAX_SIGNALS_AT_ONCE: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct Holdings {
    /// Each with its state, unless it is private or cannot be read.
    pub(crate) repos: BTreeMap<RepoId, Option<Short>>,
    pub(crate) policies: Arc<Policies>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Policies,
    Repo(RepoId),
}

pub(crate) struct Watcher {
    home: Home,
    bursts: Bursts<Subject>,
}

impl Holdings {
    /// All that other bridges are told.
    pub(crate) fn catalogue(&self) -> Catalogue {
        let seeded = self.repos.iter().filter(|(repo, _)| self.policies.scope(repo).is_some());
        seeded.filter_map(|(repo, state)| Some((*repo, (*state)?))).take(MAX_REPOS).collect()
    }
}

fn stamp(paths: impl IntoIterator<Item = PathBuf>) -> u64 {
    let mut hasher = DefaultHasher::new();
    for file in paths.into_iter().flat_map(|path| path.metadata()) {
        (file.ino(), file.len(), file.mtime(), file.mtime_nsec()).hash(&mut hasher);
    }
    hasher.finish()
}

impl Watcher {
    pub(crate) fn new(home: Home) -> Self {
        Self { home, bursts: Bursts::default() }
    }

    pub(crate) async fn first_look(&mut self) -> Result<Holdings, Failure> {
        let (mut holdings, stamps) = (Holdings::default(), self.stamps()?);
        self.bursts.begin(stamps.clone());
        self.read(stamps.into_keys(), &mut holdings).await;
        Ok(holdings)
    }

    fn stamps(&self) -> Result<BTreeMap<Subject, u64>, Failure> {
        let policies = self.home.policies();
        let files = [policies.with_extension("db-wal"), policies, self.home.config()];
        let mut stamps = BTreeMap::from([(Subject::Policies, stamp(files))]);
        for repo in files::names(&self.home.storage())?.flat_map(|name| name.parse()) {
            let folder = self.home.repo(repo).0;
            let namespaces = folder.join("refs/namespaces");
            let signed = files::names(&namespaces).into_iter().flatten();
            let signed = signed.map(|node| namespaces.join(node).join(SIGREFS));
            let others = [IDENTITY, "packed-refs"].map(|name| folder.join(name));
            stamps.insert(Subject::Repo(repo), stamp(signed.chain(others)));
        }
        Ok(stamps)
    }

    async fn read(&mut self, subjects: impl IntoIterator<Item = Subject>, holdings: &mut Holdings) {
        for subject in subjects {
            let outcome = match subject {
                Subject::Policies => block_in_place(|| Policies::read(&self.home))
                    .map(|policies| holdings.policies = policies.into()),
                Subject::Repo(repo) => self.read_repo(repo, holdings).await,
            };
            if let Err(failure) = outcome {
                tracing::warn!("{}", failure.describe());
                self.bursts.put_off(Instant::now(), subject);
            }
        }
    }

    async fn read_repo(&self, id: RepoId, holdings: &mut Holdings) -> Result<(), Failure> {
        let repo = self.home.repo(id);
        holdings.repos.insert(id, None);
        let tips = repo.tips().await?;
        if !repo.0.exists() {
            holdings.repos.remove(&id);
        } else if repo.document(&tips).await?.is_public() {
            holdings.repos.insert(id, Some(tips.state()));
        }
        Ok(())
    }
}

fn news(before: &Catalogue, after: &Catalogue) -> Vec<News> {
    let changed = after.iter().filter(|(repo, state)| before.get(repo) != Some(state));
    let all = Vec::from_iter(changed.map(|(&repo, &state)| News::Changed(Change { repo, state })));
    // One that is withdrawn may have been made private, so it is not named.
    let has_shrunk = before.keys().any(|repo| !after.contains_key(repo));
    if has_shrunk || all.len() > MAX_SIGNALS_AT_ONCE { vec![News::Much] } else { all }
}

impl Service {
    /// What has changed while the gateway was down needs no signal: every bridge is met after a start.
    pub(crate) async fn keep_watching(self: Arc<Self>, mut watcher: Watcher) {
        let mut pause = POLL;
        loop {
            sleep(pause).await;
            let (start, stamps) = (Instant::now(), block_in_place(|| watcher.stamps()));
            pause = POLL.max(start.elapsed() * REST);
            let settled = stamps.map(|stamps| watcher.bursts.handle_stamps(start, stamps));
            let Some(settled) = settled.ok().filter(|it| !it.is_empty()) else { continue };
            let mut holdings = self.holdings.borrow().clone();
            watcher.read(settled, &mut holdings).await;
            let after = holdings.catalogue();
            for news in news(&self.holdings.send_replace(holdings).catalogue(), &after) {
                if let Err(why) = self.mesh.signal(Kind::RADICLE, news.to_bytes()).await {
                    tracing::warn!("a change cannot be signalled: {why}");
                }
            }
        }
    }
}

#[test]
fn each_new_state_is_news_unless_there_are_too_many_or_one_is_withdrawn() {
    let catalogue = |count, state| (0..count).map(|it| (RepoId([it; 20]), [state; 8])).collect();
    let added = News::Changed(Change { repo: RepoId([30; 20]), state: [1; 8] });
    assert_eq!(news(&catalogue(30, 1), &catalogue(31, 1)), [added]);
    assert_eq!(news(&catalogue(30, 1), &catalogue(29, 1)), [News::Much]);
    assert_eq!(news(&catalogue(30, 1), &catalogue(30, 2)), [News::Much]);
}
