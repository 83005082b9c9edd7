//! A document's past: its [`DocVersion`]s, and the [`Revision`] that each edit made.

use std::fmt;
use std::time::SystemTime;

use automerge::ChangeHash;
use lofleet_client::{Change, Position};
use lofleet_wire::{Digest, PubKey};
use serde_json::{Value, json};

use super::merged::{Model, Scope, View};
use super::promotion::Promotion;
use super::{DocError, Document, Patch};
use crate::rfc3339;

/// The version of a document that nobody has edited.
const FIRST: &str = "0";
const LEAST_DIGITS: usize = 8;

/// A state of a document. It is the same on every device, and after a compaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DocVersion(Vec<ChangeHash>);

/// What one edit did, or all that a compaction folded.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Revision {
    /// The document as its author left it.
    pub version: DocVersion,
    /// `None` for what a compaction folded.
    pub source: Option<Source>,
    /// From the document as its author found it. `None` if a compaction has removed part of that.
    pub patch: Option<Vec<Patch>>,
}

/// The change of a branch that an edit came in.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Source {
    pub commit: Digest,
    pub author: PubKey,
    pub time: SystemTime,
    position: Position,
}

/// What a change of the branch did to the document on this device.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Step {
    pub before: DocVersion,
    pub after: DocVersion,
    pub patch: Vec<Patch>,
}

impl fmt::Display for DocVersion {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let hashes = Vec::from_iter(self.0.iter().map(ChangeHash::to_string));
        if hashes.is_empty() { f.write_str(FIRST) } else { f.write_str(&hashes.join(".")) }
    }
}

impl From<&Change> for Source {
    fn from(&Change { id, author, time, position, .. }: &Change) -> Self {
        Self { commit: id, author, time, position }
    }
}

impl Revision {
    pub fn to_json(&self) -> Value {
        json!({
            "version": self.version.to_string(),
            "commit": self.source.map(|it| it.commit),
            "author": self.source.map(|it| it.author),
            "time": self.source.map(|it| rfc3339(it.time)),
            "patch": self.patch,
        })
    }
}

impl DocVersion {
    /// Its edits, unless it cannot be read here.
    pub(super) fn scope(&self, model: &Model) -> Result<Scope, DocError> {
        let heads = self.0.iter().map(|hash| model.graph.find(hash)).collect::<Option<Vec<_>>>();
        let heads = heads.ok_or_else(|| DocError::UnknownVersion(self.to_string()))?;
        let scope = model.graph.scope(&heads);
        match View::new(model, Some(&scope)).is_blanked() {
            true => Err(DocError::CompactedVersion(self.to_string())),
            false => Ok(scope),
        }
    }
}

impl Document {
    pub fn version(&self) -> DocVersion {
        DocVersion(self.state.model().graph.heads(None))
    }

    /// Reads what a [`DocVersion`] prints. Each hash in it may be cut to its first 8 digits.
    pub fn find_version(&self, text: &str) -> Result<DocVersion, DocError> {
        let model = self.state.model();
        let find = |start: &str| {
            if let Ok(whole) = start.parse() {
                return model.graph.find(&whole).map(|_| whole);
            }
            let all = model.graph.edits.iter().map(|edit| edit.hash);
            let mut found = all.filter(|hash| hash.to_string().starts_with(start));
            found.next().filter(|_| start.len() >= LEAST_DIGITS && found.next().is_none())
        };
        let hashes = text.split('.').filter(|_| text != FIRST).map(find).collect::<Option<_>>();
        hashes.map(DocVersion).ok_or_else(|| DocError::UnknownVersion(text.into()))
    }

    /// The value of one key, or else the whole document, as it was.
    pub fn to_json_at(
        &self,
        version: &DocVersion,
        key: Option<&str>,
    ) -> Result<Option<Value>, DocError> {
        let model = self.state.model();
        View::new(&model, Some(&version.scope(&model)?)).to_json(key)
    }

    /// Up to `limit` revisions, the latest to arrive first. `before` is the last one's version, to go on.
    pub fn history(
        &self,
        before: Option<&DocVersion>,
        limit: usize,
    ) -> Result<Vec<Revision>, DocError> {
        let model = self.state.model();
        let (graph, all) = (&model.graph, &model.graph.edits);
        let folded = Scope::from_iter(all.iter().map(|edit| edit.is_compacted));
        let start = DocVersion(graph.heads(Some(&folded)));
        let end = match before {
            None => all.len(),
            Some(version) if *version == start => return Ok(Vec::new()),
            Some(version) => (version.0.iter().filter_map(|hash| graph.find(hash)).min())
                .ok_or_else(|| DocError::UnknownVersion(version.to_string()))?,
        };
        let revision = |found: DocVersion, version: DocVersion, source| {
            let scopes = found.scope(&model).ok().zip(version.scope(&model).ok());
            let patch = scopes.map(|(old, new)| patches(&model, &old, &new)).transpose()?;
            Ok(Revision { version, source, patch })
        };
        let edits = all[..end].iter().rev();
        let edits = edits.filter(|it| !it.is_compacted && !Promotion::may_be_by(&it.actor));
        let revisions = edits.map(|edit| {
            let found = DocVersion(edit.deps.iter().map(|dep| all[*dep].hash).collect());
            revision(found, DocVersion(vec![edit.hash]), self.sources.get(&edit.hash).copied())
        });
        let first = Some(start).filter(|it| !it.0.is_empty()).into_iter();
        let first = first.map(|start| revision(DocVersion(Vec::new()), start, None));
        revisions.chain(first).take(limit).collect()
    }

    /// What the change at `position` did, which a [`Self::refresh`] must have taken in. The steps of
    /// all changes, in order, build the document from an empty one.
    pub fn step(&mut self, position: Position) -> Result<Step, DocError> {
        let model = self.state.model();
        // An edit takes effect once all that it builds on has come too.
        for edit in &model.graph.edits[self.arrivals.len()..] {
            let Some(source) = self.sources.get(&edit.hash) else { break };
            let waited = edit.deps.iter().map(|dep| self.arrivals[*dep]);
            self.arrivals.push(waited.fold(source.position, Position::max));
        }
        let [old, new] = [Position::lt, Position::le].map(|is_in| {
            let mut scope = Scope::from_iter(self.arrivals.iter().map(|it| is_in(it, &position)));
            scope.resize(model.graph.edits.len(), false);
            scope
        });
        let [before, after] = [&old, &new].map(|it| DocVersion(model.graph.heads(Some(it))));
        Ok(Step { before, after, patch: patches(&model, &old, &new)? })
    }
}

fn patches(model: &Model, old: &Scope, new: &Scope) -> Result<Vec<Patch>, DocError> {
    View::new(model, Some(old)).patches_to(&View::new(model, Some(new)))
}
