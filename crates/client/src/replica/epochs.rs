//! The secrets of each epoch, and the [`Records`] of the root branches.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_repo::{Access, Fact, Government, Roster};
use lofleet_wire::{Digest, Keypair, PrivKey, Wire};
use rusqlite::params;

use super::repos::{self, Repo};
use super::{Db, Stored, Tx, W, blob, commits, segments};

/// No repository has more, since one connection follows all their root branches.
pub(crate) const MAX_EPOCHS: usize = lofleet_wire::limits::MAX_TOPICS_PER_CONNECTION;

/// All that a [`Government`] is worked out from.
pub(crate) struct Records {
    genesis: Digest,
    facts: Vec<Fact>,
    readable: BTreeSet<Digest>,
    pub(crate) rosters: BTreeMap<Digest, Roster>,
}

impl Records {
    pub(crate) fn load(db: &Db, repo: &Repo) -> Stored<Self> {
        let facts = db.decoded("SELECT bytes FROM facts WHERE repo = ?", [repo.row])?;
        let (mut readable, mut rosters) = (BTreeSet::new(), BTreeMap::new());
        for root in segments::all(db, repo.row)?.iter().filter(|it| it.keys.is_root()) {
            readable.insert(root.epoch);
            rosters.extend(commits::whole_roster(db, root)?.map(|roster| (root.epoch, roster)));
        }
        Ok(Self { genesis: repo.genesis, facts, readable, rosters })
    }

    pub(crate) fn government(&self) -> Option<Government<'_>> {
        Government::new(self.genesis, &self.facts, &self.readable, &self.rosters)
    }

    /// Learns the secrets in the envelopes that this device can open and has not yet. Says whether
    /// any took the user's own key, which their other devices cannot use.
    pub(crate) fn open_envelopes(&mut self, tx: &mut Tx, repo: &Repo) -> Stored<bool> {
        let mut took_own_key = false;
        let keys: BTreeMap<_, _> =
            tx.keys.openers().into_iter().map(|it| (it.public(), it)).collect();
        for envelope in self.facts.iter().flat_map(Fact::envelopes) {
            let Some(key) = keys.get(&envelope.to) else { continue };
            let hash = blob(&Digest::of(&envelope.to_bytes()));
            if tx.db.run("INSERT OR IGNORE INTO opened VALUES (?, ?)", params![repo.row, hash])? > 0
                && let Some(access) = envelope.open(key)
            {
                learn(tx.db, repo, &access)?;
                self.readable.insert(envelope.epoch);
                took_own_key |= envelope.to == tx.keys.user();
            }
        }
        Ok(took_own_key)
    }
}

pub(crate) fn add_fact(db: &Db, repo: i64, fact: &Fact) -> Stored<()> {
    db.run("INSERT INTO facts VALUES (?, ?)", params![repo, blob(fact)]).map(drop)
}

/// Keeps an epoch's secrets, and starts to follow its root branch.
pub(crate) fn learn(db: &Db, repo: &Repo, access: &Access) -> Stored<()> {
    let (id, writer) = (access.keys.id(), access.checked_writer());
    let sql = "INSERT INTO epochs VALUES (?, ?, ?, ?)
               ON CONFLICT DO UPDATE SET writer = coalesce(writer, excluded.writer)";
    db.run(sql, params![repo.row, blob(&id), blob(&access.keys), writer.as_ref().map(blob)])?;
    for seed in access.stewards.iter().take(MAX_EPOCHS) {
        let values = params![repo.row, blob(&Keypair::new(seed).public()), blob(seed)];
        db.run("INSERT OR IGNORE INTO stewards VALUES (?, ?, ?)", values)?;
    }
    segments::insert(db, repo.row, &id, &access.keys.root_branch(repo.id), None)
}

/// Without steward keys.
pub(crate) fn access(db: &Db, repo: i64, epoch: &Digest) -> Stored<Option<Access>> {
    let sql = "SELECT keys, writer FROM epochs WHERE repo = ? AND id = ?";
    Ok(db.first(sql, params![repo, blob(epoch)])?.map(access_of))
}

/// Those whose root branches are followed, without steward keys.
pub(crate) fn all(db: &Db, repo: i64) -> Stored<Vec<Access>> {
    let sql = "SELECT epochs.keys, writer FROM epochs JOIN segments USING (repo, id)
               WHERE repo = ? AND purpose = 1 ORDER BY row";
    Ok(db.all(sql, [repo])?.into_iter().map(access_of).collect())
}

fn access_of(
    (W(keys), writer): (W<lofleet_repo::EpochKeys>, Option<W<lofleet_wire::SymKey>>),
) -> Access {
    Access { writer: writer.map(|writer| writer.0), ..Access::read_only(keys) }
}

/// Anyone who was ever an owner can send keys, so only those of known epochs are given.
pub(crate) fn stewards(db: &Db, repo: i64) -> Stored<Vec<PrivKey>> {
    let known = repos::summary(db, repo)?.known_stewards;
    let all = db.all("SELECT public, seed FROM stewards WHERE repo = ?", [repo])?.into_iter();
    let counted = all.filter(|(W(public), _)| known.is_empty() || known.contains(public));
    Ok(counted.map(|(_, W(seed))| seed).take(MAX_EPOCHS).collect())
}
