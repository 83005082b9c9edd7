//! The embedded store on a real file system that loses power or fills up.

use std::fs;

use lofleet_tests::{Broker, COLLECT_AT_ONCE, Disk, Session, samples, wait_until};
use lofleet_wire::*;
use rustix::process::Signal;

async fn join(broker: &Broker, user: &Keypair) -> Session {
    let mut session = broker.login(user).await;
    session.join(Digest([1; 32]), SymKey([2; 32])).await.unwrap();
    session
}

#[tokio::test]
async fn what_was_acknowledged_survives_a_power_cut() {
    let Some(mut disk) = Disk::new(96) else { return };
    let (user, topic) = (samples::keypair(), samples::keypair());
    let start =
        |disk: &Disk| Broker::setup().data_at(disk.path().join("data")).args(COLLECT_AT_ONCE);
    let mut broker = start(&disk).member(user.public()).start();
    let mut blocks = Vec::new();
    for cut in 0..8 {
        let mut session = join(&broker, &user).await;
        for _ in 0..=cut * 3 {
            let (tree, garbage) = (samples::tree(2, 3000), samples::leaf(20_000));
            session.put_all(&[&tree[..], std::slice::from_ref(&garbage)].concat()).await.unwrap();
            session.delete(garbage.id()).await.unwrap();
            blocks.extend(tree);
        }
        // The last write is of either kind, and has nothing after it to flush it.
        let head = session.publish(&samples::event(&topic)).await.unwrap();
        if cut % 2 == 1 {
            blocks.push(samples::leaf(100));
            session.put(blocks.last().unwrap()).await.unwrap();
        }
        session
            .start(OverlayOp::BlockPut(BlockPut { block: samples::leaf(900_000) }))
            .await
            .unwrap();
        broker.process.signal(Signal::KILL);
        broker.process.wait();
        fs::write(disk.path().join("unflushed"), "lost").unwrap();
        disk = disk.after_power_cut();
        assert_ne!(
            fs::read(disk.path().join("unflushed")).ok(),
            Some(b"lost".into()),
            "nothing was discarded"
        );

        broker = start(&disk).start();
        let mut session = join(&broker, &user).await;
        for block in &blocks {
            assert_eq!(&session.get(block.id()).await.unwrap(), block);
        }
        assert_eq!(session.follow(topic.public(), head).await, Ok(head));
        broker.admin(["scrub"]).ok();
    }
}

#[tokio::test]
async fn a_full_disk_refuses_writes_serves_reads_and_is_freed_by_deleting() {
    let Some(disk) = Disk::new(64) else { return };
    let user = samples::keypair();
    let setup = Broker::setup().data_at(disk.path().join("data")).args(COLLECT_AT_ONCE);
    let mut broker = setup.member(user.public()).start();
    let (mut session, mut blocks) = (join(&broker, &user).await, Vec::new());
    let refusal = loop {
        let block = samples::leaf(1_000_000);
        match session.put(&block).await {
            Ok(()) => blocks.push(block),
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(refusal.code, ResultCode::STORAGE_FULL);

    // Another program takes the reserve too.
    let hog = disk.path().join("hog");
    assert!(fs::write(&hog, vec![1; 64 << 20]).is_err());
    broker.restart();
    let mut session = join(&broker, &user).await;
    assert_eq!(
        session.publish(&samples::event(&user)).await.unwrap_err().code,
        ResultCode::STORAGE_FULL
    );
    assert_eq!(session.get(blocks[0].id()).await.unwrap(), blocks[0]);
    fs::remove_file(hog).unwrap();

    let full = broker.setup.shelf().bytes();
    for block in &blocks[..10] {
        session.delete(block.id()).await.unwrap();
    }
    wait_until("the packs are deleted", || broker.setup.shelf().bytes() <= full - 10_000_000);
    session.put(&samples::leaf(1_000_000)).await.unwrap();
    broker.admin(["scrub"]).ok();
}
