//! The upgrade of an overlay that has no decisions: it is frozen, and successors take over from it.
//!
//! A successor gets the old overlay's blocks first, and then its hostings and its quota, so that its
//! links fetch nothing that is here already.

mod blocks;

use std::collections::BTreeMap;

use lofleet_membership::Admission;
use lofleet_wire::{Bytes, DECISIONS, Digest, Keypair, PubKey, Wire};

use self::blocks::{FIRST, stage};
pub(crate) use self::blocks::{abandon, pass_on_charges, release};
use crate::governance::state;
use crate::ledger::Ledger;
use crate::sql::{Connection, query};
use crate::{Failure, Hosting, Overlay, PEERS, Sponsor, Store, WriteError, compaction, notices};

/// Of one overlay, for each account that asks, and for all peers together.
const MAX_SUCCESSORS: usize = 64;
const MAX_INHERITED_PEERS: usize = 64;

impl Store {
    /// Closes an overlay to its clients' writes for good, and says whether it is frozen. One that
    /// has no topics, has decisions or is a successor is left as it is.
    pub async fn freeze(&self, overlay: Overlay) -> Result<bool, Failure> {
        let select = "SELECT id FROM topics WHERE overlay = $1 \
            AND NOT EXISTS (SELECT 1 FROM overlays WHERE overlay = $1) \
            AND NOT EXISTS (SELECT 1 FROM successions WHERE successor = $1) LIMIT 1";
        if self.0.sql.first::<i64>(query!(select, overlay.id)).await?.is_some() {
            let mut transaction = self.0.sql.begin().await?;
            Ledger::lock_overlay(&mut transaction, overlay).await?;
            let insert = "INSERT INTO overlays VALUES ($1, $2, 0, 0) ON CONFLICT DO NOTHING";
            transaction.run(query!(insert, overlay.id, state::FROZEN)).await?;
            notices::rules_changed(&self.0, &mut transaction, self.topic(overlay, DECISIONS).id())
                .await?;
            transaction.commit().await?;
        }
        Ok(self.governance(overlay).fresh().await?.is_frozen)
    }

    /// The overlay that takes over, under this name, from the one that `key` stands for.
    pub fn successor(&self, key: &Keypair, name: Digest) -> Overlay {
        self.overlay(name, &Keypair::of_overlay(&name, &key.successor_secret(&name)).public())
    }

    /// Lets `successor` take over from a frozen overlay. `asker` is an account, or `None` for a peer.
    /// If this is cut short, a second call finishes it.
    pub async fn inherit(
        &self,
        old: Overlay,
        successor: Overlay,
        asker: Option<PubKey>,
    ) -> Result<(), WriteError> {
        let select = "SELECT successor FROM successions WHERE successor = $1 AND is_in_force = 1 \
            AND (state = $2 AND used = (SELECT used FROM ledgers WHERE id = successions.overlay) \
              OR state = $3 AND ($4 = 1 OR EXISTS \
                 (SELECT 1 FROM compactions WHERE overlay = $1 AND next_part < 0)))";
        let is_peer = i64::from(asker.is_none());
        let is_done = query!(select, successor.id, stage::HELD, stage::RELEASED, is_peer);
        if self.0.sql.first::<i64>(is_done).await?.is_some() {
            return Ok(());
        }
        let is_in_force = self.begin_succession(old, successor, asker).await?;
        while self.inherit_some(successor).await? {}
        if !is_in_force {
            self.put_in_force(old, successor).await?;
        }
        Ok(())
    }

    /// The names of the other overlays that have taken over from the same one.
    pub async fn siblings(&self, of: Overlay) -> Result<Vec<Digest>, Failure> {
        let select = "SELECT successor_name FROM successions WHERE successor <> $1 \
            AND overlay = (SELECT overlay FROM successions WHERE successor = $1)";
        self.0.sql.all(query!(select, of.id)).await
    }

    /// Whether an account has entered successors of this overlay, and has been removed from them all.
    pub async fn is_out_of_successors(
        &self,
        old: Overlay,
        account: PubKey,
    ) -> Result<bool, Failure> {
        let select = "SELECT successor, successor_name FROM successions WHERE overlay = $1 \
            AND EXISTS (SELECT 1 FROM entrants WHERE account = $2 AND overlay = successor)";
        let mut is_removed = false;
        for (id, name) in self.0.sql.all(query!(select, old.id, account)).await? {
            let successor = Overlay { id, name };
            let rules = self.governance(successor).current().await?;
            for pass in self.passes_of(successor, account, None).await? {
                match rules.roster.admits(&pass) {
                    Admission::Member(_) => return Ok(false),
                    Admission::Removed => is_removed = true,
                    Admission::Unknown => {}
                }
            }
        }
        Ok(is_removed)
    }

    /// Records a succession, or has its blocks listed again. Says whether it is in force already.
    async fn begin_succession(
        &self,
        old: Overlay,
        successor: Overlay,
        asker: Option<PubKey>,
    ) -> Result<bool, WriteError> {
        let mut transaction = self.0.sql.begin().await?;
        Ledger::lock_overlays(&mut transaction, [old, successor]).await?;
        let select = "SELECT state, is_in_force FROM successions WHERE successor = $1";
        let known = transaction.first::<(i64, i64)>(query!(select, successor.id)).await?;
        let starts = match known.map(|(stage, _)| stage) {
            None => {
                if let Err(refusal) =
                    record(&mut transaction, old, successor, asker.unwrap_or(PEERS)).await
                {
                    transaction.roll_back().await?;
                    return Err(refusal);
                }
                true
            }
            Some(stage::LISTING) => false,
            Some(stage::HELD) => true,
            // The compaction that let go of them has turned void, or an admin has erased it.
            Some(_) => {
                asker.is_some() && !compaction::has_any(&mut transaction, successor.id).await?
            }
        };
        if starts {
            let update = "UPDATE successions SET state = $2, progress = $3, \
                used = (SELECT used FROM ledgers WHERE id = $4) WHERE successor = $1";
            transaction.run(query!(update, successor.id, stage::LISTING, FIRST, old.id)).await?;
        }
        transaction.commit().await?;
        Ok(known.is_some_and(|(_, is_in_force)| is_in_force != 0))
    }

    /// The declared list's request is not copied, since it must end when the list drops it.
    async fn put_in_force(&self, old: Overlay, successor: Overlay) -> Result<(), Failure> {
        let mut transaction = self.begin_change().await?;
        let directory = self.fresh_directory().await?;
        let update = "UPDATE successions SET is_in_force = 1 WHERE successor = $1";
        transaction.run(query!(update, successor.id)).await?;
        for (&sponsor, request) in directory.hosting(old).into_iter().flat_map(|it| &it.requests) {
            if sponsor != Sponsor::List {
                self.pass_on(&mut transaction, sponsor, request, successor).await?;
            }
        }
        self.commit_change(transaction).await
    }
}

async fn record(
    transaction: &mut Connection,
    old: Overlay,
    successor: Overlay,
    asker: PubKey,
) -> Result<(), WriteError> {
    let count = "SELECT count(*) FROM successions WHERE overlay = $1 AND asker = $2";
    if transaction.first(query!(count, old.id, asker)).await? >= Some(MAX_SUCCESSORS as u64) {
        return Err(WriteError::TooMany(MAX_SUCCESSORS, "successors of one repository"));
    }
    let select = "SELECT DISTINCT peer FROM places \
                  WHERE topic IN (SELECT id FROM topics WHERE overlay = $1) LIMIT $2";
    let peers: Vec<PubKey> = transaction.all(query!(select, old.id, MAX_INHERITED_PEERS)).await?;
    let insert = "INSERT INTO successions VALUES ($1, $2, $3, $4, $5, 0, $6, 0, 0, $7)";
    let Overlay { id, name } = successor;
    Ok(transaction
        .run(query!(insert, id, name, old.id, old.name, asker, FIRST, &peers.to_bytes()))
        .await?)
}

/// Adds to `hostings` what follows from successions, and gives each successor's predecessor.
pub(crate) async fn load(
    connection: &mut Connection,
    hostings: &mut BTreeMap<i64, Hosting>,
) -> Result<BTreeMap<i64, Digest>, Failure> {
    let select = "SELECT successor, successor_name, overlay, name, peers FROM successions \
                  WHERE is_in_force = 1 ORDER BY successor";
    let mut predecessors = BTreeMap::new();
    for (id, name, old, old_name, peers) in
        connection.all::<(_, _, i64, _, Bytes)>(query!(select)).await?
    {
        predecessors.insert(id, old_name);
        let successor = Overlay { id, name };
        let listed = hostings.get_mut(&old).and_then(|old| {
            old.successors.push(successor);
            Some(old.requests.get(&Sponsor::List)?.for_successor(name))
        });
        if let Some(request) = listed {
            let hosting =
                hostings.entry(id).or_insert_with(|| Hosting::new(successor, request.seed));
            hosting.has_inherited_listing = !hosting.requests.contains_key(&Sponsor::List);
            hosting.requests.entry(Sponsor::List).or_insert(request);
        }
        if let Some(hosting) = hostings.get_mut(&id) {
            hosting.inherited_peers = Wire::from_bytes(peers).unwrap_or_default();
        }
    }
    Ok(predecessors)
}
