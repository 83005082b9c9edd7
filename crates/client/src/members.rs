//! Who belongs to a repository.

use lofleet_repo::Link;
use lofleet_wire::PubKey;

use crate::replica::repos;
use crate::{Repository, Role, StorageError, WriteError};

/// A user in a repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    pub key: PubKey,
    pub role: Role,
    /// Whether an admin has removed their account at one of the repository's brokers. They stay a member
    /// until an owner revokes them.
    pub has_lost_account: bool,
}

/// Each of these is queued like a change, and shows here at once. It is decided when this device has next
/// caught up with a broker, and is in force once a broker has it. If it has become impossible by then,
/// [`crate::Synced::abandoned`] says so.
impl Repository {
    /// Owners come first, the longest-serving of them first. Each can remove those after them.
    pub async fn members(&self) -> Result<Vec<Member>, StorageError> {
        let repo = self.stored.row;
        let summary = self.replica().read(move |db| repos::summary(db, repo)).await?;
        let member = |seat: &repos::Seat| Member {
            key: seat.user,
            role: seat.role,
            has_lost_account: summary.departed.contains(&seat.user),
        };
        Ok(summary.members.iter().map(member).collect())
    }

    /// Gives `member` this role, whatever they had, and returns the link for their
    /// [`crate::Client::join`], which only they can open. They can read the whole history.
    pub async fn invite(&self, member: PubKey, role: Role) -> Result<String, WriteError> {
        self.write(move |work| {
            work.require_owner()?;
            work.check_invitee(&member)?;
            let ticket = work.ticket()?;
            if ticket.brokers.is_empty() {
                return Err(WriteError::NoBroker);
            }
            let link = Link::seal(ticket, &work.tx.keys.device_key(), &member, work.tx.rng);
            let link = link.map_err(|_| WriteError::UnusableKey(member))?;
            // Inviting oneself only makes a link.
            if member != work.user {
                work.change_role(member, Some(role))?;
            }
            Ok(link)
        })
        .await
    }

    /// Promotes or demotes a member. An owner is demoted only by a longer-serving owner, or by
    /// themselves, which with several devices needs [`crate::Client::unlock`].
    pub async fn set_role(&self, member: PubKey, role: Role) -> Result<(), WriteError> {
        self.write(move |work| {
            work.role()?;
            work.state.summary.role(&member).ok_or(WriteError::NotMember(member))?;
            work.change_role(member, Some(role))
        })
        .await
    }

    /// Removes a member who ranks below this user, and replaces the keys.
    ///
    /// Their work that has reached this device's broker stays, and so does all of everyone else's. Brokers
    /// shut them out, and their links to files end.
    pub async fn revoke(&self, member: PubKey) -> Result<(), WriteError> {
        self.write(move |work| {
            work.require_owner()?;
            (member != work.user).then_some(()).ok_or(WriteError::OwnRevocation)?;
            work.change_role(member, None)
        })
        .await
    }
}
