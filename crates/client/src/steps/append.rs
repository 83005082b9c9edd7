//! Makes this device's commits.

use lofleet_repo::{CommitDraft, Signer};
use lofleet_wire::{CommitBody, CommitType, Keypair, Ref};

use crate::WriteError;
use crate::replica::commits::{self, Exposure, Head};
use crate::replica::ingest::{Ingest, Source};
use crate::replica::repos::{self, Repo};
use crate::replica::segments::{self, Segment};
use crate::replica::{Stored, Tx, blocks, epochs, views};

pub(crate) type Written<T> = Result<T, WriteError>;

/// The segment that a branch's view ends with, which new commits go to.
pub(crate) fn writable(tx: &Tx, repo: &Repo, branch: &lofleet_wire::Digest) -> Written<Segment> {
    if repos::summary(tx.db, repo.row)?.revoked.contains(&tx.keys.user()) {
        return Err(WriteError::Revoked);
    }
    let views = views::all(tx.db, repo.row)?;
    let Some(view) = views.iter().find(|view| view.id == *branch) else {
        return Err(if views.is_empty() {
            WriteError::NotArrived
        } else {
            WriteError::BranchRemoved
        });
    };
    Ok(segments::at(tx.db, view.segment.ok_or(WriteError::NotArrived)?)?)
}

/// Signs a commit on the segment's heads, applies it and queues it.
pub(crate) fn append(
    tx: &mut Tx,
    repo: &Repo,
    segment: &Segment,
    draft: CommitDraft,
) -> Written<Ref> {
    let commit_type = draft.body.commit_type();
    let signer = tx.keys.signer(repo, commit_type);
    let tip = commits::tip(tx.db, segment)?.ok_or(WriteError::NotArrived)?;
    if !tip.roster.permits(&signer.user(), signer.generation(), commit_type) {
        return Err(refusal(commit_type));
    }
    // A root branch's commits say nothing that a revoked member may not know.
    let exposure = if segment.keys.is_root() { Exposure::Released } else { Exposure::Held };
    sign(tx, repo, segment, following(draft, tip.heads), &signer, exposure)
}

/// For a commit that is nothing but its body.
pub(crate) fn append_body(
    tx: &mut Tx,
    repo: &Repo,
    segment: &Segment,
    body: CommitBody,
) -> Written<Ref> {
    append(tx, repo, segment, CommitDraft::new(body, tx.now))
}

/// Makes one of the commits that a segment opens with, which its own key signs.
pub(crate) fn open_with(
    tx: &mut Tx,
    repo: &Repo,
    segment: &Segment,
    key: &Keypair,
    draft: CommitDraft,
) -> Written<Ref> {
    let heads = commits::tip(tx.db, segment)?.map(|tip| tip.heads).unwrap_or_default();
    sign(tx, repo, segment, following(draft, heads), &key.clone().into(), Exposure::Released)
}

/// Whether this device could append a commit of this type.
pub(crate) fn may(
    tx: &Tx,
    repo: &Repo,
    segment: &Segment,
    commit_type: CommitType,
) -> Stored<bool> {
    let signer = tx.keys.signer(repo, commit_type);
    let tip = commits::tip(tx.db, segment)?;
    Ok(tip.is_some_and(|tip| tip.roster.permits(&signer.user(), signer.generation(), commit_type))
        && topic_key(tx, repo, segment)?.is_some())
}

/// A commit depends on its heads, except that it only acknowledges snapshots and what it outlives.
fn following(mut draft: CommitDraft, heads: Vec<Head>) -> CommitDraft {
    for Head { reference, expiry, is_snapshot } in heads {
        let outlives = expiry.is_some_and(|end| draft.expiry.is_none_or(|own| own > end));
        if outlives || is_snapshot { &mut draft.acks } else { &mut draft.deps }.push(reference);
    }
    draft
}

pub(crate) fn topic_key(tx: &Tx, repo: &Repo, segment: &Segment) -> Stored<Option<Keypair>> {
    let key = epochs::access(tx.db, repo.row, &segment.epoch)?.and_then(|access| {
        if segment.keys.is_root() {
            Some(access.keys.root_topic())
        } else {
            access.topic(&segment.keys.id)
        }
    });
    Ok(key.filter(|key| key.public() == segment.keys.topic))
}

fn sign(
    tx: &mut Tx,
    repo: &Repo,
    segment: &Segment,
    mut draft: CommitDraft,
    signer: &Signer,
    exposure: Exposure,
) -> Written<Ref> {
    let commit_type = draft.body.commit_type();
    let topic = topic_key(tx, repo, segment)?.ok_or_else(|| refusal(commit_type))?;
    draft.seq = commits::last_own(tx.db, segment)?.map_or(0, |(_, seq)| seq.saturating_add(1));
    let sealed = draft.seal(&segment.keys, signer, &topic, tx.rng);
    let sealed = sealed.map_err(|error| WriteError::TooLarge(error.into()))?;
    blocks::insert(tx.db, repo.row, &sealed.body_blocks)?;
    let mut ingest = Ingest::new(tx, repo, segment)?;
    ingest.handle_opened(&sealed.event, &sealed.opened, Source::Own(exposure))?;
    ingest.finish()?;
    let reference = sealed.opened.commit.reference;
    commits::find(tx.db, segment, &reference.id)?
        .map(|_| reference)
        .ok_or_else(|| refusal(commit_type))
}

fn refusal(commit_type: CommitType) -> WriteError {
    match commit_type {
        CommitType::Transaction | CommitType::Snapshot | CommitType::Ack => WriteError::NotWriter,
        _ => WriteError::NotOwner,
    }
}
