//! An owner's decisions on branches.

use lofleet_repo::{Attachment, CommitDraft, Definition, Government};
use lofleet_wire::{BranchRef, CommitBody};

use super::append::{Written, append};
use super::fork::{Opening, check_room, open_branches, root};
use super::settle::settle;
use crate::replica::Tx;
use crate::replica::repos::Repo;

/// Publishes a new branch, or a fork of one.
pub(crate) fn add(
    tx: &mut Tx,
    repo: &Repo,
    government: &Government,
    opening: Opening,
) -> Written<()> {
    check_room(tx, repo, 1)?;
    let root = root(tx, repo, &government.current())?;
    open_branches(tx, repo, &root, &government.seats, vec![opening], |objects| {
        CommitBody::AddBranch(BranchRef { branch: objects[0] })
    })?;
    Ok(settle(tx, repo)?)
}

pub(crate) fn remove(
    tx: &mut Tx,
    repo: &Repo,
    government: &Government,
    branch: &Definition,
) -> Written<()> {
    let body = CommitBody::RemoveBranch(BranchRef { branch: branch.object });
    let refs = vec![Attachment { root: branch.object, expiry: None }];
    let (root, draft) = (root(tx, repo, &government.current())?, CommitDraft::new(body, tx.now));
    append(tx, repo, &root, CommitDraft { refs, ..draft })?;
    Ok(settle(tx, repo)?)
}
