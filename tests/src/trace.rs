//! Replays a concurrent editing [`Trace`] through a broker, with one client for each of its agents.
//!
//! The format is that of Joseph Gentle's editing-traces.

use std::io::Read;
use std::path::PathBuf;

use futures::future::join_all;
use lofleet_apps::docs::Document;
use lofleet_apps::docs::automerge::transaction::Transactable;
use lofleet_apps::docs::automerge::{ChangeHash, ObjId, ObjType, ROOT, ReadDoc};
use lofleet_client::{Client, Repository, Role, Watch};
use serde_json::Value;
use tempfile::TempDir;

use crate::environment::test_data;
use crate::{Broker, skip};

const DOCUMENT: &str = "trace";

pub struct Trace {
    agents: usize,
    transactions: Vec<Value>,
    pub end_content: String,
}

struct Agent {
    repository: Repository,
    document: Document,
    watch: Watch,
}

/// A repository whose broker has the whole trace.
pub struct Replay<'a> {
    broker: &'a Broker,
    homes: TempDir,
    agents: Vec<Agent>,
}

fn numbers(list: &Value) -> impl Iterator<Item = usize> {
    list.as_array().unwrap().iter().map_while(|number| Some(number.as_u64()? as usize))
}

fn text_of(document: &Document) -> ObjId {
    document.automerge().get(ROOT, "text").unwrap().unwrap().1
}

impl Trace {
    /// From `LOFLEET_TRACE`, compressed or not. Without that variable, the test is skipped if the
    /// usual trace is absent.
    pub fn load() -> Option<Self> {
        let named = std::env::var_os("LOFLEET_TRACE").map(PathBuf::from);
        let path = named.clone().unwrap_or_else(|| test_data("traces/friendsforever.json.gz"));
        if named.is_none() && !path.exists() {
            skip(&format!("{} is absent; set LOFLEET_TRACE", path.display()));
            return None;
        }
        let mut bytes = std::fs::read(path).unwrap();
        if bytes.starts_with(&[0x1f, 0x8b]) {
            let compressed = std::mem::take(&mut bytes);
            flate2::read::GzDecoder::new(&compressed[..]).read_to_end(&mut bytes).unwrap();
        }
        let mut trace: Value = serde_json::from_slice(&bytes).unwrap();
        Some(Self {
            agents: trace["numAgents"].as_u64().unwrap() as usize,
            end_content: trace["endContent"].as_str().unwrap().into(),
            transactions: std::mem::take(trace["txns"].as_array_mut().unwrap()),
        })
    }

    /// One for each transaction that changes anything, and one that makes the empty text.
    pub fn commit_count(&self) -> usize {
        let edits = |patch: &Value| patch[1] != 0 || patch[2] != "";
        1 + self
            .transactions
            .iter()
            .filter(|it| it["patches"].as_array().unwrap().iter().any(edits))
            .count()
    }

    pub async fn replay<'a>(&self, broker: &'a Broker) -> Replay<'a> {
        let mut replay = Replay { broker, homes: TempDir::new().unwrap(), agents: Vec::new() };
        let first = replay.member().await.create_repository("trace").await.unwrap();
        replay.agents.push(Agent::new(first).await);
        let made = replay.agents[0]
            .document
            .edit(None, |it| it.put_object(ROOT, "text", ObjType::Text).map(drop));
        let start = [made.await.unwrap().unwrap()];
        for _ in 1..self.agents {
            let (client, link) = replay.invited().await;
            let repository = client.join(&link, None).await.unwrap();
            repository.sync().await.unwrap();
            replay.agents.push(Agent::new(repository).await);
        }

        // The heads after each transaction.
        let mut after: Vec<Vec<ChangeHash>> = Vec::new();
        for transaction in &self.transactions {
            let mut parents: Vec<_> =
                numbers(&transaction["parents"]).flat_map(|it| after[it].clone()).collect();
            parents.extend(start.iter().filter(|_| transaction["parents"][0].is_null()));
            parents.sort();
            parents.dedup();
            let agent = &mut replay.agents[transaction["agent"].as_u64().unwrap() as usize];
            let made = agent.edit(&parents, transaction["patches"].as_array().unwrap()).await;
            after.push(made.map_or(parents, |hash| vec![hash]));
        }
        join_all(replay.agents.iter().map(async |it| it.repository.sync().await.unwrap())).await;
        replay
    }
}

impl Agent {
    async fn new(repository: Repository) -> Self {
        let main = repository.main();
        let (document, position) = (Document::open(&main, DOCUMENT).await, main.position().await);
        Self { document: document.unwrap(), watch: main.watch(position.unwrap()), repository }
    }

    /// Waits for the broker to bring the parents, and edits the text as it was at exactly those.
    async fn edit(&mut self, parents: &[ChangeHash], patches: &[Value]) -> Option<ChangeHash> {
        let has_parents = |it: &Document| {
            parents.iter().all(|hash| it.automerge().get_change_meta_by_hash(hash).is_some())
        };
        while !has_parents(&self.document) {
            self.document.refresh().await.unwrap();
            if !has_parents(&self.document) {
                self.watch.next().await.unwrap();
            }
        }
        let (text, is_current) =
            (text_of(&self.document), self.document.automerge().get_heads() == parents);
        let made = self.document.edit(Some(parents).filter(|_| !is_current), |edit| {
            patches.iter().try_for_each(|patch| {
                let (at, deleted) = (patch[0].as_u64().unwrap(), patch[1].as_i64().unwrap());
                edit.splice_text(&text, at as usize, deleted as isize, patch[2].as_str().unwrap())
            })
        });
        made.await.unwrap()
    }
}

impl Replay<'_> {
    async fn member(&self) -> Client {
        let home = self.homes.path().join(format!("{:x}", rand::random::<u64>()));
        let (client, invitation) =
            (Client::open(home).await.unwrap(), self.broker.admin(["invite", "agent"]).ok());
        client.redeem(&invitation.parse().unwrap(), None).await.unwrap();
        client
    }

    /// A member of the community with an empty home, and their link.
    pub async fn invited(&self) -> (Client, String) {
        let (client, owned) = (self.member().await, &self.agents[0].repository);
        let link = owned.invite(client.key(), Role::Writer).await.unwrap();
        owned.sync().await.unwrap();
        (client, link)
    }

    /// Joins, syncs and opens the document.
    pub async fn join(client: &Client, link: &str) -> Document {
        let repository = client.join(link, None).await.unwrap();
        repository.sync().await.unwrap();
        Document::open(&repository.main(), DOCUMENT).await.unwrap()
    }

    pub fn text(document: &Document) -> String {
        document.automerge().text(text_of(document)).unwrap()
    }

    /// Each agent's repository and document, brought up to date.
    pub async fn finish(&mut self) -> Vec<(&Repository, &Document)> {
        for agent in &mut self.agents {
            agent.repository.sync().await.unwrap();
            agent.document.refresh().await.unwrap();
        }
        self.agents.iter().map(|agent| (&agent.repository, &agent.document)).collect()
    }
}
