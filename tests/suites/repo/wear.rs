//! Age and size do not wear a repository out.

use lofleet_client::Role;
use lofleet_tests::{User, Worn, samples};

use crate::notes::{get, put, tree};

async fn stays_whole_after(rounds: usize) {
    let mut worn = Worn::new().await;
    worn.wear(rounds).await;
    let (guest, link) = worn.invited().await;
    worn.join(&guest, &link).await;
    put(&guest, "new", "written");
    worn.owner.run(["repo", "revoke", "notes", &guest.key()]).ok();
    guest.run(["sync", "notes"]).fails_with("revoked you");
    assert_eq!(get(&worn.owner, "new"), b"written");
}

#[tokio::test]
async fn a_newcomer_joins_and_is_revoked_after_30_revocations_and_compactions() {
    stays_whole_after(30).await;
}

#[tokio::test]
#[ignore = "slow"]
async fn a_newcomer_joins_and_is_revoked_after_2000_revocations_and_compactions() {
    stays_whole_after(2000).await;
}

#[tokio::test]
async fn the_last_of_1024_members_has_a_home_under_10_mb() {
    let mut worn = Worn::new().await;
    for number in 2..1024 {
        worn.repository.invite(samples::keypair().public(), Role::Writer).await.unwrap();
        if number % 16 == 0 {
            worn.repository.sync().await.unwrap();
        }
    }
    worn.wear(1).await;
    let (guest, link) = worn.invited().await;
    assert_eq!(worn.join(&guest, &link).await.members().await.unwrap().len(), 1024);
    let bytes: usize = tree(&guest.home()).into_values().flatten().map(|it| it.len()).sum();
    println!("the home has {bytes} bytes");
    assert!(bytes < 10_000_000);
    worn.owner.run(["repo", "invite", "notes", &User::new().key()]).fails_with("1024 members");
}
