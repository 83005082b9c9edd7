//! Appends events to their topics' logs.
//!
//! Positions are assigned under the overlay's lock, so a log has no gaps and commits in order. An
//! event that is there already keeps its place.

use std::collections::{BTreeMap, HashMap, HashSet};

use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{Bytes, Cursor, Digest, Event};

use super::{Appended, Outcome, Publish, Published};
use crate::clock::expiry;
use crate::governance::Fences;
use crate::ledger::Ledger;
use crate::lookups::{self, select_events};
use crate::radio::demand;
use crate::sql::{Connection, query, values};
use crate::store::Inner;
use crate::trees::{self, hold};
use crate::{Failure, PEERS, WriteError, compaction, wants};

pub(super) async fn append(
    store: &Inner,
    transaction: &mut Connection,
    ledger: &mut Ledger,
    fences: &Fences,
    events: &[Publish],
) -> Result<(Vec<Outcome<Published>>, Vec<Appended>), Failure> {
    let (now, limits) = (store.clock.now(), store.limits());
    let has_room = events.is_empty() || store.disks.have_room_for(0);
    let mut logs = heads(transaction, events).await?;
    let mut known = duplicates(transaction, events).await?;
    let replaced = replaced(transaction, events).await?;
    let mut walked = HashMap::new();
    let mut rows = Vec::with_capacity(events.len());
    let mut entries = Vec::with_capacity(events.len());
    let mut outcomes = Vec::with_capacity(events.len());
    for publish @ Publish { author, topic, hash, lookup, event, .. } in events {
        let expiry = expiry(event.first_block().and_then(|block| block.expiry));
        let place = known.get(&(topic.id, *hash));
        let allowed = match place {
            Some(_) => Ok(()),
            None if author.origin.is_some() && replaced.contains(lookup) => {
                Err(WriteError::Replaced)
            }
            None => fences.of(author.overlay).check(publish),
        };
        if let Err(refusal) = allowed {
            outcomes.push(Err(refusal));
            continue;
        }
        let walked = walked.entry(author.account).or_default();
        let tree = match needed_tree(transaction, publish, now, walked).await {
            Err(WriteError::Failed(failure)) => return Err(failure),
            tree => tree,
        };
        let tree = tree.and_then(|tree| match place {
            Some(_) => Ok(tree),
            None if !has_room => Err(Failure::Full.into()),
            None => ledger.charge(author, event.bytes().len() as u64, &limits).map(|()| tree),
        });
        let (cursor, tree) = match (place, tree) {
            // Whoever brought it first has seen to what it needs.
            (Some(&cursor), _) if author.origin.is_some() => (cursor, Needed::default()),
            (Some(&cursor), tree) => (cursor, tree.unwrap_or_default()),
            (None, Err(refusal)) => {
                outcomes.push(Err(refusal));
                continue;
            }
            (None, Ok(tree)) => {
                let log = logs.get_mut(&topic.id).expect("every topic has a head");
                log.after = log.after.after(hash);
                log.events.push(event.bytes().clone());
                let (Cursor { position, hash: chain }, payer) = (log.after, author.account);
                rows.push(values![
                    topic.id,
                    position,
                    chain,
                    *lookup,
                    expiry,
                    payer,
                    event.bytes()
                ]);
                entries.push((*lookup, topic.id, position));
                known.insert((topic.id, *hash), log.after);
                (log.after, tree)
            }
        };
        take_over(transaction, publish, cursor, tree, now).await?;
        outcomes.push(Ok(cursor));
    }
    transaction.run(query!("INSERT INTO events {rows}").rows(rows)).await?;
    lookups::add(store, transaction, entries).await?;
    let appended: Vec<_> = logs.into_values().filter(|log| !log.events.is_empty()).collect();
    save_heads(transaction, &appended).await?;
    Ok((wake_compactions(transaction, events, outcomes).await?, appended))
}

pub(crate) async fn save_heads(
    transaction: &mut Connection,
    appended: &[Appended],
) -> Result<(), Failure> {
    let heads = appended.iter().map(|Appended { topic, after, .. }| {
        values![topic.id, topic.overlay.id, topic.key, after.position, after.hash]
    });
    let upsert = "INSERT INTO topics {rows} \
                  ON CONFLICT (id) DO UPDATE SET position = excluded.position, chain = excluded.chain";
    transaction.run(query!(upsert).rows(heads)).await
}

/// The lookup numbers of those of the peers' events that a compaction has replaced.
async fn replaced(
    transaction: &mut Connection,
    events: &[Publish],
) -> Result<HashSet<i64>, Failure> {
    let mut relayed = BTreeMap::<_, Vec<_>>::new();
    for it in events.iter().filter(|it| it.author.origin.is_some() && it.topic.is_reserved()) {
        relayed.entry(it.topic.overlay.id).or_default().push(it.lookup);
    }
    let mut found = HashSet::new();
    for (overlay, lookups) in relayed {
        found.extend(
            transaction.all::<i64>(query!(compaction::REPLACED, overlay).list(lookups)).await?,
        );
    }
    Ok(found)
}

async fn wake_compactions(
    transaction: &mut Connection,
    events: &[Publish],
    outcomes: Vec<Outcome<Cursor>>,
) -> Result<Vec<Outcome<Published>>, Failure> {
    let stored = events
        .iter()
        .zip(&outcomes)
        .filter(|(it, outcome)| it.topic.is_reserved() && outcome.is_ok());
    let woken = compaction::wake(transaction, stored.map(|(it, _)| it.lookup).collect()).await?;
    let published = |(publish, outcome): (&Publish, Outcome<Cursor>)| {
        outcome.map(|cursor| Published { cursor, was_awaited: woken.contains(&publish.lookup) })
    };
    Ok(events.iter().zip(outcomes).map(published).collect())
}

async fn heads(
    transaction: &mut Connection,
    events: &[Publish],
) -> Result<BTreeMap<i64, Appended>, Failure> {
    let mut logs = BTreeMap::new();
    for &Publish { topic, .. } in events {
        let (before, after) = (Cursor::START, Cursor::START);
        logs.entry(topic.id).or_insert(Appended { topic, before, after, events: Vec::new() });
    }
    let select = query!(crate::log::HEADS).list(logs.keys().copied());
    for (id, position, hash) in transaction.all::<(i64, _, _)>(select).await? {
        logs.entry(id).and_modify(|log| {
            log.before = Cursor { position, hash };
            log.after = log.before;
        });
    }
    Ok(logs)
}

/// The place of each of `events` that is in its log already, by topic and hash.
async fn duplicates(
    transaction: &mut Connection,
    events: &[Publish],
) -> Result<HashMap<(i64, Digest), Cursor>, Failure> {
    let select = query!(select_events!("e.topic, e.position, chain, body", "l.lookup IN {list}"));
    let rows = transaction.all(select.list(events.iter().map(|event| event.lookup))).await?;
    let entry = |(topic, position, hash, body): (i64, u64, [u8; 32], Bytes)| {
        ((topic, Digest::of(&body)), Cursor { position, hash })
    };
    Ok(rows.into_iter().map(entry).collect())
}

/// The stored blocks that an event needs.
#[derive(Default)]
struct Needed {
    roots: Vec<Digest>,
    blocks: Vec<Digest>,
    /// Whether they have yet to be fetched.
    are_wanted: bool,
}

async fn needed_tree(
    transaction: &mut Connection,
    Publish { author, event, topic, sender, .. }: &Publish,
    now: i64,
    walked: &mut usize,
) -> Outcome<Needed> {
    if expiry(event.first_block().and_then(|block| block.expiry)) <= now {
        return Err(WriteError::Expired);
    }
    let unexpired = event.needs().iter().filter(|need| expiry(need.expiry) > now);
    let mut roots: Vec<_> = unexpired.map(|need| need.id).collect();
    // Version 0 sends each block as an event of its own, in no set order.
    if let Event::V1(signed) = &**event {
        let blocks = &signed.content.blocks;
        roots.extend(blocks.iter().flat_map(|block| &block.children));
        if !roots.is_empty() {
            let inline: HashSet<_> = blocks.iter().map(|block| block.id()).collect();
            roots.retain(|id| !inline.contains(id));
        }
    }
    if author.origin.is_some() {
        return Ok(Needed { roots, blocks: Vec::new(), are_wanted: true });
    }
    // Everyone's writes wait for this transaction, so one account's share of it is bounded.
    if *walked >= MAX_TREE_BLOCKS && !roots.is_empty() {
        return Err(WriteError::Busy);
    }
    let tree = trees::walk(transaction, topic.overlay.id, &roots, Some(now)).await?;
    *walked += tree.blocks.len();
    match tree.missing {
        Some(_) if sender.lacks_files => {
            Ok(Needed { roots, blocks: tree.blocks, are_wanted: true })
        }
        _ if tree.cut_short && sender.lacks_files => Ok(Needed { roots, ..Needed::default() }),
        _ if tree.cut_short => Err(WriteError::TreeTooLarge),
        Some(id) => Err(WriteError::BlockMissing(id)),
        None => Ok(Needed { roots, blocks: tree.blocks, are_wanted: false }),
    }
}

/// Moves the publisher's holds on the trees to the topic.
async fn take_over(
    transaction: &mut Connection,
    Publish { author, topic, event, .. }: &Publish,
    place: Cursor,
    Needed { mut roots, blocks, are_wanted }: Needed,
    now: i64,
) -> Result<(), Failure> {
    roots.sort_unstable();
    roots.dedup();
    if are_wanted {
        let origin = author.origin.unwrap_or(PEERS);
        let listed: HashMap<_, _> = event.needs().iter().map(|it| (it.id, it)).collect();
        let want = |&id: &Digest| {
            let need = listed.get(&id);
            let expiry = expiry(need.and_then(|need| need.expiry));
            // What is not listed is part of the commit itself.
            let demand =
                if need.is_none_or(|it| it.is_body) { demand::BODY } else { demand::IF_SMALL };
            let (overlay, none) = (topic.overlay.id, 0_i64);
            values![overlay, id, topic.key, origin, expiry, none, none, demand, none, none, none]
        };
        transaction.run(query!(wants::INSERT).rows(roots.iter().map(want))).await?;
    }
    let (kind, holder) = match topic.is_reserved() {
        true => (hold::EVENT, place.position as i64),
        false => (hold::TOPIC, topic.id),
    };
    // Whoever first published a file goes on paying for it, or a compaction would charge its owner for all.
    let mut payers = HashMap::new();
    if kind == hold::EVENT {
        let select = "SELECT block, min(account) FROM holds \
                      WHERE overlay = $1 AND block IN {list} AND kind = $2 GROUP BY block";
        let select = query!(select, topic.overlay.id, kind).list(roots.iter().copied());
        payers.extend(transaction.all::<(Digest, i64)>(select).await?);
    }
    let hold = |id| {
        let account = payers.get(&id).copied().unwrap_or(author.account);
        values![topic.overlay.id, id, kind, holder, account, now]
    };
    transaction.run(query!(hold::RENEW).rows(roots.into_iter().map(hold))).await?;
    hold::release(transaction, author, hold::PUT, &blocks).await
}
