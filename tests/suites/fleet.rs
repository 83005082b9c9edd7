//! Suite `fleet`: replicas that share PostgreSQL and MinIO, and the way there from one folder.

use std::fs;

use lofleet_tests::{
    Broker, DATABASE_PASSWORD, ObjectStore, Postgres, Session, User, samples, sql, wait_until,
};
use lofleet_wire::*;

fn services() -> Option<(Postgres, ObjectStore)> {
    Postgres::start().zip(ObjectStore::minio())
}

#[tokio::test]
async fn replicas_that_start_together_serve_one_community() {
    let Some((postgres, minio)) = services() else { return };
    let (user, topic, overlay, secret) =
        (samples::keypair(), samples::keypair(), samples::digest(), samples::secret());
    let setup = Broker::setup().database(postgres.database()).s3(&minio, &minio.bucket());
    let setup = setup.member(user.public());
    let starts =
        [(); 3].map(|()| setup.replica()).map(|replica| std::thread::spawn(|| replica.start()));
    let replicas = starts.map(|start| start.join().unwrap());
    assert!(replicas.iter().all(|replica| !replica.data().exists()), "a replica keeps state");
    let join = async |replica: &Broker| {
        let mut session = replica.login(&user).await;
        session.join(overlay, secret).await.unwrap();
        session
    };
    let (mut readers, mut writers) = (Vec::new(), Vec::new());
    for replica in &replicas {
        let mut reader = join(replica).await;
        reader.follow(topic.public(), Cursor::START).await.unwrap();
        readers.push(reader);
        writers.push(join(replica).await);
    }

    // Each event goes to two replicas at once.
    let events: Vec<_> = (0..300).map(|_| samples::event(&topic)).collect();
    let share = |index| {
        events
            .iter()
            .enumerate()
            .filter(move |(n, _)| n % 3 != index)
            .map(|(_, e)| OverlayOp::Event(e.clone()))
    };
    let publishing =
        writers.iter_mut().enumerate().map(|(index, writer)| writer.pipeline(share(index)));
    futures::future::try_join_all(publishing).await.unwrap();
    let head = writers[0].follow(topic.public(), Cursor::START).await.unwrap();
    assert_eq!(head.position, 300);
    for reader in &mut readers {
        let seen = reader.events_until(head).await.unwrap();
        assert_eq!(seen.iter().fold(Cursor::START, |at, event| at.after(&Digest::of(event))), head);
    }

    let block = samples::leaf(100);
    writers[1].put(&block).await.unwrap();
    let url = format!(
        "http://127.0.0.1:{}/v0/overlays/{overlay}/blocks/{}",
        replicas[2].port(),
        block.id()
    );
    let http = lofleet_tests::http_client();
    let get = || http.get(&url).bearer_auth(&writers[1].token).send();
    assert_eq!(&get().await.unwrap().bytes().await.unwrap(), block.bytes());
    replicas[0].admin_client().remove_member(user.public()).await.unwrap();
    assert!(readers[2].pushed().await.unwrap_err().detail.contains("removed"));
    assert_eq!(get().await.unwrap().status(), 401);
    assert!(Session::login(&replicas[1].url(), &user).await.is_err());
}

#[test]
fn a_community_moves_to_postgresql_and_keeps_its_key_members_and_files() {
    let Some((postgres, minio)) = services() else { return };
    for is_in_bucket_already in [false, true] {
        let (database, bucket) = (postgres.database(), minio.bucket());
        let setup = if is_in_bucket_already {
            Broker::setup().s3(&minio, &bucket)
        } else {
            Broker::setup()
        };
        let broker = setup.start();
        let (ada, bo, invitation) =
            (User::member_of(&broker), User::new(), broker.admin(["invite", "bo"]).ok());
        let content = samples::bytes(3_000_000);
        fs::write(ada.path("file"), &content).unwrap();
        ada.run(["repo", "create", "notes"]).ok();
        ada.run(["put", "notes", "file"]).ok();
        let link = ada.run(["repo", "invite", "notes", &bo.key()]).ok();

        let endpoint = minio.endpoint();
        let all = [
            "move",
            "--to-database",
            &database,
            "--to-s3-bucket",
            &bucket,
            "--to-s3-endpoint",
            &endpoint,
        ];
        let args = &all[..if is_in_bucket_already { 3 } else { 7 }];
        broker.admin(args).fails_with("another broker is using");
        let setup = broker.into_setup();
        setup.run_admin(args).ok();
        setup
            .run_admin(["move", "--to-database", &postgres.database()])
            .fails_with("has been moved");
        let refusal = setup.replica().data_at(setup.data()).try_start().err().unwrap();
        assert!(refusal.contains("has been moved"), "{refusal}");

        if !is_in_bucket_already {
            let old_packs = setup.replica().data_at(setup.data()).database(database.clone());
            assert!(old_packs.try_start().err().unwrap().contains("does not hold the packs"));
        }
        let broker = setup.database(database).s3(&minio, &bucket).start();
        bo.run(["login", &invitation]).ok();
        bo.run(["repo", "join", &link]).ok();
        bo.run(["get", "notes", "file"]).ok();
        assert!(fs::read(bo.path("file")).unwrap() == content);
        assert!(!ada.run(["sync", "notes"]).stderr.contains("restored"));
        broker.admin(["scrub"]).ok();
    }
}

#[tokio::test]
async fn a_damaged_index_or_log_is_reported_and_deletes_nothing() {
    let Some(postgres) = Postgres::start() else { return };
    let (database, user, topic) = (postgres.database(), samples::keypair(), samples::keypair());
    let setup = Broker::setup().database(database.clone()).member(user.public());
    let broker = setup.args(lofleet_tests::COLLECT_AT_ONCE).start();
    let (mut session, garbage) = (broker.login(&user).await, samples::leaf(10));
    session.join(samples::digest(), samples::secret()).await.unwrap();
    session.put(&samples::leaf(10)).await.unwrap();
    session.publish(&samples::event(&topic)).await.unwrap();
    let packs = broker.setup.shelf().packs();
    sql(&database, "DELETE FROM blocks; UPDATE packs SET due = 0 WHERE state = 1").unwrap();
    sql(&database, "UPDATE events SET body = set_byte(body, 50, get_byte(body, 50) # 1)").unwrap();
    session.put(&garbage).await.unwrap();
    session.delete(garbage.id()).await.unwrap();
    wait_until("only the garbage has gone", || broker.setup.shelf().packs() == packs);
    broker.admin(["scrub"]).fails_with("1 logs");
    session.follow(topic.public(), Cursor::START).await.unwrap();
    assert!(session.pushed().await.unwrap_err().detail.contains("damaged"));
}

#[test]
fn a_database_that_cannot_be_used_is_named_and_its_password_is_not() {
    let Some(postgres) = Postgres::start() else { return };
    let newer = postgres.database();
    sql(&newer, "CREATE TABLE format (version BIGINT); INSERT INTO format VALUES (99)").unwrap();
    for (url, cause) in [
        (
            postgres.database().replace(DATABASE_PASSWORD, "wrong-test-password"),
            "password authentication failed",
        ),
        (format!("{}/absent", postgres.url()), "does not exist"),
        (
            format!("postgres://me:{DATABASE_PASSWORD}@127.0.0.1:{}/x", lofleet_tests::free_port()),
            "refused",
        ),
        (format!("postgres://me:{DATABASE_PASSWORD}#@127.0.0.1/x"), "percent-encoded"),
        (newer, "format 99"),
    ] {
        let refusal = Broker::setup().database(url).try_start().err().unwrap();
        assert!(refusal.contains(cause) && !refusal.contains(DATABASE_PASSWORD), "{refusal}");
    }
}
