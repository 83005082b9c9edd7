//! Makes this device's commits. They need no key, since they are sealed when they are sent.

use std::time::SystemTime;

use lofleet_repo::{
    Attachment, Body, Commit, ContentKey, Kind, MAIN_BRANCH, MAX_BODY_BYTES, MAX_OPS_BYTES,
    MAX_REFS, unix_millis,
};
use lofleet_wire::{Bytes, Digest, Mark, SymKey, Timestamp};
use rand::RngExt;

use super::receive::Opened;
use super::{Work, Written};
use crate::WriteError;
use crate::replica::commits::{self, Origin};
use crate::replica::intents::{self, Intent, Pending};
use crate::replica::{Stored, blocks};

pub(crate) struct Draft {
    pub(crate) kind: Kind,
    pub(crate) branch: Digest,
    pub(crate) time: SystemTime,
    pub(crate) body: Bytes,
    /// When the body expires.
    pub(crate) expiry: Option<Timestamp>,
    pub(crate) files: Vec<Attachment>,
}

impl Draft {
    pub(crate) fn new(kind: Kind, branch: Digest, time: SystemTime, body: Bytes) -> Self {
        Self { kind, branch, time, body, expiry: None, files: Vec::new() }
    }

    pub(super) fn ack(branch: Digest, time: SystemTime) -> Self {
        Self::new(Kind::Ack, branch, time, Bytes::new())
    }
}

impl Work<'_, '_> {
    /// Commits on the branch's heads, and queues that.
    pub(crate) fn append(&mut self, draft: Draft) -> Written<Digest> {
        self.check_writable(&draft.branch)?;
        if !self.state.rights.allow(&self.user, &draft.branch, draft.kind) {
            return Err(WriteError::NotWriter);
        }
        let too_large = |limit: String| Err(WriteError::TooLarge(limit.into()));
        if draft.files.len() > MAX_REFS {
            return too_large(format!("a commit refers to at most {MAX_REFS} objects"));
        }
        if draft.body.len() > MAX_OPS_BYTES {
            return too_large(format!("a commit holds at most {MAX_OPS_BYTES} bytes"));
        }
        let parents = commits::heads(self.db, self.repo.row, &draft.branch)?;
        let id = self.commit(draft, parents, Vec::new())?;
        Ok(self.finish().map(|()| id)?)
    }

    pub(crate) fn check_writable(&self, branch: &Digest) -> Written<()> {
        self.role()?;
        self.state.rights.policies.get(branch).map(drop).ok_or(WriteError::BranchRemoved)
    }

    /// `None` if someone who is out, or about to be, could confirm a guess of a file under it.
    pub(crate) fn key_for_files(&self) -> Stored<Option<ContentKey>> {
        let removes =
            |it: &Pending| matches!(it.intent, Intent::Role(change) if change.to.is_none());
        let is_ending =
            intents::all(self.db, self.repo.row)?.iter().any(removes) || self.is_exposed()?;
        Ok(self.state.group.safe_key(&self.state.rights.excluded).filter(|_| !is_ending))
    }

    pub(super) fn append_part(&mut self, draft: Draft, replaces: Vec<Mark>) -> Written<Digest> {
        if draft.body.len() > MAX_BODY_BYTES {
            return Err(WriteError::TooLarge(
                format!("a change holds at most {MAX_OPS_BYTES} bytes").into(),
            ));
        }
        Ok(self.commit(draft, Vec::new(), replaces)?)
    }

    /// The parents count already.
    pub(super) fn acknowledge(&mut self, draft: Draft, parents: Vec<Digest>) -> Stored<()> {
        self.commit(draft, parents, Vec::new()).map(drop)
    }

    fn commit(
        &mut self,
        draft: Draft,
        parents: Vec<Digest>,
        replaces: Vec<Mark>,
    ) -> Stored<Digest> {
        let Draft { kind, branch, time, body: content, expiry, files } = draft;
        let key = SymKey::generate(self.tx.rng);
        let (body, body_blocks) = Body::new(content.clone(), expiry, key);
        blocks::insert(self.db, self.repo.row, &body_blocks)?;
        let (branch, nonce) = (Some(branch).filter(|it| *it != MAIN_BRANCH), self.tx.rng.random());
        let commit = Commit {
            kind,
            branch,
            unix_millis: unix_millis(time),
            nonce,
            parents,
            origin: None,
            files,
            body,
        };
        let (id, author) = (commit.id(&self.user), self.user);
        self.tx.has_queued = true;
        self.apply(Opened { id, author, commit, body: Some(content) }, Origin::Own, &replaces)?;
        if !body_blocks.is_empty() {
            commits::keep_body_key(self.db, self.repo.row, &id, &key)?;
        }
        Ok(id)
    }
}
