//! Which of several forks stand, and who is a member after them.

use super::*;

/// Owners from the earliest to the latest, and a writer.
const ADA: PubKey = PubKey([4; 32]);
const BO: PubKey = PubKey([3; 32]);
const CY: PubKey = PubKey([2; 32]);
const DEE: PubKey = PubKey([1; 32]);
const FIRST: Digest = Digest([0; 32]);

struct History {
    facts: Vec<Fact>,
    charters: BTreeMap<Digest, Charter>,
}

impl History {
    fn new() -> Self {
        let seats = [(ADA, Role::Owner), (BO, Role::Owner), (CY, Role::Owner), (DEE, Role::Writer)];
        let first = charter(ADA, &seats, &[]);
        let start =
            Fact { epoch: FIRST, user: ADA, delegation: None, act: Act::Start(first.clone()) };
        Self { facts: vec![start], charters: [(FIRST, first)].into() }
    }

    fn fork(&mut self, epoch: Digest, user: PubKey, change: impl FnOnce(&mut Charter)) -> Digest {
        let seats = self.charters[&epoch].seats.clone();
        let mut charter = Charter { seats, ..charter(user, &[], &[epoch]) };
        change(&mut charter);
        let fork = Fork { charter: charter.clone(), check: FIRST, envelopes: Vec::new() };
        let id = fork.epoch();
        self.charters.insert(id, charter);
        self.facts.push(Fact { epoch, user, delegation: None, act: Act::End(fork) });
        id
    }

    fn revoke(&mut self, epoch: Digest, by: PubKey, user: PubKey) -> Digest {
        self.fork(epoch, by, |charter| without(charter, user))
    }

    /// The members from the earliest on, and whether a further fork is needed.
    fn outcome(&self) -> (Vec<PubKey>, bool) {
        let (readable, rosters) = (self.charters.keys().copied().collect(), BTreeMap::new());
        let government = Government::new(FIRST, &self.facts, &readable, &rosters).unwrap();
        (government.seats.keys().rev().copied().collect(), government.needs_fork())
    }
}

fn without(charter: &mut Charter, user: PubKey) {
    charter.seats.remove(&user);
    charter.removed.push(user);
}

#[test]
fn concurrent_revocations_both_hold_and_call_for_a_join() {
    let mut history = History::new();
    history.revoke(FIRST, ADA, CY);
    history.revoke(FIRST, BO, DEE);
    assert_eq!(history.outcome(), (vec![ADA, BO], true));
}

#[test]
fn of_owners_who_revoke_each_other_the_earlier_stands() {
    let mut history = History::new();
    history.revoke(FIRST, CY, BO);
    history.revoke(FIRST, BO, CY);
    assert_eq!(history.outcome(), (vec![ADA, BO, DEE], false));
}

#[test]
fn what_a_revoked_owner_backdates_falls_however_early_they_were() {
    let mut history = History::new();
    history.revoke(FIRST, CY, ADA);
    let emptied = history.fork(FIRST, ADA, |charter| charter.compactions = 9);
    history.revoke(emptied, ADA, DEE);
    assert_eq!(history.outcome(), (vec![BO, CY, DEE], false));
}

#[test]
fn a_revocation_that_falls_with_its_parent_is_carried_over() {
    let mut history = History::new();
    history.revoke(FIRST, ADA, CY);
    let fallen = history.fork(FIRST, CY, |_| ());
    history.revoke(fallen, BO, DEE);
    assert_eq!(history.outcome(), (vec![ADA, BO], true));
}

#[test]
fn a_join_falls_with_its_parent_even_for_a_member_who_cannot_read_that() {
    let mut history = History::new();
    let (fallen, standing) = (history.revoke(FIRST, CY, DEE), history.fork(FIRST, BO, |_| ()));
    history.fork(standing, BO, |charter| {
        charter.parents.push(fallen);
        charter.seats.remove(&DEE);
    });
    history.revoke(standing, ADA, CY);
    history.charters.remove(&fallen);
    assert_eq!(history.outcome(), (vec![ADA, BO, DEE], false));
}

#[test]
fn a_removed_device_of_the_earliest_owner_cannot_undo_a_later_owners_fork() {
    let mut history = History::new();
    let earlier = history.revoke(FIRST, CY, DEE);
    history.fork(earlier, ADA, |charter| {
        charter.generation = 1;
        charter.seats.get_mut(&ADA).unwrap().floor = 1;
    });
    history.fork(FIRST, ADA, |charter| {
        charter.generation = 0;
        without(charter, CY);
    });
    assert_eq!(history.outcome(), (vec![ADA, BO, CY], false));
}

#[test]
fn a_late_invitation_counts_only_from_an_owner_who_stays() {
    for (inviter, expected) in [(BO, vec![PubKey([9; 32]), ADA, BO, DEE]), (CY, vec![ADA, BO, DEE])]
    {
        let (mut history, seat) = (History::new(), Seat { role: Role::Owner, rank: 0, floor: 0 });
        history.revoke(FIRST, ADA, CY);
        let act = Act::Admit(vec![Admission::to_root(PubKey([9; 32]), &seat, true, Vec::new())]);
        history.facts.push(Fact { epoch: FIRST, user: inviter, delegation: None, act });
        assert_eq!(history.outcome().0, expected);
    }
}

#[test]
fn a_fork_cannot_make_its_author_earlier_and_nothing_but_acknowledgements_follows_it() {
    let (owner, rng) = (someone(), &mut rand::rng());
    let seats = [(ADA, Role::Owner), (owner.public(), Role::Owner)];
    let first = charter(ADA, &seats, &[]);
    let keys = Access::new(&first, SymKey::generate(rng), Vec::new()).keys;
    let (root, topic, roster) =
        (keys.root_branch(first.key), keys.root_topic(), Roster::of_charter(&first));
    let judge = |body, roster: &Roster| {
        judge(
            (&root, &topic),
            &owner.clone().into(),
            draft(body),
            &[Parent { roster, expiry: None }],
        )
    };
    let fork = |seats| {
        let charter = charter(owner.public(), seats, &[keys.id()]);
        Fork { charter, check: FIRST, envelopes: Vec::new() }.to_body()
    };
    assert_eq!(judge(fork(&seats[1..]), &roster), Err(Invalid::BadFork));
    let ended = judge(fork(&seats), &roster).unwrap();
    assert_eq!(judge(fork(&seats), &ended), Err(Invalid::AfterEnd));
    assert!(judge(CommitBody::Ack(Empty {}), &ended).is_ok());
    assert_eq!(judge(transaction(1), &roster), Err(Invalid::WrongBranch(CommitType::Transaction)));
}
