//! A [`Worn`] repository: one with a long past of revocations and compactions, or with many members.

use lofleet_client::{Client, Repository, Role};

use crate::{Broker, User, samples};

pub struct Worn {
    pub broker: Broker,
    pub owner: User,
    pub repository: Repository,
    rounds: usize,
}

impl Worn {
    /// It is named `notes`.
    pub async fn new() -> Self {
        let broker = Broker::start();
        let owner = User::member_of(&broker);
        let client = Client::open(owner.home()).await.unwrap();
        let repository = client.create_repository("notes").await.unwrap();
        Self { broker, owner, repository, rounds: 0 }
    }

    /// Each round invites someone, writes, revokes them and compacts, and the broker hears of each step.
    pub async fn wear(&mut self, rounds: usize) {
        let it = &self.repository;
        for _ in 0..rounds {
            let guest = samples::keypair().public();
            self.rounds += 1;
            it.invite(guest, Role::Writer).await.unwrap();
            it.main().writer().commit(self.rounds.to_string(), &[]).await.unwrap();
            it.sync().await.unwrap();
            it.revoke(guest).await.unwrap();
            it.compact(|_, mut all| all.split_off(all.len() - 1)).await.unwrap();
            it.sync().await.unwrap();
        }
    }

    /// Someone new, with the link that they have yet to open.
    pub async fn invited(&self) -> (User, String) {
        let guest = User::member_of(&self.broker);
        let link = self.owner.run(["repo", "invite", "notes", &guest.key()]).ok();
        (guest, link)
    }

    /// Joins, and requires that the last round's change is the only one.
    pub async fn join(&self, guest: &User, link: &str) -> Repository {
        let joined = Client::open(guest.home()).await.unwrap().join(link, None).await.unwrap();
        joined.sync().await.unwrap();
        let changes = joined.main().history().await.unwrap().list;
        assert_eq!(Vec::from_iter(changes.iter().map(|it| &it.ops)), [&self.rounds.to_string()]);
        joined
    }
}
