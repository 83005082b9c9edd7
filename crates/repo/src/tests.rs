//! Commits, validation, envelopes and links, from a new repository on.

use std::time::UNIX_EPOCH;

use lofleet_wire::limits::MAX_EVENT_BYTES;
use lofleet_wire::*;

use crate::*;

struct Fixture {
    owner: Keypair,
    genesis: Genesis,
    topic: Keypair,
    /// The main branch's roster after its first commit.
    roster: Roster,
}

fn body_of(branch: &BranchKeys, opened: &OpenedEvent) -> CommitBody {
    let mut object = WholeObject::new(branch.convergence_key(), opened.commit.content.body, 9999);
    object.handle_block(opened.body_block.as_ref().unwrap()).unwrap();
    let Ok(ObjectContent::Body(body)) = object.finish() else { panic!("not a body") };
    body
}

fn judge(branch: &BranchKeys, commit: &SealedCommit, before: &Roster) -> Result<Roster, Invalid> {
    let opened = branch.open_event(&commit.event).unwrap();
    authorize(branch, &opened.commit, before)?;
    roster_after(&opened.commit, Some(&body_of(branch, &opened)), before.clone())
}

fn someone() -> Keypair {
    Keypair::generate(&mut rand::rng())
}

fn transaction(bytes: usize) -> CommitBody {
    CommitBody::Transaction(Transaction { ops: vec![7; bytes].into() })
}

impl Fixture {
    fn new() -> Self {
        let owner = someone();
        let genesis = Genesis::new(&owner, UNIX_EPOCH, &mut rand::rng());
        let first = genesis.root.open_event(&genesis.root_commits[0].event).unwrap();
        let CommitBody::Branch(root) = body_of(&genesis.root, &first) else { panic!("no branch") };
        assert_eq!(open_envelope(&root.id, &root.members[0], &someone()), None);
        let keys = open_envelope(&root.id, &root.members[0], &owner).unwrap();
        let topic = keys.iter().map(Keypair::new).find(|key| key.public() == genesis.main.topic);
        let roster = judge(&genesis.main, &genesis.main_commit, &Roster::default()).unwrap();
        Self { owner, genesis, topic: topic.unwrap(), roster }
    }

    fn draft(&self, body: CommitBody) -> CommitDraft {
        let deps = vec![self.genesis.main_commit.reference];
        CommitDraft { seq: 0, deps, refs: vec![], body, time: UNIX_EPOCH }
    }

    fn seal(&self, author: &Keypair, draft: CommitDraft) -> SealedCommit {
        draft.seal(&self.genesis.main, author, &self.topic, &mut rand::rng()).unwrap()
    }

    fn judge(&self, by: &Keypair, body: CommitBody, before: &Roster) -> Result<Roster, Invalid> {
        judge(&self.genesis.main, &self.seal(by, self.draft(body)), before)
    }

    /// Opens an honest commit of the owner's after a holder of the topic key has repacked it.
    fn open_repacked(&self, change: impl FnOnce(&mut Commit, &mut Vec<Digest>)) -> EventError {
        let main = &self.genesis.main;
        let honest = self.seal(&self.owner, self.draft(transaction(1)));
        let opened = main.open_event(&honest.event).unwrap();
        let mut header: Vec<_> = opened.commit.parents().collect();
        let content = opened.commit.content;
        let mut commit = Commit { sig: self.owner.sign(&content.to_bytes()), content };
        change(&mut commit, &mut header);
        let object =
            ObjectBuilder::build(main.convergence_key(), &ObjectContent::Commit(commit), &header);
        let event =
            main.seal_event(&object.root, object.blocks, vec![], &self.topic, &mut rand::rng());
        main.open_event(&event).unwrap_err()
    }

    fn link(&self) -> Link {
        Link {
            inviter: self.owner.public(),
            name: "notes".into(),
            repo: self.genesis.root.repo,
            root_topic: self.genesis.root.topic,
            root_definition: self.genesis.root.definition,
            root_commit: self.genesis.root_commits[0].reference,
            broker: someone().public(),
            broker_url: "127.0.0.1:3012".parse().unwrap(),
            tls_key: None,
        }
    }
}

#[test]
fn a_writer_may_write_only_after_being_added_and_may_never_add_members() {
    let (f, writer) = (Fixture::new(), someone());
    let id = writer.public();
    let (_, member) =
        admit(&f.genesis.root.id, id, Role::Writer, vec![], &mut rand::rng()).unwrap();
    let add =
        CommitBody::AddMembers(AddMembers { members: vec![member], quorum: None, ack_delay: None });
    assert_eq!(f.judge(&writer, transaction(1), &f.roster), Err(Invalid::NotMember(id)));
    let after = f.judge(&f.owner, add.clone(), &f.roster).unwrap();
    assert_eq!(f.judge(&writer, transaction(1), &after), Ok(after.clone()));
    assert_eq!(
        f.judge(&writer, add, &after),
        Err(Invalid::NotPermitted(id, CommitType::AddMembers))
    );
}

#[test]
fn only_the_branch_key_starts_a_branch() {
    let f = Fixture::new();
    let first = f.genesis.main.open_event(&f.genesis.main_commit.event).unwrap();
    for body in [body_of(&f.genesis.main, &first), transaction(1)] {
        let commit = f.seal(&f.owner, CommitDraft { deps: vec![], ..f.draft(body) });
        assert_eq!(judge(&f.genesis.main, &commit, &Roster::default()), Err(Invalid::BadStart));
    }
}

#[test]
fn branches_are_managed_in_the_root_branch_alone() {
    let f = Fixture::new();
    let add = CommitBody::AddBranch(BranchRef { branch: f.genesis.main.definition });
    assert_eq!(f.judge(&f.owner, add, &f.roster), Err(Invalid::WrongBranch(CommitType::AddBranch)));
}

#[test]
fn a_body_of_another_type_than_was_signed_adds_no_member() {
    let (f, stranger) = (Fixture::new(), someone().public());
    let sealed = f.seal(&f.owner, f.draft(transaction(1)));
    let commit = f.genesis.main.open_event(&sealed.event).unwrap().commit;
    let members = vec![Member { id: stranger, commit_types: vec![], metadata: Bytes::new() }];
    let body = CommitBody::AddMembers(AddMembers { members, quorum: None, ack_delay: None });
    assert_eq!(roster_after(&commit, Some(&body), f.roster.clone()), Ok(f.roster));
}

#[test]
fn a_commit_that_was_changed_or_repacked_is_refused() {
    let f = Fixture::new();
    assert_eq!(
        f.open_repacked(|commit, _| commit.content.seq += 1),
        EventError::BadAuthorSignature
    );
    assert_eq!(f.open_repacked(|_, header| header.clear()), EventError::NotCanonical);
    assert_eq!(f.open_repacked(|_, _| ()), EventError::Incomplete);
}

#[test]
fn an_event_needs_the_topic_key_to_make_and_the_branch_secret_to_open() {
    let f = Fixture::new();
    let main = f.genesis.main;
    let forged = f.draft(transaction(1)).seal(&main, &f.owner, &someone(), &mut rand::rng());
    assert_eq!(main.open_event(&forged.unwrap().event).unwrap_err(), EventError::BadTopicSignature);
    let guess = BranchKeys { secret: SymKey([0; 32]), ..main };
    assert_eq!(guess.open_event(&f.genesis.main_commit.event).unwrap_err(), EventError::BadSeal);
}

#[test]
fn the_largest_commit_fits_one_event_and_a_large_body_is_listed() {
    let f = Fixture::new();
    let refs = |count: usize| -> Vec<_> {
        (0..count).map(|n| Ref { id: Digest::of(&n.to_le_bytes()), key: SymKey([0; 32]) }).collect()
    };
    for (body_bytes, is_inline) in [(65_500, true), (3_000_000, false)] {
        let (deps, refs) = (refs(MAX_PARENTS), refs(MAX_REFS));
        let sealed =
            f.seal(&f.owner, CommitDraft { deps, refs, ..f.draft(transaction(body_bytes)) });
        assert!(sealed.event.bytes().len() <= MAX_EVENT_BYTES);
        let opened = f.genesis.main.open_event(&sealed.event).unwrap();
        assert_eq!(opened.body_block.is_some(), is_inline);
        assert_eq!(sealed.body_blocks.is_empty(), is_inline);
    }
}

#[test]
fn a_link_opens_for_its_recipient_alone_and_only_if_its_inviter_signed() {
    let (f, guest, other, rng) = (Fixture::new(), someone(), someone(), &mut rand::rng());
    let link = f.link();
    let text = link.clone().seal(&f.owner, &guest.public(), rng).unwrap();
    assert_eq!(Link::open(&text, &guest).as_ref(), Ok(&link));
    assert_eq!(link.root_branch(), f.genesis.root);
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
