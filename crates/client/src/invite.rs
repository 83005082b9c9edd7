//! Admits a member to a repository.

use lofleet_repo::{Link, Role, admit};
use lofleet_wire::{AddMembers, CommitBody, CommitType, PubKey};

use crate::replica::{commits, repos};
use crate::{Repository, WriteError};

impl Repository {
    /// Makes `member` a writer, and gives the link for their [`crate::Client::join`]. Only they can
    /// open it. They can read the whole history, and write once this replica has synced.
    pub async fn invite(&self, member: PubKey) -> Result<String, WriteError> {
        let broker = self.broker().await?.ok_or(WriteError::NoBroker)?;
        let [root, main, ..] = self.branches().await?[..] else {
            return Err(WriteError::NotArrived);
        };
        let (user, unusable) = (&self.client.0.user, |_| WriteError::UnusableKey(member));
        let link = Link {
            inviter: user.public(),
            name: self.name().into(),
            repo: self.stored.keys,
            root_topic: root.keys.topic,
            root_definition: root.keys.definition,
            root_commit: self.stored.root_commit,
            broker: broker.key,
            broker_url: broker.url,
            tls_key: broker.trust.tls_key,
        };
        let link = link.seal(user, &member, &mut rand::rng()).map_err(unusable)?;

        let mut write = self.replica().write().await?;
        let roster = commits::tip(write.db(), &main).await?.roster;
        let topic = repos::signing_key(write.db(), self.stored.row, &main.keys.topic).await?;
        let topic = topic.filter(|_| roster.permits(&user.public(), CommitType::AddMembers));
        let keys = vec![topic.ok_or(WriteError::NotOwner)?.seed()];
        if !roster.permits(&member, CommitType::Transaction) {
            let entries = admit(&self.id(), member, Role::Writer, keys, &mut rand::rng());
            let (in_root, in_main) = entries.map_err(unusable)?;
            for (branch, entry) in [(root, in_root), (main, in_main)] {
                let added = AddMembers { members: vec![entry], quorum: None, ack_delay: None };
                self.append(write.db(), &branch, CommitBody::AddMembers(added), Vec::new()).await?;
            }
        }
        write.commit().await?;
        self.announce();
        Ok(link)
    }
}
