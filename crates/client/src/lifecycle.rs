//! Leaving, deleting and copying a repository.

use lofleet_repo::Policies;
use lofleet_wire::{Act, Digest};
use rand::RngExt;
use rusqlite::params;

use crate::replica::blocks::Walk;
use crate::replica::changes::{self, Source};
use crate::replica::repos::{self, Base, Column, Repo};
use crate::replica::{Db, Stored, Tx, blob, views};
use crate::steps::decide::Motion;
use crate::steps::user_repo::{self, Entry, Left};
use crate::steps::{Work, Written};
use crate::{Change, Position, Repository, RepositoryError, Role, SyncError, WriteError, client};

type Mend<T> = fn(&mut Change, &[Digest]) -> T;

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Leave,
    /// Leaves whatever is lost.
    Discard,
    Delete,
}

impl Repository {
    /// Takes this user out, and deletes this device's copy. Their work stays with the others. The last
    /// owner cannot leave. For someone who is out already, it only deletes the copy.
    ///
    /// It needs a broker, and with several devices [`crate::Client::unlock`]. It refuses if changes that
    /// are on no broker would be lost, unless it may `discard` them. It then also goes ahead with no
    /// broker, and the others list this user as a member until an owner revokes them.
    pub async fn leave(self, discard: bool) -> Result<(), WriteError> {
        self.end(if discard { Ending::Discard } else { Ending::Leave }, |work| {
            let (me, nonce) = (work.state.member, work.tx.rng.random());
            work.restrict(me, None, nonce)
        })
        .await
    }

    /// Has the brokers drop all that they hold of it, for everyone and for good, and deletes this device's
    /// copy. The other members keep theirs. Only the longest-serving owner may.
    ///
    /// Unless it has never been on a broker it needs all of its brokers, and with several devices
    /// [`crate::Client::unlock`].
    pub async fn delete(self) -> Result<(), WriteError> {
        let is_local = self.transact(|tx, repo| {
            let sql = "SELECT 1 FROM events WHERE repo = ? AND is_shared";
            let is_shared = tx.db.value::<i64>(sql, [repo.row])?.is_some()
                || repos::base(tx.db, repo.row)?.predecessor.is_some();
            let is_local = !is_shared
                && repo.secret.is_some()
                && repos::summary(tx.db, repo.row)?.members.len() == 1;
            if is_local { forget(tx, repo) } else { Ok(()) }.map(|()| is_local)
        });
        if is_local.await? {
            return Ok(());
        }
        match self.status().await? {
            status if status.is_revoked && !status.is_deleted => return Err(WriteError::Revoked),
            _ => {}
        }
        self.end(Ending::Delete, |work| {
            let motion = Motion::new(Act::Delete, work.tx.rng);
            work.decide(motion)
        })
        .await
    }

    /// Makes a new repository with this one's branches and changes, and this user as its only member. Any
    /// member may, also one who is out. It fails if a file is neither here nor to be had from a broker.
    pub async fn copy(&self, name: &str) -> Result<Self, RepositoryError> {
        Ok(self.copy_with::<()>(name, None).await?.0)
    }

    /// The same, but it leaves such files out. `mend` gets each change that refers to some, with their
    /// ids, and may rewrite its `ops`. What it says is given back with the copy.
    pub async fn copy_available<T: Send + 'static>(
        &self,
        name: &str,
        mend: fn(&mut Change, &[Digest]) -> T,
    ) -> Result<(Self, Vec<T>), RepositoryError> {
        self.copy_with(name, Some(mend)).await
    }

    async fn copy_with<T: Send + 'static>(
        &self,
        name: &str,
        mend: Option<Mend<T>>,
    ) -> Result<(Self, Vec<T>), RepositoryError> {
        match self.download_all().await {
            Ok(_) | Err(SyncError::Revoked | SyncError::Deleted) => {}
            Err(SyncError::Storage(error)) => return Err(error.into()),
            Err(error) => tracing::debug!("copying what this device has: {error}"),
        }
        let name = name.to_owned();
        let copy = self.transact(move |tx, from| {
            let mut policies = tx.on(from.row, |work| {
                Ok::<Policies, WriteError>(work.state.rights.policies.clone())
            })?;
            policies.branches.values_mut().flatten().for_each(|policy| policy.grants.clear());
            let to = client::create(tx, &name, None)?;
            Column::Base.set(tx.db, to.row, Some(&Base { policies, ..Base::default() }))?;
            let mut mended = Vec::new();
            for view in views::all(tx.db, from.row)? {
                for mut change in view.rest(tx.db, Position::START, tx.now)?.unwrap_or_default() {
                    let mut missing = Vec::new();
                    for file in
                        change.attachments.iter().filter(|file| !tx.has_expired(file.expiry))
                    {
                        match copy_blocks(tx.db, [from.row, to.row], Walk::new([file.root.id])) {
                            Err(WriteError::MissingBlock(_)) if mend.is_some() => {
                                missing.push(file.root.id)
                            }
                            copied => copied?,
                        }
                    }
                    if let Some(mend) = mend.filter(|_| !missing.is_empty()) {
                        mended.push(mend(&mut change, &missing));
                        change.files.retain(|file| !missing.contains(file));
                    }
                    let change = change.into_retained();
                    changes::insert(tx.db, to.row, Source::Base, None, &change)?;
                }
            }
            Column::Counted.set::<bool>(tx.db, to.row, None)?;
            tx.on(to.row, |work| work.settle())?;
            Ok::<_, RepositoryError>((to, mended))
        });
        let (copy, mended) = copy.await?;
        Ok((Self::new(&self.client, copy), mended))
    }

    /// Makes a last decision, sees that a broker has it, and forgets the repository.
    async fn end(self, ending: Ending, decide: fn(&mut Work) -> Written<()>) -> Written<()> {
        self.replica().keyring().await?.own.ok_or(WriteError::Locked)?;
        self.sync_to_end(ending).await?;
        self.write(move |work| {
            let sql = "SELECT count(*) FROM commits INDEXED BY unsent_commits JOIN changes ON commit_row = commits.row
                WHERE commits.repo = ? AND unsent NOTNULL AND commits.dropped ISNULL";
            let held = crate::replica::outbox::held(work.db, work.repo.row)? as i64;
            match work.db.value::<i64>(sql, [work.repo.row])?.unwrap_or(0) + held {
                unsent @ 1.. if ending == Ending::Leave => Err(WriteError::Unsent(unsent as u64)),
                _ if matches!(work.role(), Err(WriteError::Revoked | WriteError::Deleted | WriteError::NotArrived)) => Ok(()),
                _ => decide(work),
            }
        })
        .await?;
        self.sync_to_end(ending).await?;
        let status = self.status().await?;
        if status.is_deleted && status.role == Some(Role::Owner) {
            self.free_predecessors().await.map_err(WriteError::Sync)?;
        }
        self.transact(move |tx, repo| {
            let is_refused = Column::Refusal.get::<repos::Refusal>(tx.db, repo.row)?.is_some();
            match has_unsent_decision(tx.db, repo.row)? && !is_refused {
                true if ending == Ending::Discard => {
                    tracing::warn!("no broker has heard of this, so you are listed as a member until an owner revokes you");
                    forget(tx, repo)
                }
                true => Err(WriteError::Unsent(1)),
                false => forget(tx, repo),
            }
        })
        .await?;
        if let Err(error) = self.client.sync_devices().await {
            tracing::debug!("cannot tell the other devices yet: {error}");
        }
        Ok(self.replica().shrink().await?)
    }

    /// Someone who is out, and a broker knows it, needs none.
    async fn sync_to_end(&self, ending: Ending) -> Written<()> {
        let (status, repo) = (self.status().await?, self.stored.row);
        if (status.is_revoked || status.is_deleted)
            && !self.replica().read(move |db| has_unsent_decision(db, repo)).await?
        {
            return Ok(());
        }
        match self.sync().await {
            // Nobody may be left to tell that broker later.
            Ok(mut synced) if ending == Ending::Delete => {
                synced.unreached.pop().map_or(Ok(()), |it| Err(WriteError::Sync(it.error)))
            }
            Err(SyncError::Broker(_)) if ending == Ending::Discard => Ok(()),
            Ok(_) | Err(SyncError::Revoked | SyncError::Deleted | SyncError::Moved(_)) => Ok(()),
            Err(error) if error.is_full() => Ok(()),
            Err(error) => Err(WriteError::Sync(error)),
        }
    }
}

fn has_unsent_decision(db: &Db, repo: i64) -> Stored<bool> {
    let sql = "SELECT 1 FROM events WHERE repo = ? AND NOT is_shared AND state = 0";
    Ok(db.value::<i64>(sql, [repo])?.is_some())
}

/// Its private branches stay, to be left one by one.
fn forget(tx: &mut Tx, repo: &Repo) -> Written<()> {
    let own = tx.keys.own.clone().ok_or(WriteError::Locked)?;
    repos::forget(tx.db, repo.row)?;
    tx.states.remove(&repo.row);
    user_repo::record(tx, &Entry::Left(Left::new(&own, repo.id)))
}

fn copy_blocks(db: &Db, [from, to]: [i64; 2], walk: Walk) -> Written<()> {
    let walk = walk.run(db, from)?;
    walk.absent.first().map_or(Ok(()), |&id| Err(WriteError::MissingBlock(id)))?;
    for id in walk.present {
        let sql = "INSERT OR IGNORE INTO blocks SELECT ?, id, expiry, children, bytes FROM blocks WHERE repo = ? AND id = ?";
        db.run(sql, params![to, from, blob(&id)])?;
    }
    Ok(())
}
