//! What the dishonest member sends, made from the keys in their own replica.

use std::time::UNIX_EPOCH;

use lofleet_client::Repository;
use lofleet_client::simulation::{self, Bundle};
use lofleet_repo::{
    Admission, Charter, CommitDraft, Delegation, Fork, ObjectBuilder, Role, Seat, Signer,
};
use lofleet_wire::*;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

/// Starts the `ops` of the transactions that no replica may apply.
pub(super) const INVALID: &str = "invalid";

fn transaction(ops: String) -> CommitBody {
    CommitBody::Transaction(Transaction { ops: ops.into() })
}

/// Each commit follows any one that the member knows, in any epoch, and so is backdated.
pub(super) async fn act(replica: &Repository, victim: PubKey, rng: &mut StdRng) -> Bundle {
    let secrets = simulation::secrets(replica).await.unwrap();
    let usable = Vec::from_iter(
        secrets.topics.iter().filter(|it| it.signer.is_some() && !it.commits.is_empty()),
    );
    let (topic, me) = (usable.choose(rng).unwrap(), &secrets.signer);
    let (keys, topic_key, parent) =
        (&topic.keys, topic.signer.as_ref().unwrap(), *topic.commits.choose(rng).unwrap());
    let draft = |body| CommitDraft { deps: vec![parent], ..CommitDraft::new(body, UNIX_EPOCH) };
    let invalid = |why: &str| draft(transaction(format!("{INVALID}: {why}")));
    let seat = Seat { role: Role::Owner, rank: 0, floor: 0 };
    let members = vec![Admission::to_root(me.user(), &seat, true, Vec::new())];
    let charter = Charter {
        key: victim,
        steward: victim,
        author: me.user(),
        generation: me.generation(),
        parents: vec![keys.definition.id],
        seats: [(me.user(), Seat { rank: 99, ..seat })].into(),
        removed: vec![victim],
        compactions: 0,
    };
    let posing = Delegation { user: victim, ..Delegation::new(&me.key, me.key.public(), 0) };
    let nowhere = Ref { id: Digest(rng.random()), key: SymKey(rng.random()) };
    let drafts = [
        // Two valid commits with one sequence number.
        (me.clone(), draft(transaction(format!("twin {}", rng.random::<u32>())))),
        (me.clone(), draft(transaction(format!("twin {}", rng.random::<u32>())))),
        (me.clone(), CommitDraft { acks: vec![nowhere], ..invalid("a missing ancestor") }),
        (me.clone(), CommitDraft { deps: Vec::new(), ..invalid("no ancestor") }),
        (Keypair::generate(rng).into(), invalid("a stranger")),
        (Signer { key: me.key.clone(), delegation: Some(posing) }, invalid("a forged delegation")),
        (
            me.clone(),
            draft(CommitBody::AddMembers(AddMembers { members, quorum: None, ack_delay: None })),
        ),
        (me.clone(), draft(Fork { charter, check: nowhere.id, envelopes: Vec::new() }.to_body())),
    ];
    let mut events =
        Vec::from_iter(drafts.map(|(by, it)| it.seal(keys, &by, topic_key, rng).unwrap().event));

    let honest = invalid("a forged author").seal(keys, me, topic_key, rng).unwrap().opened;
    let content = CommitContent { author: victim, ..honest.commit.content };
    let commit = ObjectContent::Commit(Commit { sig: me.key.sign(&content.to_bytes()), content });
    let object = ObjectBuilder::build(keys.convergence_key(), &commit, &[parent.id]);
    let blocks = object.blocks.into_iter().chain(honest.body_block).collect();
    events.push(keys.seal_event(&object.root, blocks, Vec::new(), topic_key, rng));
    Bundle { events, blocks: Vec::new() }
}
