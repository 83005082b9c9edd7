//! Commits, validation, envelopes and links.

mod forks;

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use lofleet_wire::limits::MAX_EVENT_BYTES;
use lofleet_wire::*;

use crate::*;

/// A main branch with one owner.
struct Fixture {
    owner: Keypair,
    access: Access,
    definition: Definition,
    main: BranchKeys,
    topic: Keypair,
    roster: Roster,
}

const SOMEWHERE: Ref = Ref { id: Digest([1; 32]), key: SymKey([2; 32]) };

fn someone() -> Keypair {
    Keypair::generate(&mut rand::rng())
}

fn charter(author: PubKey, seats: &[(PubKey, Role)], parents: &[Digest]) -> Charter {
    let seat = |(rank, &(user, role))| (user, Seat { role, rank, floor: 0 });
    Charter {
        key: someone().public(),
        steward: someone().public(),
        author,
        generation: u32::MAX,
        parents: parents.to_vec(),
        seats: (0..).zip(seats).map(seat).collect(),
        removed: Vec::new(),
        compactions: 0,
    }
}

fn open(branch: &BranchKeys, event: &Event) -> Result<OpenedEvent, EventError> {
    branch.open_events([event], &mut rand::rng()).remove(0)
}

fn transaction(bytes: usize) -> CommitBody {
    CommitBody::Transaction(Transaction { ops: vec![7; bytes].into() })
}

fn draft(body: CommitBody) -> CommitDraft {
    CommitDraft { deps: vec![SOMEWHERE], ..CommitDraft::new(body, UNIX_EPOCH) }
}

fn adding(id: PubKey, commit_types: &[CommitType], floor: u32) -> CommitBody {
    let members = vec![Admission::to_branch(id, commit_types.to_vec(), floor, Bytes::new())];
    CommitBody::AddMembers(AddMembers { members, quorum: None, ack_delay: None })
}

fn judge(
    (branch, topic): (&BranchKeys, &Keypair),
    by: &Signer,
    draft: CommitDraft,
    parents: &[Parent],
) -> Result<Roster, Invalid> {
    let body = draft.body.clone();
    let sealed = draft.seal(branch, by, topic, &mut rand::rng()).unwrap();
    let commit = open(branch, &sealed.event).unwrap().commit;
    roster_after(branch, &commit, Some(&body), authorize(branch, &commit, parents)?)
}

impl Fixture {
    fn new() -> Self {
        let (owner, rng) = (someone(), &mut rand::rng());
        let charter = charter(owner.public(), &[(owner.public(), Role::Owner)], &[]);
        let access = Access::new(&charter, SymKey::generate(rng), vec![someone().seed()]);
        let (name, metadata) = Default::default();
        let policy = Policy {
            id: MAIN_BRANCH,
            revision: 0,
            name,
            is_open: true,
            allows_sharing: true,
            metadata,
        };
        let lineage = Lineage { policy, previous: None, heads: Vec::new(), snapshots: 0 };
        let made =
            Definition::new(charter.key, &access, lineage, &charter.seats, &Roster::default(), rng);
        let (definition, key, _) = made.unwrap();
        let (main, topic) = (
            definition.keys(&access.keys.root_branch(charter.key)),
            access.topic(&key.public()).unwrap(),
        );
        let first = CommitDraft::new(CommitBody::Branch(definition.branch.clone()), UNIX_EPOCH);
        let roster = judge((&main, &topic), &key.into(), first, &[]).unwrap();
        Self { owner, access, definition, main, topic, roster }
    }

    fn seal(&self, draft: CommitDraft) -> SealedCommit {
        draft.seal(&self.main, &self.owner.clone().into(), &self.topic, &mut rand::rng()).unwrap()
    }

    fn judge(
        &self,
        by: impl Into<Signer>,
        body: CommitBody,
        roster: &Roster,
    ) -> Result<Roster, Invalid> {
        judge(
            (&self.main, &self.topic),
            &by.into(),
            draft(body),
            &[Parent { roster, expiry: None }],
        )
    }

    /// Opens an honest commit of the owner's after a holder of the topic key has repacked it.
    fn open_repacked(&self, change: impl FnOnce(&mut Commit, &mut Vec<Digest>)) -> EventError {
        let (main, honest) = (&self.main, self.seal(draft(transaction(1))).opened.commit);
        let (mut header, content) = (Vec::from_iter(honest.parents()), honest.content);
        let mut commit = Commit { sig: self.owner.sign(&content.to_bytes()), content };
        let (key, body) = (main.convergence_key(), ObjectContent::Body(transaction(1)));
        change(&mut commit, &mut header);
        let object = ObjectBuilder::build(key, &ObjectContent::Commit(commit), &header);
        let blocks = [object.blocks, ObjectBuilder::build(key, &body, &[]).blocks].concat();
        open(main, &main.seal_event(&object.root, blocks, vec![], &self.topic, &mut rand::rng()))
            .unwrap_err()
    }
}

#[test]
fn a_writer_may_write_only_after_being_added_and_may_never_add_members() {
    let (f, writer) = (Fixture::new(), someone());
    let (id, add) = (writer.public(), adding(writer.public(), &[CommitType::Transaction], 0));
    assert_eq!(f.judge(writer.clone(), transaction(1), &f.roster), Err(Invalid::NotMember(id)));
    let after = f.judge(f.owner.clone(), add.clone(), &f.roster).unwrap();
    assert_eq!(f.judge(writer.clone(), transaction(1), &after), Ok(after.clone()));
    assert_eq!(
        f.judge(writer, add, &after),
        Err(Invalid::NotPermitted(id, CommitType::AddMembers))
    );
}

#[test]
fn a_working_key_counts_from_its_users_floor_on_and_only_with_their_signature() {
    let (f, user, key) = (Fixture::new(), someone(), someone());
    let roster =
        f.judge(f.owner.clone(), adding(user.public(), &[CommitType::Transaction], 2), &f.roster);
    let (roster, delegation) =
        (roster.unwrap(), |generation| Delegation::new(&user, key.public(), generation));
    let signer = |delegation| Signer { key: key.clone(), delegation: Some(delegation) };
    assert_eq!(
        f.judge(signer(delegation(1)), transaction(1), &roster),
        Err(Invalid::Superseded(user.public()))
    );
    assert!(f.judge(signer(delegation(2)), transaction(1), &roster).is_ok());
    let anothers = Delegation::new(&user, someone().public(), 2);
    for forged in [Delegation { generation: 2, ..delegation(1) }, anothers] {
        let sealed =
            draft(transaction(1)).seal(&f.main, &signer(forged), &f.topic, &mut rand::rng());
        assert_eq!(open(&f.main, &sealed.unwrap().event).unwrap_err(), EventError::BadDelegation);
    }
}

#[test]
fn only_the_branch_key_starts_a_branch() {
    let f = Fixture::new();
    for body in [CommitBody::Branch(f.definition.branch.clone()), transaction(1)] {
        let first = CommitDraft::new(body, UNIX_EPOCH);
        assert_eq!(
            judge((&f.main, &f.topic), &f.owner.clone().into(), first, &[]),
            Err(Invalid::BadStart)
        );
    }
}

#[test]
fn branches_are_managed_in_the_root_branch_alone() {
    let (f, add) = (Fixture::new(), CommitBody::AddBranch(BranchRef { branch: SOMEWHERE }));
    assert_eq!(
        f.judge(f.owner.clone(), add, &f.roster),
        Err(Invalid::WrongBranch(CommitType::AddBranch))
    );
}

#[test]
fn a_commit_may_acknowledge_one_that_it_outlives_but_not_depend_on_it() {
    let f = Fixture::new();
    let (owner, parents) =
        (f.owner.clone().into(), [Parent { roster: &f.roster, expiry: Some(Timestamp(9)) }]);
    let judge = |draft| judge((&f.main, &f.topic), &owner, draft, &parents).err();
    let expiring =
        |minute| CommitDraft { expiry: Some(Timestamp(minute)), ..draft(transaction(1)) };
    assert_eq!(
        [judge(draft(transaction(1))), judge(expiring(10))],
        [Some(Invalid::Outlives), Some(Invalid::Outlives)]
    );
    assert_eq!(judge(expiring(9)), None);
    assert_eq!(
        judge(CommitDraft { deps: vec![], acks: vec![SOMEWHERE], ..draft(transaction(1)) }),
        None
    );
    let body = adding(someone().public(), &[], 0);
    assert_eq!(
        judge(CommitDraft { body, ..expiring(9) }),
        Some(Invalid::CannotExpire(CommitType::AddMembers))
    );
}

#[test]
fn a_body_of_another_type_than_was_signed_adds_no_member() {
    let (f, body) = (Fixture::new(), adding(someone().public(), &[], 0));
    let commit = f.seal(draft(transaction(1))).opened.commit;
    assert_eq!(roster_after(&f.main, &commit, Some(&body), f.roster.clone()), Ok(f.roster));
}

#[test]
fn a_commit_that_was_changed_or_repacked_is_refused() {
    let f = Fixture::new();
    assert_eq!(
        f.open_repacked(|commit, _| commit.content.seq += 1),
        EventError::BadAuthorSignature
    );
    assert_eq!(f.open_repacked(|_, header| header.clear()), EventError::NotCanonical);
    assert_eq!(
        f.open_repacked(|commit, _| commit.content.body = SOMEWHERE),
        EventError::Incomplete
    );
}

#[test]
fn an_event_needs_the_topic_key_to_make_and_the_branch_secret_to_open() {
    let (f, rng) = (Fixture::new(), &mut rand::rng());
    let forged =
        draft(transaction(1)).seal(&f.main, &f.owner.clone().into(), &someone(), rng).unwrap();
    let honest = f.seal(draft(transaction(2))).event;
    let verdicts =
        f.main.open_events([&*honest, &forged.event, &honest], rng).into_iter().map(Result::err);
    assert_eq!(Vec::from_iter(verdicts), [None, Some(EventError::BadTopicSignature), None]);
    let guess = BranchKeys { secret: SymKey([0; 32]), ..f.main };
    assert_eq!(open(&guess, &honest).unwrap_err(), EventError::BadSeal);
}

#[test]
fn the_largest_commit_fits_one_event_and_a_large_body_is_listed() {
    let f = Fixture::new();
    let refs =
        |count: usize| (0..count).map(|n| Ref { id: Digest::of(&n.to_le_bytes()), ..SOMEWHERE });
    for (body_bytes, is_inline) in [(65_500, true), (3_000_000, false)] {
        let deps = refs(MAX_PARENTS).collect();
        let refs =
            refs(MAX_REFS).map(|root| Attachment { root, expiry: Some(Timestamp(1)) }).collect();
        let sealed = f.seal(CommitDraft { deps, refs, ..draft(transaction(body_bytes)) });
        assert!(sealed.event.bytes().len() <= MAX_EVENT_BYTES);
        assert_eq!(open(&f.main, &sealed.event).unwrap().body_block.is_some(), is_inline);
        assert_eq!(sealed.body_blocks.is_empty(), is_inline);
    }
}

#[test]
fn an_envelope_opens_for_its_member_alone_and_holds_no_more_than_their_role_needs() {
    let (f, member) = (Fixture::new(), someone());
    let holds = |role| {
        let envelope = f.access.limited_to(role).seal(member.public(), &mut rand::rng()).unwrap();
        assert_eq!(envelope.open(&f.owner), None);
        let access = envelope.open(&member).unwrap();
        (access.topic(&f.main.id).is_some(), access.stewards.len())
    };
    assert_eq!(
        [Role::Reader, Role::Writer, Role::Owner].map(holds),
        [(false, 0), (true, 0), (true, 1)]
    );
}

#[test]
fn a_link_opens_for_its_recipient_alone_and_only_if_its_inviter_signed() {
    let (f, guest, other, rng) = (Fixture::new(), someone(), someone(), &mut rand::rng());
    let ticket = Ticket {
        id: f.main.repo.id,
        name: "notes".into(),
        parent: None,
        overlay: OverlayKeys { id: SOMEWHERE.id, secret: SOMEWHERE.key },
        genesis: f.access.keys.id(),
        access: vec![f.access],
        brokers: Vec::new(),
        peers: Vec::new(),
    };
    let link = Link { signer: f.owner.public(), ticket };
    let text = link.clone().seal(&f.owner, &guest.public(), rng).unwrap();
    assert_eq!(Link::open(&text, &guest).as_ref(), Ok(&link));
    assert_eq!(Link::open(&text, &other), Err(LinkError::OtherRecipient(other.public())));
    let forged = link.clone().seal(&other, &guest.public(), rng).unwrap();
    assert_eq!(Link::open(&forged, &guest), Err(LinkError::BadSignature));
    assert!(link.seal(&f.owner, &PubKey([0; 32]), rng).is_err());
}

#[test]
fn a_deep_object_reads_back_and_a_wrong_block_or_key_is_refused() {
    let key = SymKey([3; 32]);
    // 58 leaves need two levels of parents at the least block size.
    let content: Vec<u8> = (0..58 * 4056).map(|index| (index % 251) as u8).collect();
    let mut builder = ObjectBuilder::new(key, BlockSize::at_least(0), None);
    builder.write(&content);
    let BuiltObject { root, blocks, .. } = builder.finish(&[]);
    assert_eq!((blocks.len(), blocks[60].children.len()), (61, 2));
    let (mut reader, mut read) = (ObjectReader::new(key, root), Vec::new());
    assert_eq!(reader.handle_block(&blocks[0]), Err(ObjectError::WrongBlock));
    while let Some(id) = reader.wanted() {
        let block = blocks.iter().find(|block| block.id() == id).unwrap();
        read.extend_from_slice(&reader.handle_block(block).unwrap());
    }
    assert!(read == content);
    let mut reader = ObjectReader::new(key, Ref { key, ..root });
    assert_eq!(reader.handle_block(&blocks[60]), Err(ObjectError::WrongKey));
}
