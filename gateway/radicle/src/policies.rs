//! What a node's user has said to seed and to follow: its [`Policies`].
//!
//! They are read from the node's files, since neither its socket nor `rad` gives them to programs.

use std::collections::BTreeMap;
use std::str::FromStr;

use lofleet_api::gateway::radicle::{NodeId, RepoId};
use rusqlite::{Connection, OpenFlags};
use serde_json::Value;

use crate::{Failure, Home, files};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    All,
    /// The delegates, and the nodes that are followed.
    Followed,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Policies {
    /// `None` blocks.
    usual: Option<Scope>,
    repos: BTreeMap<RepoId, Option<Scope>>,
    /// Whether each is followed, or else blocked.
    pub(crate) nodes: BTreeMap<NodeId, bool>,
}

fn scope(policy: &str, scope: &str) -> Option<Scope> {
    (policy == "allow").then_some(if scope == "all" { Scope::All } else { Scope::Followed })
}

fn rows<K: FromStr + Ord, V>(
    db: &Connection,
    select: &str,
    value: impl Fn(&str, &str) -> V,
) -> rusqlite::Result<BTreeMap<K, V>> {
    let mut select = db.prepare(select)?;
    let rows = select.query_map([], |row| <(String, String, String)>::try_from(row))?;
    let rows = rows.collect::<Result<Vec<_>, _>>()?.into_iter();
    Ok(rows.filter_map(|(id, a, b)| Some((id.parse().ok()?, value(&a, &b)))).collect())
}

impl Policies {
    pub(crate) fn read(home: &Home) -> Result<Self, Failure> {
        let (config, path) = (files::read(&home.config())?, home.policies());
        let config = config.map(|text| serde_json::from_slice::<Value>(&text)).transpose();
        let config = config.map_err(Failure::content(&home.config()))?.unwrap_or_default();
        let usual = |field: &str| config["node"]["seedingPolicy"][field].as_str();
        let usual = scope(usual("default").unwrap_or("block"), usual("scope").unwrap_or("all"));
        if !path.exists() {
            return Ok(Self { usual, ..Self::default() });
        }
        let read = || {
            let db = Connection::open_with_flags(&path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            let repos = rows(&db, "SELECT id, policy, scope FROM seeding", scope)?;
            let nodes = rows(&db, "SELECT id, policy, '' FROM following", |it, _| it == "allow")?;
            Ok(Self { usual, repos, nodes })
        };
        read().map_err(Failure::content::<rusqlite::Error>(&path))
    }

    /// `None` if it is not seeded.
    pub(crate) fn scope(&self, repo: &RepoId) -> Option<Scope> {
        self.repos.get(repo).copied().unwrap_or(self.usual)
    }

    /// Whether it has been seeded or blocked by name.
    pub(crate) fn names(&self, repo: &RepoId) -> bool {
        self.repos.contains_key(repo)
    }

    pub(crate) fn blocks(&self, node: &NodeId) -> bool {
        self.nodes.get(node) == Some(&false)
    }
}
