//! Brings the replica in line with a repository's decisions, keys and this device's intents.

use std::cmp::Reverse;

use lofleet_wire::{BrokerUse, PubKey, Role};
use rusqlite::params;

use super::Work;
use crate::replica::brokers::{self, Usage};
use crate::replica::intents::{self, Intent, Pending, RoleChange};
use crate::replica::repos::{self, Column, Refusal, Seat, Summary};
use crate::replica::{Stored, blob};

impl Work<'_, '_> {
    pub(crate) fn settle(&mut self) -> Stored<()> {
        self.state.group.open_envelopes(&self.user, &self.tx.keys.openers());
        self.refresh()?;
        let pending = intents::all(self.db, self.repo.row)?;
        self.settle_hosts(&pending)?;
        self.state.summary = self.summarize(&pending)?;
        if Column::Summary.set(self.db, self.repo.row, Some(&self.state.summary))? {
            self.db.run("UPDATE repos SET is_due = 1 WHERE parent = ?", [blob(&self.repo.id)])?;
        }
        // What wakes may be a part of a compaction, for which more has been waiting.
        loop {
            self.needs_settling = false;
            self.state.snapshots = self.snapshots()?;
            self.count_if_needed()?;
            self.wake_all()?;
            if !self.needs_settling {
                self.finish()?;
                return self.touch();
            }
        }
    }

    /// Stores what the group has learned, and works out the roster and the rights.
    pub(super) fn refresh(&mut self) -> Stored<()> {
        for learned in self.state.group.poll_learned() {
            let sql = "INSERT INTO learned (repo, bytes) VALUES (?, ?)";
            self.state.last_rows[1] =
                self.db.insert(sql, params![self.repo.row, blob(&learned)])?;
        }
        self.state.group.refresh();
        self.state.rights = self.rights()?;
        Ok(())
    }

    /// Notes a broker's word that this device is out, or with `None` that it is not.
    pub(crate) fn note_refusal(&mut self, broker: PubKey, is_deleted: Option<bool>) -> Stored<()> {
        let known: Option<Refusal> = Column::Refusal.get(self.db, self.repo.row)?;
        let invitation = self.standing().map(|standing| standing.invitation);
        let refusal = is_deleted.map(|is_deleted| Refusal { broker, invitation, is_deleted });
        if refusal.is_some() || known.is_some_and(|it| it.broker == broker) {
            self.needs_settling |= Column::Refusal.set(self.db, self.repo.row, refusal.as_ref())?;
        }
        Ok(())
    }

    /// A broker that the decisions name is used only if this user has logged in there.
    fn settle_hosts(&mut self, pending: &[Pending]) -> Stored<()> {
        let (db, repo) = (self.db, self.repo.row);
        let mut listed = self.state.group.roster.brokers.clone();
        for pending in pending {
            if let Intent::Broker(change) = &pending.intent {
                listed.insert(change.broker.key, change.usage != BrokerUse::Retire);
            }
        }
        for login in brokers::logins(db)?.iter().filter(|it| listed.get(&it.key) == Some(&true)) {
            brokers::add_host(db, repo, &login.key)?;
        }
        let children = repos::children(db, &self.repo)?;
        for host in brokers::hosts(db, repo)?.into_iter().filter(|it| it.usage != Usage::Shunned) {
            let is_retired = listed.get(&host.broker.key) == Some(&false) && !self.repo.is_users();
            brokers::set_usage(
                db,
                host.row,
                if is_retired { Usage::Retired } else { Usage::InUse },
            )?;
            for child in children.iter().filter(|_| !is_retired) {
                brokers::add_host(db, child.row, &host.broker.key)?;
            }
        }
        // One that this user gave up is better than none.
        if brokers::in_use(db, repo)?.is_empty() {
            for host in brokers::hosts(db, repo)?
                .iter()
                .filter(|it| listed.get(&it.broker.key) == Some(&true))
            {
                brokers::set_usage(db, host.row, Usage::InUse)?;
            }
        }
        Ok(())
    }

    fn summarize(&self, pending: &[Pending]) -> Stored<Summary> {
        let mut summary = match repos::upgrade(self.db, self.repo.row)? {
            Some(upgrade) => {
                let is_revoked =
                    upgrade.known.is_revoked || upgrade.known.former.contains(&self.user);
                Summary { is_revoked, ..upgrade.known }
            }
            None => self.summarize_roster()?,
        };
        for pending in pending {
            match pending.intent {
                Intent::Sharing(is_allowed) => summary.allows_sharing = is_allowed,
                Intent::Role(RoleChange { user, to, .. }) if summary.role(&user) != to => {
                    summary.members.retain(|seat| seat.user != user);
                    summary.members.extend(to.map(|role| Seat { user, role }));
                }
                _ => {}
            }
        }
        summary.members.sort_by_key(|seat| Reverse(seat.role));
        if summary.is_revoked {
            summary.members.retain(|seat| seat.user != self.user);
        }
        Ok(summary)
    }

    fn summarize_roster(&self) -> Stored<Summary> {
        let (db, repo, me) = (self.db, self.repo.row, self.state.member);
        let (group, rights) = (&self.state.group, &self.state.rights);
        let (roster, standing) = (&group.roster, self.standing());
        let mut members = Vec::from_iter(&roster.members);
        members.sort_by_key(|(member, it)| {
            ((it.role == Role::Owner).then_some(it.rank), group.user(member))
        });
        let former = roster.former.iter().map(|member| group.user(member));
        let former = former.chain(repos::base(db, repo)?.revoked);
        let refusal = Column::Refusal.get::<Refusal>(db, repo)?;
        let refusal = refusal.filter(|it| it.invitation == standing.map(|it| it.invitation));
        let hosts = brokers::hosts(db, repo)?;
        let elsewhere = roster
            .brokers
            .iter()
            .filter(|&(key, &is_used)| is_used && hosts.iter().all(|host| host.broker.key != *key));
        let departed =
            brokers::departed(db, repo)?.into_iter().filter(|it| roster.members.contains_key(it));
        let identity = self.identity();
        Ok(Summary {
            members: members
                .iter()
                .map(|(it, standing)| Seat { user: group.user(it), role: standing.role })
                .collect(),
            former: former.filter(|user| !rights.members.contains_key(user)).collect(),
            devices: standing
                .iter()
                .flat_map(|it| &it.devices)
                .filter_map(|it| group.real_key(&me, it))
                .collect(),
            allows_sharing: roster.allows_sharing && standing.is_some(),
            is_revoked: roster.former.contains(&me)
                || identity.is_removed(roster)
                || rights.excluded.contains(&me)
                || refusal.as_ref().is_some_and(|it| !it.is_deleted),
            is_deleted: roster.is_deleted || refusal.is_some_and(|it| it.is_deleted),
            awaits_owner: !rights.excluded.is_empty(),
            needs_password: standing.is_some()
                && (identity.signer(roster).is_none()
                    || self.is_exposed()?
                    || group.has_closed_envelope(&me)),
            elsewhere: elsewhere.filter_map(|(key, _)| Some(group.broker(key)?.url)).collect(),
            departed: departed.map(|member| group.user(&member)).collect(),
        })
    }
}
