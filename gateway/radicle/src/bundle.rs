//! Makes and reads bundles: Git's version 2 format, around a thin pack.
//!
//! Only `rad/sigrefs` and the identity are listed, since the rest follows from those, and each line
//! takes a quarter of a second by radio.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_api::gateway::radicle::NodeId;

use crate::Failure;
use crate::storage::{Oid, Repo, Tips, refs};
use crate::wire::{Short, Want, short};

const HEADING: &[u8] = b"# v2 git bundle\n";
/// For a namespace that is not wanted, since no commit has this id.
pub(crate) const UNWANTED: Short = [0; 8];

/// `None` if nothing is wanted. The bundle is cut off if the pack has reached Git's output limit.
pub(crate) async fn make(
    repo: &Repo,
    tips: &Tips,
    delegates: &[NodeId],
    want: &Want,
) -> Result<Option<Vec<u8>>, Failure> {
    let theirs = Vec::from_iter(want.namespaces.values().flatten().copied());
    let found =
        repo.find(theirs.iter().map(|it| format!("{}^{{commit}}", hex::encode(it)))).await?;
    let known = theirs.into_iter().zip(found).filter_map(|(start, oid)| Some((start, oid?)));
    let known = BTreeMap::from_iter(known);
    let namespaces = select(tips, delegates, want, &known);
    if namespaces.is_empty() {
        return Ok(None);
    }
    let mut wanted = with_their_refs(repo, namespaces.values().copied().collect()).await?;
    wanted.extend(tips.identity);
    // What a forced push has dropped may be gone.
    let had = with_their_refs(repo, known.into_values().collect()).await?;
    let had = repo.find(had.iter().map(Oid::to_string)).await?;
    let pack = repo.pack(&wanted, &Vec::from_iter(had.into_iter().flatten())).await?;
    let listed = Tips { identity: tips.identity, namespaces };
    Ok(Some([HEADING, &listed.to_lines(), b"\n", &pack].concat()))
}

/// A commit of theirs that is not `known` here is later than ours.
fn select(
    tips: &Tips,
    delegates: &[NodeId],
    want: &Want,
    known: &BTreeMap<Short, Oid>,
) -> BTreeMap<NodeId, Oid> {
    let mut namespaces = tips.namespaces.clone();
    namespaces.retain(|node, tip| match want.namespaces.get(&short(&node.0)) {
        Some(Some(theirs)) => known.get(theirs).is_some_and(|theirs| theirs != tip),
        Some(None) => true,
        None => want.others || delegates.contains(node),
    });
    namespaces
}

async fn with_their_refs(repo: &Repo, tips: Vec<Oid>) -> Result<Vec<Oid>, Failure> {
    let lists = repo.signed_lists(tips.iter().copied()).await?;
    let listed = lists.iter().flat_map(|list| refs(list)).map(|it| it.0);
    Ok(BTreeSet::from_iter(listed.chain(tips)).into_iter().collect())
}

/// What it lists, and its pack.
pub(crate) fn open(bundle: &[u8]) -> Option<(Tips, &[u8])> {
    let rest = bundle.strip_prefix(HEADING)?;
    let end = rest.windows(2).position(|pair| pair == b"\n\n")?;
    Some((Tips::parse(&rest[..end]), &rest[end + 2..]))
}

#[cfg(test)]
mod tests {
    use lofleet_api::gateway::radicle::RepoId;

    use super::*;
    use crate::storage::SIGREFS;

    fn tips() -> Tips {
        let namespaces = (1..=7).map(|it| (NodeId([it; 32]), Oid([it; 20]))).collect();
        Tips { identity: Some(Oid([9; 20])), namespaces }
    }

    #[test]
    fn a_namespace_goes_if_it_is_wanted_and_the_other_is_behind() {
        let (same, earlier, later) = ([1; 8], [20; 8], [30; 8]);
        let known = BTreeMap::from([(same, Oid([1; 20])), (earlier, Oid([20; 20]))]);
        let theirs = [Some(same), Some(earlier), Some(later), Some(UNWANTED), None];
        let namespaces = BTreeMap::from_iter((1..).map(|it| [it; 8]).zip(theirs));
        let selected = [false, true].map(|others| {
            let (repo, namespaces) = (RepoId([0; 20]), namespaces.clone());
            let want = Want { repo, namespaces, others, most_bytes: 0, resume: None };
            let selected = select(&tips(), &[NodeId([6; 32])], &want, &known);
            Vec::from_iter(selected.keys().map(|node| node.0[0]))
        });
        assert_eq!(selected, [vec![2, 5, 6], vec![2, 5, 6, 7]]);
    }

    #[test]
    fn a_bundle_can_name_no_ref_but_the_identity_and_signed_refs() {
        let others =
            format!("{0} refs/heads/main\n{0} refs/namespaces/../{SIGREFS}\n", Oid([1; 20]));
        let bundle = [HEADING, &tips().to_lines(), others.as_bytes(), b"\nPACK\n\n"].concat();
        assert_eq!(open(&bundle), Some((tips(), &b"PACK\n\n"[..])));
        assert!((0..bundle.len() - 7).all(|length| open(&bundle[..length]).is_none()));
    }
}
