//! Backups and restores.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lofleet_tests::{Broker, BrokerSetup, Shelf, User, samples, wait_until};
use lofleet_wire::*;
use serde_json::Value;
use tempfile::TempDir;

use super::{Scene, code, root};

/// The arguments for a place of the same kind as the broker's own.
fn archive(folder: &TempDir) -> Vec<String> {
    match Broker::setup().backend().shelf() {
        Shelf::Folder(_) => vec![folder.path().display().to_string()],
        Shelf::Bucket { endpoint, name } => {
            vec![format!("s3://{name}/nightly"), format!("--backup-s3-endpoint={endpoint}")]
        }
    }
}

fn with(first: &[&str], archive: &[String]) -> Vec<String> {
    first.iter().map(|&word| word.into()).chain(archive.iter().cloned()).collect()
}

/// The same address with empty storage, and nothing else but the recovery kit.
fn after_disaster(broker: Broker) -> BrokerSetup {
    let (kit, data) = (broker.admin(["recovery-kit"]).ok(), broker.data());
    broker.into_setup().secret(&kit).data_at(data.with_file_name("restored")).backend()
}

#[tokio::test]
async fn a_restored_broker_keeps_its_removals_and_finishes_a_compaction() {
    let (mut scene, folder) = (Scene::new(), TempDir::new().unwrap());
    let (mut repository, mut ada, seat) = scene.repository(Role::Writer).await;
    let event = repository.event(&[]);
    let part = repository.part(&[], std::slice::from_ref(&event));
    repository.publish(&mut ada, &event).await.unwrap();
    let stale = repository.clone();
    repository.remove(&seat);
    repository.decide(Act::Compact(vec![part.id()]));
    ada.decide(&repository.decisions).await.unwrap();
    let archive = archive(&folder);
    scene.broker.admin(with(&["backup"], &archive)).ok();
    let setup = after_disaster(scene.broker);
    setup.run_admin(with(&["restore"], &archive)).ok();
    scene.broker = setup.start();

    let mut eve = scene.broker.login(&seat.user).await;
    assert_eq!(code(repository.enter(&mut eve, &seat).await), ResultCode::REMOVED);
    let mut ada = repository.session(&scene.broker, &repository.founder).await;
    assert_eq!(code(stale.publish(&mut ada, &part).await), ResultCode::STALE);
    repository.publish(&mut ada, &part).await.unwrap();
    assert_eq!(ada.log(COMMITS, 0).await, Ok(vec![part.id()]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_taken_during_writes_and_compaction_restores_whole() {
    let (mut scene, topic, folder) =
        (Scene::collecting(), samples::keypair(), TempDir::new().unwrap());
    let (archive, written) = (archive(&folder), AtomicUsize::new(0));
    let (mut member, mut trees) = (scene.member(0).await, Vec::new());
    let collected = |action| {
        scene.broker.metric(&format!("lofleet_collected_packs_total{{action=\"{action}\""))
    };
    let back_up = || {
        wait_until("packs are being deleted", || collected("deleted") > 0.0);
        let (mut least, mut overlaps) = (0, 0);
        wait_until("backups have overlapped compaction", || {
            let compacted = collected("compacted");
            least = written.load(Relaxed);
            scene.broker.admin(with(&["backup", "--keep=2"], &archive)).ok();
            overlaps +=
                u32::from(collected("compacted") > compacted && written.load(Relaxed) > least);
            overlaps == 3
        });
        least
    };
    let least = std::thread::scope(|scope| {
        let backups = scope.spawn(back_up);
        let runtime = tokio::runtime::Handle::current();
        tokio::task::block_in_place(|| {
            runtime.block_on(async {
                while !backups.is_finished() {
                    let (tree, garbage) = (samples::tree(2, 5_000), samples::tree(3, 20_000));
                    member.put_all(&[&garbage[..], &tree].concat()).await.unwrap();
                    member
                        .publish(&samples::event_with(&topic, samples::commit(&[]), &[&tree[2]]))
                        .await
                        .unwrap();
                    member.delete(root(&garbage)).await.unwrap();
                    trees.push(tree);
                    written.fetch_add(1, Relaxed);
                }
            })
        });
        backups.join().unwrap()
    });

    let setup = after_disaster(scene.broker);
    setup.run_admin(with(&["restore", "--backup=1999"], &archive)).fails_with("there is no backup");
    setup.run_admin(with(&["restore"], &archive)).ok();
    setup.run_admin(with(&["restore"], &archive)).fails_with("choose an empty one");
    scene.broker = setup.start();
    let mut member = scene.member(1).await;
    let head = member.follow(topic.public(), Cursor::START).await.unwrap();
    assert!(head.position >= least as u64 && least > 0);
    assert_eq!(member.events_until(head).await.unwrap().len() as u64, head.position);
    for tree in &trees[..head.position as usize] {
        assert_eq!(&member.get_tree(root(tree)).await.unwrap(), tree);
    }
    scene.broker.admin(["scrub"]).ok();
}

#[test]
fn members_who_are_ahead_of_a_restored_broker_miss_nothing_and_refill_it() {
    let (broker, folder) = (Broker::setup().backend().start(), TempDir::new().unwrap());
    let (archive, [ada, bo, cy]) = (archive(&folder), [(); 3].map(|()| User::member_of(&broker)));
    let put = |user: &User, name: &str| {
        fs::write(user.path(name), name.repeat(50_000)).unwrap();
        assert!(user.run(["put", "notes", name]).ok().ends_with("on the broker"));
    };
    ada.run(["repo", "create", "notes"]).ok();
    for guest in [&bo, &cy] {
        guest.run(["repo", "join", &ada.run(["repo", "invite", "notes", &guest.key()]).ok()]).ok();
    }
    put(&ada, "before");
    let copied = || {
        let report = broker.admin(with(&["backup", "--json"], &archive)).ok();
        serde_json::from_str::<Value>(&report).unwrap()["copiedPacks"].as_u64().unwrap()
    };
    assert!(copied() > 0);
    assert_eq!(copied(), 0);
    put(&ada, "lost");

    let setup = after_disaster(broker);
    setup.run_admin(with(&["restore"], &archive)).ok();
    let _broker = setup.start();
    // The log grows past the cursor that Ada has.
    let later = ["later-1", "later-2", "later-3"];
    later.iter().for_each(|name| put(&bo, name));
    ada.run(["sync", "notes"]).ok();
    for user in [&ada, &cy] {
        for name in ["before", "lost"].into_iter().chain(later) {
            user.run(["get", "notes", name, "-o", "got"]).ok();
            assert_eq!(fs::read_to_string(user.path("got")).unwrap(), name.repeat(50_000));
        }
    }
}

#[tokio::test]
async fn a_damaged_or_foreign_backup_is_named_and_a_half_restored_store_does_not_serve() {
    let (mut scene, folder, block) = (Scene::new(), TempDir::new().unwrap(), samples::leaf(10));
    let (path, mut member) = (folder.path().to_str().unwrap(), scene.member(0).await);
    member.put(&block).await.unwrap();
    scene.broker.admin(["backup", path]).ok();
    member.delete(block.id()).await.unwrap();
    assert_eq!(code(member.get(block.id()).await), ResultCode::NOT_FOUND);
    Broker::start().admin(["backup", path]).fails_with("another secret");
    let other = Broker::start();
    scene.broker.admin(["backup", other.data().to_str().unwrap()]).fails_with("is in use");

    let part =
        fs::read_dir(folder.path().join("metadata")).unwrap().next().unwrap().unwrap().path();
    let (sound, setup) = (fs::read(&part).unwrap(), after_disaster(scene.broker));
    fs::write(&part, &sound[1..]).unwrap();
    setup.run_admin(["restore", path]).fails_with("missing or damaged");
    let refusal = setup.replica().data_at(setup.data()).try_start().err().unwrap();
    assert!(refusal.contains("did not finish"), "{refusal}");
    fs::write(&part, sound).unwrap();
    setup.run_admin(["restore", path]).ok();
    scene.broker = setup.start();
    assert_eq!(scene.member(0).await.get(block.id()).await.unwrap(), block);
}

#[test]
fn pruning_drops_this_stores_old_backups_and_not_those_of_another_with_its_secret() {
    let first = Broker::setup().member(samples::keypair().public()).start();
    let folder = TempDir::new().unwrap();
    let path = folder.path().to_str().unwrap();
    let count = |name| fs::read_dir(folder.path().join(name)).unwrap().count();
    first.admin(["backup", path]).ok();
    let parts = count("metadata");
    let empty_twin = first.setup.replica().start();
    empty_twin.admin(["backup", path, "--keep=1"]).ok();
    let all_parts = count("metadata");
    empty_twin.admin(["backup", path, "--keep=1"]).ok();
    assert_eq!((count("manifests"), count("metadata")), (2, all_parts));
    assert!(all_parts > parts);
}
