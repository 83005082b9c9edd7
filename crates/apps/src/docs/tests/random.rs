//! Three authors edit, compact and exchange at random. Plain Automerge is the oracle.

use automerge::marks::{ExpandMark, Mark};
use automerge::{ObjType, Prop};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;

const USERS: [PubKey; 3] = [ADA, BO, CY];
const SEEDS: u64 = 120;
const STEPS: usize = 60;

pub(super) struct World {
    rng: StdRng,
    replicas: Vec<(Vec<Stored>, State)>,
    pub(super) originals: Vec<Stored>,
    /// Each occurs in one value, key or text only.
    secrets: Vec<String>,
    max_bytes: usize,
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let replicas = USERS.map(|user| (Vec::new(), open(user, &[]))).into();
        let rng = StdRng::seed_from_u64(seed);
        let max_bytes = if seed.is_multiple_of(2) { edit::MAX_BYTES } else { 2000 };
        let mut world =
            Self { rng, replicas, originals: Vec::new(), secrets: Vec::new(), max_bytes };
        (0..USERS.len()).for_each(|who| world.reopen(who));
        world
    }

    pub(super) fn edit(&mut self, who: usize) {
        let Self { rng, replicas, originals, secrets, .. } = self;
        let (held, state) = &mut replicas[who];
        let made = state.make(None, |edit| {
            (0..rng.random_range(1..5)).try_for_each(|_| operate(edit, rng, secrets))
        });
        if let Some(made) = made.unwrap() {
            held.push(sent(USERS[who], &made.change));
            originals.extend(held.last().cloned());
        }
        if state.is_spoiled {
            self.reopen(who);
        }
    }

    /// With an actor from the seed, since actors decide conflicts.
    fn reopen(&mut self, who: usize) {
        let (held, state) = &mut self.replicas[who];
        state.rebuild(&edits(held));
        state.doc.set_actor([self.rng.random(), edit::tag(&USERS[who])].concat().into());
    }

    fn compact(&mut self, who: usize) {
        let (held, state) = &mut self.replicas[who];
        let (before, live) = (everything(&state.doc, &ROOT), self.secrets.iter());
        let (shown, lost) = (json(state), conflicts(state));
        let readable = format!("{before} {}", serde_json::json!(lost));
        let has_removed = lost.iter().any(|it| it.kind == crate::docs::ConflictKind::Removed);
        *held = compact_within(held, self.max_bytes);
        // A removed value that is a conflict is kept whole, with the values that lost inside it.
        for secret in live.filter(|secret| !readable.contains(*secret) && !has_removed) {
            assert!(!holds(held, secret), "{secret} is still there");
        }
        self.reopen(who);
        let after = &self.replicas[who].1;
        assert_eq!((json(after), conflicts(after)), (shown, lost));
        assert_eq!(everything(&self.replicas[who].1.doc, &ROOT), before);
    }

    fn receive(&mut self, who: usize, from: usize) {
        let mut news = self.replicas[from].0.clone();
        let (held, state) = &mut self.replicas[who];
        news.retain(|new| held.iter().all(|old| old.ops != new.ops));
        news.shuffle(&mut self.rng);
        held.extend(news.clone());
        if !news.iter().all(|change| state.extend(&change.edits(NAME))) {
            self.reopen(who);
        }
    }

    /// Plain Automerge's merge of the originals of the edits that `state` has.
    fn oracle(&self, state: &State) -> Automerge {
        let mut doc = Automerge::new();
        let all = self.originals.iter().map(change_of);
        doc.apply_changes(all.filter(|it| state.history.local(&it.hash()).is_some())).unwrap();
        doc
    }

    fn check(&self, state: &State) {
        assert!(state.history.waiting().is_empty());
        assert_eq!(everything(&state.doc, &ROOT), everything(&self.oracle(state), &ROOT));
    }
}

/// All that can be read, with the losing values of conflicts, marks and ids.
fn everything(doc: &Automerge, id: &ObjId) -> String {
    let kind = doc.object_type(id).unwrap();
    let (mut out, props): (_, Vec<Prop>) = match kind {
        ObjType::Map => (String::new(), doc.keys(id).map(Prop::from).collect()),
        ObjType::Text => return format!("{} {:?}", doc.text(id).unwrap(), doc.marks(id).unwrap()),
        _ => (String::new(), (0..doc.length(id)).map(Prop::from).collect()),
    };
    for prop in props {
        for (value, id) in doc.get_all(id, prop.clone()).unwrap() {
            let value = if value.is_object() { everything(doc, &id) } else { value.to_string() };
            out += &format!("{prop}: {id} = ({value}) ");
        }
    }
    out
}

fn operate(
    edit: &mut Transaction,
    rng: &mut StdRng,
    secrets: &mut Vec<String>,
) -> Result<(), AutomergeError> {
    let mut secret = || {
        secrets.push(format!("<secret {}>", secrets.len()));
        secrets[secrets.len() - 1].clone()
    };
    let mut id = ROOT;
    while rng.random_bool(0.7) {
        let inner = Vec::from_iter(edit.values(&id).filter(|it| it.0.is_object()).map(|it| it.1));
        id = inner.choose(rng).cloned().unwrap_or(id);
    }
    let (kind, length) = (edit.object_type(&id)?, edit.length(&id));
    let at = rng.random_range(0..=length);
    if kind == ObjType::Text {
        // Each of these characters is used once, so a deleted one can be looked for.
        let letter = char::from_u32(0x2_0000 + secrets.len() as u32).unwrap().to_string();
        let end = rng.random_range(at..=length.min(at + 2));
        if end > at && rng.random_bool(0.2) {
            return edit.mark(&id, Mark::new("bold".into(), true, at, end), ExpandMark::After);
        }
        secrets.push(letter.clone());
        return edit.splice_text(&id, at, (end - at) as isize, &format!("{letter}ab"));
    }
    let is_new = kind == ObjType::List && (at == length || rng.random());
    let prop = match (kind, edit.keys(&id).nth(at)) {
        (ObjType::List, _) => Prop::from(at),
        (_, Some(key)) if rng.random() => key.into(),
        _ if rng.random_bool(0.2) => secret().into(),
        _ => Prop::from(*["a", "b", "c", ""].choose(rng).unwrap()),
    };
    let old = edit.get(&id, prop.clone())?.filter(|_| !is_new).map(|it| it.0.is_counter());
    let value = match rng.random_range(0..10) {
        0..6 if old == Some(true) => return edit.increment(&id, prop, rng.random_range(1..100)),
        0..2 | 9 if old.is_some() => return edit.delete(&id, prop),
        0..4 => ScalarValue::from(secret()),
        4..6 => ScalarValue::counter(rng.random_range(0..100)),
        _ => {
            let kind = *[ObjType::Map, ObjType::List, ObjType::Text].choose(rng).unwrap();
            let made = match is_new {
                true => edit.insert_object(&id, at, kind),
                false => edit.put_object(&id, prop, kind),
            };
            return made.map(drop);
        }
    };
    if is_new { edit.insert(&id, at, value) } else { edit.put(&id, prop, value) }
}

#[test]
fn late_edits_merge_as_if_nobody_had_compacted() {
    let seeds = std::env::var("LOFLEET_DOC_SEEDS").map_or(SEEDS, |it| it.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut world = World::new(seed);
        for _ in 0..STEPS {
            let [who, from] = [(); 2].map(|()| world.rng.random_range(0..USERS.len()));
            match world.rng.random_range(0..10) {
                0..6 => world.edit(who),
                6..8 => world.receive(who, from),
                _ => world.compact(who),
            }
            world.check(&world.replicas[who].1);
        }
        let mut all = Vec::from_iter(world.replicas.iter().flat_map(|it| it.0.clone()));
        all.extend(world.originals.iter().filter(|_| world.rng.random_bool(0.2)).cloned());
        all.shuffle(&mut world.rng);
        let newcomer = open(CY, &all);
        assert_eq!(newcomer.history.admitted().len(), world.originals.len());
        world.check(&newcomer);
        let saved = Automerge::load(&newcomer.doc.save()).unwrap();
        assert_eq!(everything(&saved, &ROOT), everything(&newcomer.doc, &ROOT));
        world.replicas[0] = (all, newcomer);
        world.compact(0);
    }
}
