//! What a replica does with one repository, within one transaction: its [`Work`].
//!
//! [`receive`] and [`settle`] follow what has arrived. [`duties`] acts on it, and runs only after a
//! broker's logs have been read to their ends.

pub(crate) mod append;
pub(crate) mod compact;
mod count;
pub(crate) mod decide;
pub(crate) mod duties;
mod identity;
pub(crate) mod intend;
mod receive;
pub(crate) mod replay;
mod rights;
pub(crate) mod rival;
mod seal;
mod settle;
mod snapshots;
pub(crate) mod tickets;
pub(crate) mod upgrade;
pub(crate) mod user_repo;

use lofleet_repo::{Group, RepoSecret};
use lofleet_wire::{Digest, PubKey, SymKey};
use rand::RngExt;

use self::rights::Rights;
use self::snapshots::Snapshots;
use crate::replica::repos::{self, Repo, Summary};
use crate::replica::{Db, Stored, Tx, W, events};
use crate::{StorageError, WriteError};

pub(crate) type Written<T> = Result<T, WriteError>;

/// What follows from a repository's stored decisions. A process keeps it between transactions.
pub(crate) struct State {
    overlay: Digest,
    /// `None` until it has been loaded.
    version: Option<i64>,
    /// The last rows of `events` and `learned` that `group` has.
    last_rows: [i64; 2],
    pub(crate) group: Group,
    /// This user's pseudonym.
    pub(crate) member: PubKey,
    pub(crate) rights: Rights,
    pub(crate) snapshots: Snapshots,
    pub(crate) summary: Summary,
}

pub(crate) struct Work<'a, 't> {
    pub(crate) tx: &'a mut Tx<'t>,
    pub(crate) db: &'t Db,
    pub(crate) repo: Repo,
    pub(crate) state: State,
    pub(crate) user: PubKey,
    /// Whether something has come that only [`Self::settle`], or counting all commits again, handles.
    needs_settling: bool,
    needs_counting: bool,
}

impl<'t> Tx<'t> {
    /// `steps` must not work on the same repository again, nor write to the user repository.
    pub(crate) fn on<T, E: From<StorageError>>(
        &mut self,
        repo: i64,
        steps: impl FnOnce(&mut Work<'_, 't>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (db, repo, user) = (self.db, repos::at(self.db, repo)?, self.keys.user());
        let known = self.states.remove(&repo.row).filter(|it| it.overlay == repo.overlay.id);
        let state = known.unwrap_or_else(|| State::new(&repo, &user));
        let mut work =
            Work { tx: self, db, repo, state, user, needs_settling: false, needs_counting: false };
        work.load()?;
        let output = steps(&mut work)?;
        work.finish()?;
        let Work { repo, state, .. } = work;
        self.states.insert(repo.row, state);
        if repo.is_users() {
            user_repo::absorb(self, &repo)?;
        }
        Ok(output)
    }
}

impl State {
    fn new(repo: &Repo, user: &PubKey) -> Self {
        // Until its upgrade a repository has no decisions, so nothing depends on its secret.
        let secret = repo.secret.unwrap_or(RepoSecret { secret: SymKey([0; 32]) });
        Self {
            overlay: repo.overlay.id,
            version: None,
            last_rows: [0; 2],
            group: Group::new(repo.overlay.id, secret),
            member: secret.member(user),
            rights: Rights::default(),
            snapshots: Snapshots::default(),
            summary: Summary::default(),
        }
    }
}

impl Work<'_, '_> {
    /// Takes in what other processes have stored.
    fn load(&mut self) -> Stored<()> {
        let (db, repo, state) = (self.db, self.repo.row, &mut self.state);
        let version = db.value("SELECT version FROM repos WHERE row = ?", [repo])?;
        if state.version == version {
            return Ok(());
        }
        for (row, event) in events::decisions(db, repo, state.last_rows[0], usize::MAX)? {
            state.group.restore(&event).map_err(|error| db.bad_rows(error.into()))?;
            state.last_rows[0] = row;
        }
        let sql = "SELECT row, bytes FROM learned WHERE repo = ? AND row > ? ORDER BY row";
        for (row, W(learned)) in db.all(sql, [repo, state.last_rows[1]])? {
            state.group.remember(learned);
            state.last_rows[1] = row;
        }
        state.group.refresh();
        (state.version, state.summary) = (version, repos::summary(db, repo)?);
        self.state.rights = self.rights()?;
        self.state.snapshots = self.snapshots()?;
        Ok(())
    }

    /// Has other processes load the state again.
    fn touch(&mut self) -> Stored<()> {
        let version = self.tx.rng.random();
        self.state.version = Some(version);
        self.db
            .run("UPDATE repos SET version = ? WHERE row = ?", [version, self.repo.row])
            .map(drop)
    }

    /// Does what the steps so far have put off.
    pub(crate) fn finish(&mut self) -> Stored<()> {
        if self.needs_settling {
            self.settle()
        } else if self.needs_counting {
            self.count_all()
        } else {
            Ok(())
        }
    }
}
