//! Who belongs to a repository.

use lofleet_repo::Link;
use lofleet_wire::PubKey;

use crate::replica::repos;
use crate::steps::{members, tickets};
use crate::{Repository, Role, StorageError, WriteError};

/// A user in a repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    pub key: PubKey,
    pub role: Role,
}

impl Repository {
    /// Owners come first, the earliest of them first. Between two who revoke each other, the
    /// earlier one stands.
    pub async fn members(&self) -> Result<Vec<Member>, StorageError> {
        let repo = self.stored.row;
        let summary = self.replica().read(move |db| repos::summary(db, repo)).await?;
        let mut seats = Vec::from_iter(summary.seats);
        seats.sort_by_key(|(_, seat)| (std::cmp::Reverse(seat.role), seat.rank));
        Ok(seats.into_iter().map(|(key, seat)| Member { key, role: seat.role }).collect())
    }

    /// Gives `member` a role, and returns the link for their [`crate::Client::join`], which only they
    /// can open. They can read the whole history. Someone who has a greater role keeps it.
    pub async fn invite(&self, member: PubKey, role: Role) -> Result<String, WriteError> {
        self.write(move |tx, repo| {
            let access = members::invite(tx, repo, member, role)?;
            let (ticket, signer) =
                (tickets::issue(tx.db, repo, vec![access])?, tx.keys.member().key);
            if ticket.brokers.is_empty() {
                return Err(WriteError::NoBroker);
            }
            let link = Link { signer: signer.public(), ticket }.seal(&signer, &member, tx.rng);
            link.map_err(|_| WriteError::UnusableKey(member))
        })
        .await
    }

    /// Removes a member, by a fork to new keys that the others follow by themselves.
    ///
    /// What this replica has of theirs stays, so sync first. Nothing else that they write counts, and
    /// they can read nothing that is written by a replica which has seen this.
    pub async fn revoke(&self, member: PubKey) -> Result<(), WriteError> {
        self.write(move |tx, repo| members::revoke(tx, repo, &[member])).await
    }
}
