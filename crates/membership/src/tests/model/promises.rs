//! What members are promised, in terms of who signed what and what they had seen.
//!
//! Nothing here works out which decisions are void. A promise speaks of the clear cases: a removal that
//! nobody contests, or the difference that one last decision makes.

use lofleet_wire::Role;
use stateright::Property;

use super::history::{Deed, History, Made};
use super::{CAST, Repository};
use crate::tests::fixture::Key::{Laptop, Own, Phone};
use crate::tests::fixture::Who::{Ada, Bo, Cy};
use crate::tests::fixture::{Signer, Who};
use crate::{Admission, Rank, Roster, Standing};

pub(super) fn all() -> Vec<Property<Repository>> {
    let always = Property::<Repository>::always;
    let sometimes = Property::<Repository>::sometimes;
    vec![
        always("every order gives one roster", |_, it| !it.outcome().do_rosters_differ),
        always("every ledger gives one verdict", |_, it| !it.outcome().do_verdicts_differ),
        always("just what the rules allow is valid", |_, it| {
            it.made.iter().all(|it| it.verdict.is_ok() == it.is_allowed)
        }),
        always("a removal is final", |_, it| it.removals_are_final()),
        always("a removed device stays out", |_, it| it.devices_stay_out()),
        always("no role rests on what was cut off", |_, it| it.roles_are_well_founded()),
        always("what was cut off touches only its target", |_, it| it.backdating_is_contained()),
        always("an uncontested invitation counts", |_, it| it.invitations_count()),
        always("longer-serving owners are safe", |_, it| it.seniors_are_safe()),
        always("no device locks its member out", |_, it| it.own_keys_are_safe()),
        always("an owner remains", |_, it| it.has_owner() || it.has_contested_leaving()),
        sometimes("there are six orders", |_, it| it.outcome().orders == 6),
        sometimes("a decision is refused", |_, it| it.valid().count() < it.made.len()),
        sometimes("a removed member is invited again", |_, it| {
            it.role(Bo).is_some() && it.valid().any(|it| it.deed == Deed::Remove(Bo))
        }),
        sometimes("an owner's invitation is cut off", |_, it| {
            it.cuts_off(Deed::Invite(Cy, Role::Owner), Deed::Remove(Bo))
        }),
        sometimes("a device's invitation is cut off", |_, it| {
            it.cuts_off(Deed::Invite(Cy, Role::Owner), Deed::RemoveDevices(&[Phone]))
        }),
        sometimes("a removal is cut off", |_, it| it.cuts_off(Deed::Remove(Cy), Deed::Remove(Bo))),
        sometimes("an invitation outlasts a backdated removal", |_, it| {
            let outlasts = |basis| {
                it.valid().any(|made| made.deed == Deed::Remove(Cy) && !it.get(basis).follows(made))
            };
            it.standing(Cy).is_some_and(|it| outlasts(it.basis))
        }),
        sometimes("no owner remains", |_, it| !it.has_owner()),
    ]
}

/// Whether somebody who sees this roster may do this.
pub(super) fn allows(roster: &Roster, by: Signer, deed: Deed) -> bool {
    let rank = |who: Who| {
        roster.members.get(&who.id()).filter(|it| it.role == Role::Owner).map(|it| it.rank)
    };
    let own = rank(by.0);
    matches!(roster.admission(&by.0.id(), &by.id()), Admission::Member(_))
        && match deed {
            Deed::Remove(who) | Deed::Demote(who) if who == by.0 => {
                let has_other = CAST.iter().any(|&it| it != who && rank(it).is_some());
                by.1 == Own && (own.is_none() || has_other)
            }
            Deed::Remove(who) | Deed::Demote(who) => {
                own.is_some_and(|own| rank(who).is_none_or(|theirs| own < theirs))
            }
            Deed::RemoveDevices(_) => true,
            _ => own.is_some(),
        }
}

impl Made {
    fn rank(&self) -> Option<Rank> {
        self.standing.as_ref().map(|it| it.rank)
    }

    fn grants(&self, to: Who) -> bool {
        matches!(self.deed, Deed::Invite(who, _) | Deed::Promote(who) if who == to)
    }

    fn is_leaving(&self) -> bool {
        self.restricts().is_some_and(|it| it.0 == self.by.0)
    }

    fn is_concurrent(&self, other: &Self) -> bool {
        self != other && !self.follows(other) && !other.follows(self)
    }
}

impl History {
    fn standing(&self, who: Who) -> Option<&Standing> {
        self.outcome().roster.members.get(&who.id())
    }

    fn role(&self, who: Who) -> Option<Role> {
        who.role(&self.outcome().roster)
    }

    /// Whether `holds` for a decision, or for one of the grants that gave its signer the right.
    fn in_chain(&self, made: &Made, holds: &impl Fn(&Made) -> bool) -> bool {
        let mut grants = made.standing.iter().flat_map(|it| [it.basis, it.invitation]);
        holds(made) || grants.any(|id| self.in_chain(self.get(id), holds))
    }

    /// Whether `removal` takes away the right by which `made` was signed, without having seen that.
    fn contests(&self, removal: &Made, made: &Made) -> bool {
        let Some(standing) = &made.standing else { return false };
        let takes_role = removal.restricts().is_some_and(|(who, left)| {
            who == made.by.0
                && left < Some(standing.role)
                && !self.get(standing.basis).follows(removal)
        });
        removal != made && !removal.follows(made) && (takes_role || removal.removes_device(made.by))
    }

    fn is_contested(&self, made: &Made) -> bool {
        self.in_chain(made, &|link| self.valid().any(|removal| self.contests(removal, link)))
    }

    /// The removals that leave no doubt that a decision came too late.
    fn cuts<'a>(&'a self, made: &'a Made) -> impl Iterator<Item = &'a Made> {
        self.valid().filter(move |removal| {
            let is_owner = made.standing.as_ref().is_some_and(|it| it.role == Role::Owner);
            let is_settled_by = |other: &Made| {
                other.restricts().is_some_and(|it| it.0 == made.by.0 && it.0 != other.by.0)
                    && other.follows(made)
                    && !other.follows(removal)
            };
            self.contests(removal, made)
                && (removal.by.0 == made.by.0 || !is_owner || removal.rank() < made.rank())
                && !self.is_contested(removal)
                && !(removal.by.0 == made.by.0 && self.valid().any(is_settled_by))
        })
    }

    fn cuts_off(&self, deed: Deed, by: Deed) -> bool {
        self.valid().any(|made| made.deed == deed && self.cuts(made).any(|it| it.deed == by))
    }

    /// A role above what a removal left comes from somebody who had seen it, or had seen that its
    /// signer was out.
    fn removals_are_final(&self) -> bool {
        self.valid().all(|removal| {
            let Some((who, left)) = removal.restricts() else { return true };
            let Some(standing) = self.standing(who).filter(|it| Some(it.role) > left) else {
                return true;
            };
            let undoes = |grant: &Made| {
                let ousts = |it| self.in_chain(removal, &|link| self.contests(it, link));
                grant.follows(removal)
                    || (!removal.follows(grant)
                        && self.valid().any(|it| grant.follows(it) && ousts(it)))
            };
            undoes(self.get(standing.basis))
                && (left.is_some() || undoes(self.get(standing.invitation)))
        })
    }

    fn devices_stay_out(&self) -> bool {
        let mut all = CAST.into_iter().flat_map(|who| [Phone, Laptop].map(|key| Signer(who, key)));
        all.all(|device| {
            !self.valid().any(|it| it.removes_device(device))
                || self.outcome().roster.admission(&device.0.id(), &device.id())
                    == Admission::Removed
        })
    }

    fn roles_are_well_founded(&self) -> bool {
        let standings = self.outcome().roster.members.values();
        let mut grants = standings.flat_map(|it| [it.basis, it.invitation]);
        !grants.any(|id| self.in_chain(self.get(id), &|link| self.cuts(link).next().is_some()))
    }

    /// It raises nobody, and lowers nobody but whom it removes. A member's own leaving or removal of
    /// a device is exempt if they have been invited back, or if nobody but they removed them: nothing
    /// tells their first leaving from a backdated one.
    fn backdating_is_contained(&self) -> bool {
        self.outcome().before.iter().all(|(last, before)| {
            let is_on_self = last.is_leaving() || matches!(last.deed, Deed::RemoveDevices(_));
            let is_contained = |who: Who| match last.restricts() {
                Some((target, _)) if target == who => self.role(who) <= who.role(before),
                _ => self.role(who) == who.role(before),
            };
            let is_back = |cut| self.valid().any(|it| it.grants(last.by.0) && it.follows(cut));
            self.cuts(last).all(|cut| is_on_self && (cut.is_leaving() || is_back(cut)))
                || CAST.into_iter().all(is_contained)
        })
    }

    /// Unless a removal ends it: one that it had not seen, by somebody whom it did not know to be out.
    fn invitations_count(&self) -> bool {
        self.valid().all(|grant| {
            let Deed::Invite(who, role) = grant.deed else { return true };
            let ends = |removal: &Made| {
                let is_answered = || self.cuts(removal).any(|it| grant.follows(it));
                removal.restricts().is_some_and(|it| it.0 == who)
                    && !grant.follows(removal)
                    && (removal.is_leaving() || !is_answered())
            };
            self.role(who) >= Some(role) || self.is_contested(grant) || self.valid().any(ends)
        })
    }

    /// Nothing that an owner signs lowers one whom they knew to have served longer.
    fn seniors_are_safe(&self) -> bool {
        self.outcome().before.iter().all(|(last, before)| {
            CAST.into_iter().filter(|&who| who != last.by.0).all(|who| {
                let is_senior = before.members.get(&who.id()).is_some_and(|it| {
                    it.role == Role::Owner
                        && Some(it.rank) < last.rank()
                        && last.past.contains(&it.basis)
                });
                !is_senior || self.role(who) == Some(Role::Owner)
            })
        })
    }

    /// But the own key's voucher may cut off whoever invited its member back, whichever device carries it.
    fn own_keys_are_safe(&self) -> bool {
        self.outcome().before.iter().filter(|it| it.0.by.1 != Own).all(|(last, before)| {
            let id = last.by.0.id();
            let now = self.outcome().roster.admission(&id, &id);
            let keeps = |role| matches!(now, Admission::Member(now) if now >= role);
            let is_vouched = |link: &Made| last.removes_device(link.by);
            before.members.get(&id).is_none_or(|it| {
                keeps(it.role)
                    || [it.basis, it.invitation]
                        .iter()
                        .any(|&id| self.in_chain(self.get(id), &is_vouched))
            })
        })
    }

    fn has_owner(&self) -> bool {
        CAST.into_iter().any(|who| self.role(who) == Some(Role::Owner))
    }

    /// Whether the first owner has stepped down, and somebody's doing so crossed another removal.
    fn has_contested_leaving(&self) -> bool {
        let is_removal = |it: &Made| !matches!(it.deed, Deed::Invite(..) | Deed::Promote(_));
        let crosses = |it| self.valid().any(|other| is_removal(other) && other.is_concurrent(it));
        self.valid().any(|it| it.is_leaving() && it.by.0 == Ada)
            && self.valid().any(|it| it.is_leaving() && crosses(it))
    }
}
