//! Branch heads and branch sync.

use std::collections::BTreeSet;

use lofleet_tests::{Session, samples};
use lofleet_wire::*;

use super::{Scene, code};

/// 0 <- 1 <- 2 <- 4 <- 5, 1 <- 3 <- 4, and 3 <- 6.
pub(super) fn graph() -> Vec<Raw<Block>> {
    let mut commits = Vec::<Raw<Block>>::new();
    for deps in [&[][..], &[0], &[1], &[1], &[2, 3], &[4], &[3]] {
        commits.push(samples::commit(&deps.iter().map(|&n| commits[n].id()).collect::<Vec<_>>()));
    }
    commits
}

/// A commit whose dependencies are in an object, and that object.
fn commit_with_list(ids: Vec<Digest>) -> [Raw<Block>; 2] {
    let (key, content) = (samples::secret(), ObjectContent::DepList(DepList { ids }).to_bytes());
    let mut sealed = BlockPlain::Chunk(content).to_bytes().to_vec();
    apply_block_cipher(&key, &mut sealed);
    let list = Raw::from(Block { ciphertext: sealed.into(), ..samples::block(0) });
    let deps = ObjectDeps::ListObject(Ref { id: list.id(), key });
    [Block { deps, ..samples::block(50) }.into(), list]
}

async fn sync(
    session: &mut Session,
    commits: &[Raw<Block>],
    lists: [&[usize]; 3],
) -> BTreeSet<usize> {
    let [heads, mut known_heads, filter] =
        lists.map(|list| list.iter().map(|&n| commits[n].id()).collect::<Vec<_>>());
    known_heads.push(samples::digest());
    let known_commits = Bloom::new(&filter, 100, 1e-9);
    let blocks = session
        .blocks(OverlayOp::BranchSync(BranchSyncReq { heads, known_heads, known_commits }))
        .await
        .unwrap();
    let found: BTreeSet<_> =
        blocks.iter().map(|b| commits.iter().position(|c| c == b).unwrap()).collect();
    assert_eq!(found.len(), blocks.len());
    found
}

#[tokio::test]
async fn sync_gives_what_the_heads_reach_and_the_client_lacks() {
    let (scene, topic) = (Scene::new(), samples::keypair());
    let (mut writer, mut reader) = (scene.member(0).await, scene.old_member(1).await);
    for is_published in [false, true] {
        let mut commits = graph();
        let [merge, list] = commit_with_list(vec![commits[5].id(), commits[6].id()]);
        commits.push(merge);
        writer.put(&list).await.unwrap();
        for commit in &commits {
            match is_published {
                true => drop(
                    writer
                        .publish(&samples::event_with(&topic, commit.clone(), &[]))
                        .await
                        .unwrap(),
                ),
                false => writer.put(commit).await.unwrap(),
            }
        }
        assert_eq!(sync(&mut reader, &commits, [&[7], &[], &[]]).await, (0..8).collect());
        assert_eq!(sync(&mut reader, &commits, [&[5, 6], &[2], &[4]]).await, [3, 5, 6].into());
        assert_eq!(sync(&mut reader, &commits, [&[3], &[5], &[]]).await, [].into());
    }
    let unknown = BranchSyncReq {
        heads: vec![samples::digest()],
        known_heads: vec![],
        known_commits: Bloom::default(),
    };
    assert_eq!(code(reader.blocks(OverlayOp::BranchSync(unknown)).await), ResultCode::NOT_FOUND);
}

#[tokio::test]
async fn heads_are_right_in_any_order_of_arrival() {
    let (scene, topic, commits) = (Scene::new(), samples::keypair(), graph());
    let (mut writer, mut reader) = (scene.member(0).await, scene.old_member(1).await);
    let events: Vec<_> = commits.iter().map(|c| samples::event_v0(&topic, c.clone())).collect();
    assert_eq!(reader.heads(topic.public(), &[]).await, Ok(vec![]));
    // A long chain between the steps makes the broker save its place each time.
    let mut tip = samples::commit(&[]);
    for (arrivals, expected) in
        [(&[0, 5][..], &[0, 5][..]), (&[4, 1], &[1, 5]), (&[6, 2, 3], &[5, 6])]
    {
        writer
            .pipeline(arrivals.iter().map(|&n| OverlayOp::Event(events[n].clone())))
            .await
            .unwrap();
        let chain = (0..300).map(|_| {
            tip = samples::commit(&[tip.id()]);
            OverlayOp::Event(samples::event_v0(&topic, tip.clone()))
        });
        writer.pipeline(chain).await.unwrap();
        let heads = reader.heads(topic.public(), &[tip.id()]).await.unwrap();
        let found: BTreeSet<_> =
            heads.iter().map(|h| events.iter().position(|e| e == h).unwrap()).collect();
        assert_eq!(found, expected.iter().copied().collect());
    }

    let blocks = commit_with_list(vec![commits[5].id(), commits[6].id(), tip.id()]).into();
    let merge = EventV1 { topic: topic.public(), blocks, needs: vec![], sealed_key: [0; 72] };
    let merge = Raw::from(merge.sign(&topic));
    writer.publish(&merge).await.unwrap();
    writer.publish(&samples::event_with(&topic, commits[2].clone(), &[])).await.unwrap();
    assert_eq!(writer.heads(topic.public(), &[]).await, Ok(vec![merge]));
}
