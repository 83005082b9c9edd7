//! Which account has entered an overlay as which member, and with which passes: the [`Entrant`]s.
//!
//! A row is only a claim, which the roster judges whenever it is used. Any replica honours an HTTP
//! token by it, and the broker shows its peers a pass from it.

use std::collections::BTreeSet;

use lofleet_membership::Admission;
use lofleet_wire::{Bytes, Pass, PubKey, Wire, versioned};

use crate::ledger::Ledger;
use crate::seal::Seal;
use crate::sql::{Query, query};
use crate::{Author, Failure, Overlay, Rules, Store, notices};

/// For one account in one overlay, and in all. Only an admitted pass takes the oldest one's place.
const MAX_ROWS_IN_OVERLAY: u64 = 128;
const MAX_ROWS_OF_ACCOUNT: u64 = 16_384;
/// The members whose passes are read in one go, in the search for one that counts.
const MEMBERS_PER_LOOK: usize = 16;
const SELECT: &str = "SELECT account, was_removed, body FROM entrants WHERE overlay = $1";
const HAS_ACCOUNT: &str = "EXISTS (SELECT 1 FROM accounts \
    WHERE key = entrants.account AND direct_role + listed_role > 0)";

versioned! {
    /// Both passes have been checked, and are of one member.
    pub struct Entrant {
        /// For the key that the account logged in with.
        pub pass: Pass,
        /// For this broker's key.
        pub broker_pass: Pass,
    }
}

struct Row {
    account: PubKey,
    was_removed: bool,
    entrant: Entrant,
}

impl Store {
    /// Records an entry, and what its pass was worth then. One that is known writes nothing.
    pub async fn enter(
        &self,
        author: Author,
        entrant: &Entrant,
        admission: Admission,
    ) -> Result<(), Failure> {
        let (overlay, Pass { member, bearer, .. }) = (author.overlay, &entrant.pass);
        let is_removed = admission == Admission::Removed;
        let select = format!("{SELECT} AND member = $2 AND account = $3 AND bearer = $4");
        let known =
            self.entrants(overlay, query!(select, overlay.id, *member, author.user, *bearer));
        let known = known.await?.pop();
        if known
            .as_ref()
            .is_some_and(|it| is_removed || (!it.was_removed && it.entrant == *entrant))
        {
            return Ok(());
        }
        let mut transaction = self.0.sql.begin().await?;
        Ledger::lock(&mut transaction, [author]).await?;
        let bounds =
            [(MAX_ROWS_IN_OVERLAY, overlay.id, overlay.id), (MAX_ROWS_OF_ACCOUNT, i64::MIN, -1)];
        for (most, from, to) in bounds.into_iter().filter(|_| known.is_none()) {
            const OWN: &str = "FROM entrants WHERE account = $1 AND overlay BETWEEN $2 AND $3";
            let count = query!(format!("SELECT count(*) {OWN}"), author.user, from, to);
            if transaction.first(count).await? < Some(most) {
                continue;
            }
            if !matches!(admission, Admission::Member(_)) {
                return transaction.roll_back().await;
            }
            let evict = format!(
                "DELETE FROM entrants WHERE (overlay, member, account, bearer) IN \
                 (SELECT overlay, member, account, bearer {OWN} ORDER BY saved LIMIT 1)"
            );
            transaction.run(query!(evict, author.user, from, to)).await?;
        }
        let sealed = Bytes::from(self.entrant_seal().close(&place(overlay, author.user), entrant));
        let upsert = "INSERT INTO entrants VALUES ($1, $2, $3, $4, $5, $6, $7) \
            ON CONFLICT (overlay, member, account, bearer) \
            DO UPDATE SET was_removed = $5, saved = $6, body = $7";
        let (flag, now) = (i64::from(is_removed), self.0.clock.now());
        transaction
            .run(query!(upsert, overlay.id, *member, author.user, *bearer, flag, now, &sealed))
            .await?;
        notices::commit_overlay_change(&self.0, transaction, overlay.id).await
    }

    /// The passes that an account has entered with, by any of its keys or by one.
    pub async fn passes_of(
        &self,
        overlay: Overlay,
        account: PubKey,
        bearer: Option<PubKey>,
    ) -> Result<Vec<Pass>, Failure> {
        let select = match bearer {
            Some(key) => query!(
                format!("{SELECT} AND account = $2 AND bearer = $3"),
                overlay.id,
                account,
                key
            ),
            None => query!(format!("{SELECT} AND account = $2"), overlay.id, account),
        };
        Ok(self.entrants(overlay, select).await?.into_iter().map(|it| it.entrant.pass).collect())
    }

    /// The members who have entered here, and only with accounts that an admin has since removed.
    pub async fn departed(&self, overlay: Overlay, rules: &Rules) -> Result<Vec<PubKey>, Failure> {
        let select = format!(
            "SELECT DISTINCT member FROM entrants WHERE overlay = $1 AND NOT {HAS_ACCOUNT}"
        );
        let mut members: Vec<PubKey> = self.0.sql.all(query!(select, overlay.id)).await?;
        members.retain(|member| rules.roster.members.contains_key(member));
        if members.is_empty() {
            return Ok(members);
        }
        let select = query!(format!("{SELECT} AND member IN {{list}}"), overlay.id).list(members);
        let (rows, directory) =
            (self.entrants(overlay, select).await?, self.fresh_directory().await?);
        let (mut gone, mut present) = (BTreeSet::new(), BTreeSet::new());
        for Row { account, was_removed, entrant: Entrant { pass, .. } } in rows {
            // Anyone can claim to be a member, and a thief can show a removed device's pass.
            if !was_removed && rules.roster.admits(&pass) != Admission::Unknown {
                let has_account = directory.accounts.contains_key(&account);
                if has_account { &mut present } else { &mut gone }.insert(pass.member);
            }
        }
        Ok(gone.difference(&present).copied().collect())
    }

    /// A pass for this broker that the rules admit, from someone who has an account here.
    pub async fn admitted_broker_pass(
        &self,
        overlay: Overlay,
        rules: &Rules,
    ) -> Result<Option<Pass>, Failure> {
        let select = query!("SELECT DISTINCT member FROM entrants WHERE overlay = $1", overlay.id);
        let mut members: Vec<PubKey> = self.0.sql.all(select).await?;
        members.retain(|member| rules.roster.members.contains_key(member));
        // Those who have served longest are the least likely to be unknown to a peer.
        members.sort_by_key(|member| rules.roster.members[member].rank);
        for members in members.chunks(MEMBERS_PER_LOOK) {
            let select =
                query!(format!("{SELECT} AND member IN {{list}} AND {HAS_ACCOUNT}"), overlay.id);
            let rows = self.entrants(overlay, select.list(members.iter().copied())).await?;
            let mut passes = rows.into_iter().map(|row| row.entrant.broker_pass);
            if let Some(pass) =
                passes.find(|it| matches!(rules.roster.admits(it), Admission::Member(_)))
            {
                return Ok(Some(pass));
            }
        }
        Ok(None)
    }

    /// The passes for this broker that came last, whatever they are worth. Each account's latest
    /// comes before any account's second.
    pub async fn latest_broker_passes(
        &self,
        overlay: Overlay,
        most: usize,
    ) -> Result<Vec<Pass>, Failure> {
        let select = format!(
            "{SELECT} AND {HAS_ACCOUNT} \
             ORDER BY row_number() OVER (PARTITION BY account ORDER BY saved DESC), saved DESC LIMIT $2"
        );
        let rows = self.entrants(overlay, query!(select, overlay.id, most)).await?;
        Ok(rows.into_iter().map(|row| row.entrant.broker_pass).collect())
    }

    /// A damaged row is left out, and the next entry writes it again.
    async fn entrants(&self, overlay: Overlay, select: Query) -> Result<Vec<Row>, Failure> {
        let open = |(account, was_removed, sealed): (PubKey, i64, Bytes)| {
            let plain = self.entrant_seal().open(&place(overlay, account), sealed.into())?;
            Some(Row {
                account,
                was_removed: was_removed != 0,
                entrant: Entrant::from_bytes(plain).ok()?,
            })
        };
        Ok(self.0.sql.all(select).await?.into_iter().filter_map(open).collect())
    }

    fn entrant_seal(&self) -> Seal<'_> {
        Seal { context: "Lofleet entrant v2", key: &self.0.key }
    }
}

fn place(overlay: Overlay, account: PubKey) -> Vec<u8> {
    [&overlay.id.to_le_bytes()[..], &account.0].concat()
}
