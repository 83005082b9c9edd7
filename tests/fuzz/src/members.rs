//! Checks and valid inputs for what members sign: decisions and runs of commits.

use std::collections::BTreeSet;

use lofleet_repo::{
    Attachment, Body, BranchChange, BranchNote, Commit, ContentKey, FirstMember, Group, Head, Kind,
    Names, NoteContent, Part, Policies, RepoSecret, Retained, SignedDevices, Subject, open_run,
    seal_run,
};
use lofleet_wire::*;

use super::checks::{KEY, REF, decode, rng};
use super::seeds::Seeds;

pub(crate) const SECRET: RepoSecret = RepoSecret { secret: REF.key };

record! {
    /// The recipe of a decision. Users are numbers, and decisions are positions of earlier ones.
    struct Step {
        user: u8,
        role: Role,
        basis: u8,
        parents: Bytes,
        act: Act,
        names: Option<Names>,
        note: Option<NoteContent>,
    }
}

pub(crate) fn key() -> ContentKey {
    ContentKey::generate(&mut rng())
}

fn user(number: u8) -> Keypair {
    Keypair::new(&PrivKey([number % 4; 32]))
}

fn signer(user: &Keypair) -> BlindedKey {
    SECRET.blind(&user.public()).apply(user)
}

/// A run that opens holds the commits that were sealed.
pub(crate) fn run(input: &[u8]) -> bool {
    let Some(commits) = decode::<Vec<Commit>>(input) else { return false };
    let signer = signer(&KEY);
    let event = seal_run(commits.clone(), Vec::new(), &key(), &signer.public(), &signer);
    let event = event.as_v2().expect("a run is of version 2");
    let Some(run) = open_run(event, &key(), &signer.public(), &KEY.public()) else { return false };
    assert!(run.iter().map(|it| &it.1.body).eq(commits.iter().map(|it| &it.body)));
    true
}

/// Whatever members sign gives the same roster in another order. It is accepted if all of it is valid.
pub(crate) fn group(input: &[u8]) -> bool {
    let Some(steps) = decode::<Vec<Step>>(input) else { return false };
    let devices = DeviceList::default();
    let owner = |number| FirstMember {
        user: user(number).public(),
        role: Role::Owner,
        devices: devices.clone(),
    };
    let mut events = vec![SECRET.found(vec![owner(0), owner(1)], true)];
    for Step { user: number, role, basis, parents, act, names, note } in steps {
        let (id, signer) =
            (|at: u8| events[usize::from(at) % events.len()].id(), signer(&user(number)));
        let decision = Decision {
            parents: parents.into_iter().map(id).collect(),
            member: signer.public(),
            signer: signer.public(),
            role,
            basis: id(basis),
            nonce: events.len() as u64,
            act,
            names: names.map(|it| SECRET.seal(&it)).unwrap_or_default(),
            note: note.map(|it| key().seal_note(&it)),
        };
        events.push(decision.sign(&signer).into());
    }
    let read = |order: Vec<&Raw<Event>>| {
        let mut group = Group::new(events[0].id(), SECRET);
        group.learn_key(key());
        while order.iter().filter(|it| group.insert(it) == Ok(true)).count() > 0 {}
        group.open_envelopes(&user(0).public(), &[user(0)]);
        group.refresh();
        group.plan(&key(), &BTreeSet::new(), BTreeSet::new());
        let mut policies = Policies::default();
        group.apply_notes(&mut policies);
        (group.ledger.len(), group.roster, policies)
    };
    let forwards = read(events.iter().collect());
    assert_eq!(read(events.iter().rev().collect()), forwards);
    forwards.0 == events.len()
}

fn commit() -> Commit {
    let (parents, files, body) = (vec![REF.id], Vec::new(), Body::Inline("ops".into()));
    Commit {
        kind: Kind::Change,
        branch: None,
        unix_millis: 1,
        nonce: 1,
        parents,
        origin: None,
        files,
        body,
    }
}

fn steps() -> Vec<Step> {
    let [owner, other, guest] = [0, 1, 2].map(|number| SECRET.member(&user(number).public()));
    let list = DeviceList { kept: vec![user(3).public()], removed: vec![KEY.public()] };
    let devices = SignedDevices::new(&user(0), list, [&SECRET]);
    let envelopes = vec![KeyEnvelope { to: owner, sealed: "sealed".into() }];
    let wraps = vec![KeyWrap { id: [1; 16], sealed: "sealed".into() }];
    let grant = RoleGrant { member: guest, role: Role::Writer, invitation: None };
    let acts = [
        (Act::Grant(grant), Some(Names::User(user(2).public()))),
        (Act::Devices(devices.voucher(&user(0).public(), &SECRET)), Some(Names::Devices(devices))),
        (Act::Key(KeyShare { id: key().id(), envelopes, wraps }), None),
        (Act::Restrict(Restriction { member: other, role: None }), None),
        (Act::Sharing(false), None),
        (Act::Broker(BrokerChoice { key: owner, usage: BrokerUse::Retire }), None),
        (Act::Share(FileShare { link: REF.id, expiry: Timestamp(9) }), None),
        (Act::Withdraw(REF.id), None),
        (Act::Compact(vec![REF.id]), None),
        (Act::Note, None),
        (Act::Delete, None),
    ];
    let step = |(at, (act, names))| {
        let parents = vec![at / 2].into();
        Step { user: 0, role: Role::Owner, basis: 0, parents, act, names, note: Some(note()) }
    };
    (0u8..).zip(acts).map(step).collect()
}

fn note() -> NoteContent {
    let subject = Subject::Branch(BranchNote { branch: REF.id, change: BranchChange::Remove });
    NoteContent { subject, heads: vec![REF.id] }
}

pub(crate) fn add_seeds(seeds: &mut Seeds) {
    let (file, signer) = (Attachment { root: REF, expiry: Some(Timestamp(9)) }, signer(&KEY));
    let large = Commit { files: vec![file], body: Body::Object(file), ..commit() };
    seeds.add("run", [vec![commit(), commit()], vec![large.clone()]]);
    seeds.add("Group", [steps()]);
    seeds.add("NoteContent", [note()]);
    let retained = Retained {
        branch: REF.id,
        id: REF.id,
        mark: [1; 8],
        is_summary: false,
        author: KEY.public(),
        unix_millis: 1,
        expiry: None,
        attachments: vec![file],
        ops: "ops".into(),
    };
    let heads = vec![Head { branch: REF.id, id: REF.id }];
    seeds.add("Part", [Part { retained: vec![retained], covered: vec![[1; 8]], heads }]);

    let event = seal_run(vec![large], vec![[1; 8]], &key(), &signer.public(), &signer);
    let founding = SECRET.found(Vec::new(), true);
    seeds.add("Event", [event.clone(), founding.clone()]);
    let devices =
        SignedDevices::new(&KEY, DeviceList { kept: vec![KEY.public()], removed: Vec::new() }, []);
    let voucher = Some(devices.voucher(&KEY.public(), &SECRET));
    let pass = Pass::new(&REF.id, signer.public(), &signer, voucher, KEY.public());
    let ops = [
        OverlayOp::Enter(Enter { pass: pass.clone(), broker_pass: pass }),
        OverlayOp::Decide(Decide { decisions: vec![founding] }),
        OverlayOp::Publish(Publish { event, known_decisions: 1, lacks_files: false }),
        OverlayOp::Freeze(OverlayJoin { secret: REF.key, repo: None, peers: Vec::new() }),
        OverlayOp::Siblings(Empty {}),
        OverlayOp::Survey(Empty {}),
        OverlayOp::Inherit(IdOnly { id: REF.id }),
    ];
    seeds.add("BrokerMessage", ops.map(|op| BrokerMessage::overlay_request(REF.id, 1, op)));
}
