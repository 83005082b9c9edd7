//! Makes again an edit that version 0.1.0 stranded.
//!
//! Its revocations and compactions took away changes that a later edit had built on. Only that edit's
//! own device still has them, as its [`Past`]. It works out the difference that the edit made, and
//! makes the same difference to the document as it is.

use std::collections::HashSet;

use automerge::transaction::{Transactable, Transaction};
use automerge::{
    AutoCommit, AutomergeError, ChangeHash, ObjId, ObjType, ROOT, ReadDoc, ScalarValue, Value,
};
use lofleet_wire::PubKey;

use super::edit::{Edit, Stored};
use super::node::Node;
use super::state::State;

type Done = Result<(), AutomergeError>;

/// Every edit that a replica ever had of a document, superseded or not.
pub(super) struct Past {
    state: State,
    /// The edits that this device may make again.
    own: HashSet<ChangeHash>,
}

impl Past {
    pub(super) fn new(user: PubKey, name: &str, changes: impl Iterator<Item = Stored>) -> Self {
        let (mut edits, mut own) = (Vec::new(), HashSet::new());
        for stored in changes {
            for edit in stored.edits(name) {
                // Made again, an edit that expires would be there for good.
                own.extend(edit.hash().filter(|_| stored.is_local && !stored.expires));
                edits.push(Edit { supersedes: None, ..edit });
            }
        }
        Self { state: State::build(user, &edits), own }
    }

    /// The content just before and after an edit, if this device made it and has all that it built on.
    /// The third is the content once the `reworked` edits are merged in too.
    pub(super) fn around(&self, hash: &ChangeHash, reworked: &[ChangeHash]) -> Option<[Node; 3]> {
        let State { doc, history, .. } = &self.state;
        let edit = history.local(self.own.get(hash)?)?;
        let deps = doc.get_change_meta_by_hash(&edit)?.deps;
        let merged = reworked.iter().filter_map(|hash| history.local(hash)).chain([edit]);
        let at = |heads: &[ChangeHash]| Node::root(doc, Some(heads));
        Some([at(&deps)?, at(&[edit])?, at(&Vec::from_iter(merged))?])
    }
}

/// Does to the object `id` what turned `before` into `after`, and leaves the rest of it alone.
///
/// `later` is what other members' edits made of it, which may have been reworked first. A value that
/// one of those has replaced stays replaced.
pub(super) fn apply(
    edit: &mut Transaction,
    id: &ObjId,
    before: &Node,
    after: &Node,
    later: Option<&Node>,
) -> Done {
    match (before, after) {
        (Node::Map(before), Node::Map(after)) => {
            let keys = before.keys().filter(|key| !after.contains_key(*key)).chain(after.keys());
            for key in keys.filter(|key| before.get(*key) != after.get(*key)) {
                let later =
                    if let Some(Node::Map(later)) = later { Some(later.get(key)) } else { None };
                match after.get(key) {
                    node if later.is_some_and(|later| is_replaced(edit, id, key, node, later)) => {}
                    Some(node) => set(edit, id, key, before.get(key), node, later.flatten())?,
                    None => edit.delete(id, key)?,
                }
            }
            Ok(())
        }
        (Node::List(before), Node::List(after)) => splice(edit, id, before, after),
        (Node::Text(before), Node::Text(after)) => match edit.text(id)? {
            now if now.is_empty() && before.is_empty() => edit.splice_text(id, 0, 0, after),
            now => edit.update_text(id, merge_text(before, after, &now)?),
        },
        _ => Ok(()),
    }
}

fn is_replaced(
    edit: &Transaction,
    map: &ObjId,
    key: &str,
    own: Option<&Node>,
    later: Option<&Node>,
) -> bool {
    let merges = |node: &Node| {
        matches!(node, Node::Scalar(ScalarValue::Counter(_))) || node.kind().is_some()
    };
    let now =
        || edit.get(map, key).ok()?.and_then(|(value, id)| Node::read(edit, value, &id, None, 0));
    own != later
        && !(own.is_some_and(merges) && later.is_some_and(merges))
        && now().as_ref() == later
}

fn set(
    edit: &mut Transaction,
    map: &ObjId,
    key: &str,
    before: Option<&Node>,
    after: &Node,
    later: Option<&Node>,
) -> Done {
    let now = edit.get(map, key)?.map(|(value, id)| (value.to_owned(), id));
    let Node::Scalar(value) = after else {
        let before = before.filter(|before| before.kind() == after.kind());
        let id = match (now, after.kind()) {
            (Some((Value::Object(kind), id)), wanted)
                if before.is_some() && Some(kind) == wanted =>
            {
                id
            }
            (_, kind) => edit.put_object(map, key, kind.unwrap_or(ObjType::Map))?,
        };
        return apply(edit, &id, before.unwrap_or(&after.emptied()), after, later);
    };
    match (before, value) {
        (Some(Node::Scalar(ScalarValue::Counter(old))), ScalarValue::Counter(new))
            if now.is_some_and(|(value, _)| value.is_counter()) =>
        {
            edit.increment(map, key, i64::from(new).wrapping_sub(i64::from(old)))
        }
        _ => edit.put(map, key, value.clone()),
    }
}

/// Removes the items that went, and inserts those that came after the item that was before them.
fn splice(edit: &mut Transaction, list: &ObjId, before: &[Node], after: &[Node]) -> Done {
    let start = before.iter().zip(after).take_while(|(a, b)| a == b).count();
    let ends = before[start..].iter().rev().zip(after[start..].iter().rev());
    let end = ends.take_while(|(a, b)| a == b).count();
    let mut now = match Node::read(edit, Value::Object(ObjType::List), list, None, 0) {
        Some(Node::List(items)) => items,
        _ => Vec::new(),
    };
    let nearest = |now: &[Node], item: &Node, near: usize| {
        (0..now.len()).filter(|&index| now[index] == *item).min_by_key(|index| index.abs_diff(near))
    };
    for item in &before[start..before.len() - end] {
        if let Some(index) = nearest(&now, item, start) {
            now.remove(index);
            edit.delete(list, index)?;
        }
    }
    let anchor = (0..start).rev().find_map(|index| nearest(&now, &before[index], index));
    for (index, item) in
        (anchor.map_or(0, |index| index + 1)..).zip(&after[start..after.len() - end])
    {
        match item {
            Node::Scalar(value) => edit.insert(list, index, value.clone())?,
            _ => {
                let id = edit.insert_object(list, index, item.kind().unwrap_or(ObjType::Map))?;
                apply(edit, &id, &item.emptied(), item, None)?;
            }
        }
    }
    Ok(())
}

/// Lets Automerge merge two versions of a text, as if each had been typed over `before`.
fn merge_text(before: &str, one: &str, other: &str) -> Result<String, AutomergeError> {
    let mut left = AutoCommit::new();
    let text = left.put_object(ROOT, "text", ObjType::Text)?;
    left.splice_text(&text, 0, 0, before)?;
    let mut right = left.fork();
    left.update_text(&text, one)?;
    right.update_text(&text, other)?;
    left.merge(&mut right)?;
    left.text(&text)
}
