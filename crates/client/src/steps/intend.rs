//! Checks an intent when it is made, and again when it is signed.

use lofleet_repo::{BranchChange, BrokerHint, MAX_MEMBERS, Names, Subject};
use lofleet_wire::{Act, BrokerChoice, BrokerUse, Digest, PubKey, Role, RoleGrant};
use rand::RngExt;

use super::decide::Motion;
use super::{Work, Written};
use crate::WriteError;
use crate::replica::blocks::Walk;
use crate::replica::brokers::{self, Host};
use crate::replica::held;
use crate::replica::intents::{self, Intent, MAX_INTENTS, NamedShare, Pending, RoleChange};
use crate::replica::{Stored, W, blob, outbox, repos};

impl Work<'_, '_> {
    /// This user's role, with their intents counted as done.
    pub(crate) fn role(&self) -> Written<Role> {
        let summary = &self.state.summary;
        match summary.role(&self.user) {
            _ if summary.is_deleted => Err(WriteError::Deleted),
            _ if summary.is_revoked => Err(WriteError::Revoked),
            role => role.ok_or(WriteError::NotArrived),
        }
    }

    pub(crate) fn require_owner(&self) -> Written<()> {
        (self.role()? == Role::Owner).then_some(()).ok_or(WriteError::NotOwner)
    }

    /// The caller has checked that this user may.
    pub(crate) fn intend(&mut self, intent: Intent) -> Written<()> {
        let count =
            self.db.value::<i64>("SELECT count(*) FROM intents WHERE repo = ?", [self.repo.row])?;
        if count >= Some(MAX_INTENTS as i64) {
            return Err(WriteError::TooLarge(
                format!("{MAX_INTENTS} decisions are queued; sync first").into(),
            ));
        }
        intents::push(self.db, self.repo.row, self.tx.rng.random(), &intent)?;
        self.tx.has_queued = true;
        Ok(self.settle()?)
    }

    /// Invites, promotes, demotes or, with no role, removes.
    pub(crate) fn change_role(&mut self, user: PubKey, to: Option<Role>) -> Written<()> {
        let (summary, is_own) = (&self.state.summary, user == self.user);
        let from = summary.role(&user);
        if is_own && to <= from { self.role().map(drop) } else { self.require_owner() }?;
        let place = |user: PubKey| summary.members.iter().position(|seat| seat.user == user);
        let owners = summary.members.iter().filter(|seat| seat.role == Role::Owner).count();
        match from {
            _ if from == to => return to.map(drop).ok_or(WriteError::NotMember(user)),
            Some(Role::Owner) if is_own && owners == 1 => return Err(WriteError::LastOwner),
            Some(Role::Owner) if place(user) < place(self.user) => {
                return Err(WriteError::Outranked);
            }
            Some(_) if is_own && self.tx.keys.own.is_none() => return Err(WriteError::Locked),
            None if summary.members.len() >= MAX_MEMBERS => {
                return Err(WriteError::TooLarge(
                    format!("the limit is {MAX_MEMBERS} members").into(),
                ));
            }
            _ => {}
        }
        let lowers = |it: &Pending| matches!(it.intent, Intent::Role(it) if it.user == user && it.to < it.from);
        let queued = intents::all(self.db, self.repo.row)?.into_iter().filter(lowers).count();
        let known = self.state.group.ledger.restrictions_of(&self.state.group.member(&user));
        self.intend(Intent::Role(RoleChange {
            user,
            from,
            to,
            restrictions: (known + queued) as u64,
        }))
    }

    /// Signs those that are ready. Gives the reasons for any that had to be given up.
    pub(super) fn carry_out_intents(&mut self) -> Written<Vec<String>> {
        let mut abandoned = Vec::new();
        for Pending { row, nonce, intent } in intents::all(self.db, self.repo.row)? {
            let is_done = self.state.group.has_decided(&self.state.member, nonce);
            let what = describe(&intent);
            match if is_done { Ok(true) } else { self.carry_out(intent, nonce) } {
                Ok(false) => continue,
                Ok(true) => {}
                Err(error @ WriteError::Storage(_)) => return Err(error),
                Err(error) => {
                    let reason =
                        format!("{what} was given up: {}", lofleet_wire::text::describe(&error));
                    intents::note_abandoned(self.db, self.repo.row, &reason, self.tx.now)?;
                    abandoned.push(reason);
                }
            }
            intents::remove(self.db, row)?;
            self.needs_settling = true;
        }
        Ok(abandoned)
    }

    /// Says whether it is done.
    fn carry_out(&mut self, intent: Intent, nonce: u64) -> Written<bool> {
        let mut motion = Motion::new(Act::Note, self.tx.rng);
        motion.nonce = nonce;
        let (roster, role) =
            (&self.state.group.roster, self.standing().ok_or(WriteError::Revoked)?.role);
        match intent {
            Intent::Role(change) => return self.carry_out_role(change, motion).map(|()| true),
            Intent::Sharing(is_allowed) => motion.act = Act::Sharing(is_allowed),
            Intent::Withdraw(link) => motion.act = Act::Withdraw(link),
            Intent::Share(_) if !roster.allows_sharing => return Err(WriteError::SharingOff),
            Intent::Share(NamedShare { share, file }) => {
                (motion.act, motion.subject) = (Act::Share(share), Subject::File(file));
            }
            Intent::Broker(it) if it.usage == BrokerUse::Retire => {
                return self.retire(it.broker, motion);
            }
            Intent::Broker(change) => {
                motion.act =
                    Act::Broker(BrokerChoice { key: change.broker.key, usage: change.usage });
                motion.names = Some(Names::Broker(change.broker));
            }
            Intent::Branch(mut note) => {
                let me =
                    self.state.rights.members.get(&self.user).and_then(|place| place.invitation);
                if !self.state.rights.policies.clone().apply(&note, (&self.user, role, me))
                    && role < Role::Owner
                {
                    return Err(WriteError::NotOwner);
                }
                match &mut note.change {
                    BranchChange::Grant(grant) => {
                        let place = self.state.rights.members.get(&grant.user);
                        grant.invitation =
                            place.ok_or(WriteError::NotMember(grant.user))?.invitation;
                    }
                    BranchChange::Define(_) => motion = self.listing(motion, &[])?,
                    BranchChange::Quorum(_) | BranchChange::Remove => {}
                }
                motion.subject = Subject::Branch(note);
            }
            Intent::Compact(_) if role < Role::Owner => return Err(WriteError::NotOwner),
            Intent::Compact(parts) => match self.shared_events(&parts)? {
                Some(events) => motion.act = Act::Compact(events),
                None => return Ok(false),
            },
        }
        self.decide(motion).map(|()| true)
    }

    fn carry_out_role(&mut self, change: RoleChange, motion: Motion) -> Written<()> {
        let (group, RoleChange { user, from, to, restrictions }) = (&self.state.group, change);
        let member = group.member(&user);
        let standing = group.roster.members.get(&member);
        let now = standing.map(|it| it.role);
        match to {
            // Someone who is out is removed again, which ends an invitation that is still on its way.
            None if now.is_some() || group.roster.former.contains(&member) => {
                self.restrict(member, None, motion.nonce)
            }
            Some(_) if to < from && to < now => self.restrict(member, to, motion.nonce),
            Some(role) if to > from && to > now => {
                let is_news = group.ledger.restrictions_of(&member) as u64 > restrictions;
                if is_news || (from.is_some() && now.is_none()) {
                    return Err(WriteError::RemovedMeanwhile);
                }
                let act = Act::Grant(RoleGrant {
                    member,
                    role,
                    invitation: standing.map(|it| it.invitation),
                });
                self.decide(Motion { act, names: Some(Names::User(user)), ..motion })
            }
            _ => Ok(()),
        }
    }

    /// It waits until a broker that stays has all the commits and files that are here.
    fn retire(&mut self, broker: BrokerHint, motion: Motion) -> Written<bool> {
        let (staying, key) = (brokers::in_use(self.db, self.repo.row)?, broker.key);
        let lacks = |host: &Host| {
            for root in held::to_supply(self.db, self.repo.row, host.row)? {
                if Walk::new([root]).run(self.db, self.repo.row)?.absent.is_empty() {
                    return Ok(true);
                }
            }
            Ok(!outbox::commits(self.db, host.row, 0)?.is_empty())
        };
        match staying.iter().map(lacks).collect::<Stored<Vec<_>>>()? {
            none if none.is_empty() => return Err(WriteError::BrokerCount),
            all if !all.contains(&false) => return Ok(false),
            _ => {}
        }
        let choose = |broker: BrokerHint, usage, motion| Motion {
            act: Act::Broker(BrokerChoice { key: broker.key, usage }),
            names: Some(Names::Broker(broker)),
            ..motion
        };
        self.decide(choose(broker, BrokerUse::Retire, motion))?;
        // Where owners have retired every broker between them, all stay in use until one is restored.
        if self.state.group.roster.brokers.get(&key) == Some(&true) {
            for host in staying {
                let motion = Motion::new(Act::Note, self.tx.rng);
                self.decide(choose(host.broker.into(), BrokerUse::Restore, motion))?;
            }
        }
        Ok(true)
    }

    /// The events of these commits, once brokers have them all.
    fn shared_events(&self, commits: &[Digest]) -> Written<Option<Vec<Digest>>> {
        let sql = "SELECT events.id FROM commits JOIN events ON events.row = event
            WHERE commits.id = ? AND commits.repo = ? AND is_shared";
        let event = |id| {
            Ok(self
                .db
                .value::<W<_>>(sql, rusqlite::params![blob(id), self.repo.row])?
                .map(|it| it.0))
        };
        commits.iter().map(event).collect()
    }

    /// For a private branch, only members of its repository can be invited.
    pub(crate) fn check_invitee(&self, user: &PubKey) -> Written<()> {
        let parent = self.repo.parent.map(|id| repos::find(self.db, &id)).transpose()?.flatten();
        let summary = parent.map(|parent| repos::summary(self.db, parent.row)).transpose()?;
        summary
            .is_none_or(|it| it.role(user).is_some())
            .then_some(())
            .ok_or(WriteError::NotMember(*user))
    }
}

fn describe(intent: &Intent) -> String {
    match intent {
        Intent::Role(RoleChange { user, from: None, .. }) => format!("the invitation of {user}"),
        Intent::Role(RoleChange { user, to: None, .. }) => format!("the revocation of {user}"),
        Intent::Role(RoleChange { user, .. }) => format!("the new role of {user}"),
        Intent::Sharing(_) => "the choice on sharing".into(),
        Intent::Broker(change) => format!("the choice on {}", change.broker.url),
        Intent::Share(share) => format!("the link to {:?}", share.file.name),
        Intent::Withdraw(link) => format!("the withdrawal of link {link}"),
        Intent::Branch(_) => "a change to a branch's rules".into(),
        Intent::Compact(_) => "the compaction".into(),
    }
}
