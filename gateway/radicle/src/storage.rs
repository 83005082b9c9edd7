//! Reads a [`Repo`] in a node's storage.
//!
//! Each node's refs are in a namespace, whose `rad/sigrefs` lists and signs all the others. So those
//! commits alone say what a repository holds.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use lofleet_api::gateway::radicle::NodeId;
use serde::Deserialize;

use crate::Failure;
use crate::git::git;
use crate::wire::{MAX_NAMESPACES, Short, digest};

pub(crate) const IDENTITY: &str = "refs/rad/id";
pub(crate) const SIGREFS: &str = "refs/rad/sigrefs";
const ALL_SIGREFS: &str = "refs/namespaces/*/refs/rad/sigrefs";

pub(crate) struct Repo(pub(crate) PathBuf);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Oid(pub(crate) [u8; 20]);

/// The commit of the identity document, and each namespace's `rad/sigrefs`.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tips {
    pub(crate) identity: Option<Oid>,
    pub(crate) namespaces: BTreeMap<NodeId, Oid>,
}

#[derive(Deserialize)]
pub(crate) struct Document {
    pub(crate) delegates: Vec<NodeId>,
    visibility: Option<serde_json::Value>,
}

impl Document {
    pub(crate) fn is_public(&self) -> bool {
        self.visibility.as_ref().is_none_or(|it| it["type"] == "public")
    }
}

impl fmt::Display for Oid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// The lines that are an id and a name, as Git and Radicle both list refs.
pub(crate) fn refs(text: &[u8]) -> impl Iterator<Item = (Oid, &[u8])> {
    text.split(|byte| *byte == b'\n').filter_map(|line| {
        let (digits, name) = line.split_at_checked(40)?;
        Some((Oid(hex::FromHex::from_hex(digits).ok()?), name.strip_prefix(b" ")?))
    })
}

pub(crate) fn namespaced(node: NodeId, name: &str) -> String {
    format!("refs/namespaces/{node}/{name}")
}

fn lines<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> Vec<u8> {
    items.into_iter().flat_map(|item| format!("{item}\n").into_bytes()).collect()
}

impl Tips {
    /// Other refs are left out.
    pub(crate) fn parse(text: &[u8]) -> Self {
        let node = |name: &[u8]| {
            let rest = str::from_utf8(name).ok()?.strip_prefix("refs/namespaces/")?;
            rest.strip_suffix(SIGREFS)?.strip_suffix('/')?.parse().ok()
        };
        let namespaces = refs(text).filter_map(|(tip, name)| Some((node(name)?, tip)));
        let identity = refs(text).find(|it| it.1 == IDENTITY.as_bytes()).map(|it| it.0);
        Self { identity, namespaces: namespaces.take(MAX_NAMESPACES).collect() }
    }

    pub(crate) fn to_lines(&self) -> Vec<u8> {
        let line = |(node, tip): (&NodeId, &Oid)| format!("{tip} {}", namespaced(*node, SIGREFS));
        let identity = self.identity.map(|tip| format!("{tip} {IDENTITY}"));
        lines(self.namespaces.iter().map(line).chain(identity))
    }

    pub(crate) fn state(&self) -> Short {
        let each = self.namespaces.iter().flat_map(|(node, tip)| node.0.into_iter().chain(tip.0));
        digest(&Vec::from_iter(each))
    }
}

impl Repo {
    pub(crate) async fn git(&self, args: &[&str], input: &[u8]) -> Result<Vec<u8>, Failure> {
        git(&self.0, args, input).await
    }

    /// There are none if the repository is not there.
    pub(crate) async fn tips(&self) -> Result<Tips, Failure> {
        if !self.0.try_exists().map_err(Failure::file(&self.0))? {
            return Ok(Tips::default());
        }
        let args = ["for-each-ref", "--format=%(objectname) %(refname)", ALL_SIGREFS, IDENTITY];
        Ok(Tips::parse(&self.git(&args, &[]).await?))
    }

    pub(crate) async fn document(&self, tips: &Tips) -> Result<Document, Failure> {
        let commit =
            tips.identity.ok_or_else(|| Failure::content(&self.0)("it has no identity"))?;
        let file = format!("{commit}:embeds/radicle.json");
        serde_json::from_slice(&self.git(&["cat-file", "blob", &file], &[]).await?)
            .map_err(Failure::content(&self.0))
    }

    /// For each name, its object if that is here.
    pub(crate) async fn find(
        &self,
        names: impl IntoIterator<Item = String>,
    ) -> Result<Vec<Option<Oid>>, Failure> {
        let found =
            self.git(&["cat-file", "--batch-check=%(objectname) here"], &lines(names)).await?;
        let object = |line| refs(line).find(|it| it.1 == b"here").map(|it| it.0);
        Ok(found.split_inclusive(|byte| *byte == b'\n').map(object).collect())
    }

    /// For each `rad/sigrefs`, the list that it signs. That is empty if it is not here.
    pub(crate) async fn signed_lists(
        &self,
        tips: impl IntoIterator<Item = Oid>,
    ) -> Result<Vec<Vec<u8>>, Failure> {
        let names = lines(tips.into_iter().map(|tip| format!("{tip}:refs")));
        let output = self.git(&["cat-file", "--batch=%(objectsize)"], &names).await?;
        let (mut rest, mut lists) = (&output[..], Vec::new());
        while let Some(end) = rest.iter().position(|byte| *byte == b'\n') {
            let size = str::from_utf8(&rest[..end]).ok().and_then(|it| it.parse::<usize>().ok());
            let split = rest[end + 1..].split_at_checked(size.map_or(0, |size| size + 1));
            let (list, after) = split.ok_or(Failure::content(&self.0)("it has too many refs"))?;
            lists.push(list.to_vec());
            rest = after;
        }
        Ok(lists)
    }

    /// Whether each of these `rad/sigrefs` is a present one, or comes before one.
    pub(crate) async fn has_taken(&self, tips: impl IntoIterator<Item = Oid>) -> bool {
        let own = format!("--glob={ALL_SIGREFS}");
        let args = ["rev-list", "--max-count=1", "--stdin", "--not", &own];
        self.git(&args, &lines(tips)).await.is_ok_and(|others| others.is_empty())
    }

    /// A thin pack of what `wanted` reaches and `had` does not.
    pub(crate) async fn pack(&self, wanted: &[Oid], had: &[Oid]) -> Result<Vec<u8>, Failure> {
        let range = [lines(wanted), lines(had.iter().map(|oid| format!("^{oid}")))].concat();
        let args = ["pack-objects", "-q", "--revs", "--thin", "--delta-base-offset", "--stdout"];
        self.git(&[&args[..], &["--compression=9", "--threads=1"]].concat(), &range).await
    }
}

#[test]
fn only_a_visibility_that_is_known_to_be_public_counts_as_that() {
    let is_public = |rest: &str| {
        let text = format!("{{\"delegates\": []{rest}}}");
        serde_json::from_str::<Document>(&text).unwrap().is_public()
    };
    let with = |name: &str| is_public(&format!(", \"visibility\": {{\"type\": \"{name}\"}}"));
    assert_eq!([is_public(""), with("public")], [true; 2]);
    assert_eq!([with("private"), with("unlisted"), is_public(", \"visibility\": 1")], [false; 3]);
}
