//! The commands that leave, rename, copy and delete the repository.

use lofleet_client::{RepositoryError, Role, SyncError, WriteError};

use super::history::{Act, FOUNDER, Knowledge};
use super::network::Reach;
use super::view::{self, View};
use super::world::{Memory, World};

const COPY_IS_WHOLE: &str = "Kept: a copy shows what its original does";
const COPY_STAYS: &str = "Kept: a member keeps their copy of a deleted repository";
const DELETION_HOLDS: &str = "Final: a deleted repository cannot be synced";

impl World<'_> {
    /// The founder stays, so there is always an owner.
    pub(super) async fn leave(&mut self, home: usize) -> Option<()> {
        let user = Some(self.homes[home].user).filter(|&it| it != FOUNDER)?;
        self.refresh(home).await?.status().await.unwrap().role?;
        self.keep_old_copies(|it| it.user == user);
        let client = self.unlocked(home).await?;
        let repository = self.repository_in(&client).await?;
        let outcome = repository.clone().leave(false).await;
        self.say_outcome(home, &format!("leaves (#{})", self.history.facts.len()), &outcome);
        if let Err(error) = outcome {
            // The connection may have broken after it was decided.
            if repository.status().await.unwrap().is_revoked {
                self.record(home, Act::Leave { user });
            } else if !matches!(error, WriteError::Sync(_) | WriteError::Unsent(_)) {
                self.check_refusal(home, Role::Reader, "leaves", &lofleet_apps::describe(&error));
            }
            return Some(());
        }
        let id = self.record(home, Act::Leave { user });
        let old = std::mem::take(&mut self.homes[home].memory);
        self.history.facts[id].sent = Some(old.knows.maybe.clone());
        for (broker, community) in self.communities.iter_mut().enumerate() {
            community.knows.maybe.extend(&old.knows.maybe);
            let is_steady = !matches!(self.network.reach(), Reach::Cut { .. });
            if is_steady && old.last_read.contains(&broker) && self.history.is_firm(id) {
                community.knows.surely.insert(id);
            }
        }
        let knows = Knowledge { maybe: old.knows.maybe, ..Knowledge::default() };
        self.homes[home].memory = Memory { device: old.device, knows, ..Memory::default() };
        Some(())
    }

    pub(super) async fn rename(&mut self, home: usize) -> Option<()> {
        let name = format!("notes-{}", self.report.steps.len());
        let outcome = self.find(home).await?.rename(&name).await;
        self.say_outcome(home, &format!("renames it to {name}"), &outcome);
        match outcome {
            Ok(repository) => self.exchange(home, &repository).await,
            Err(error) => {
                self.check_refusal(home, Role::Reader, "renames", &lofleet_apps::describe(&error))
            }
        }
        Some(())
    }

    pub(super) async fn copy(&mut self, home: usize) -> Option<()> {
        let repository = self.refresh(home).await?;
        let outcome = repository.copy(&format!("copy-{}", self.report.steps.len())).await;
        self.say_outcome(home, "copies it", &outcome);
        match outcome {
            Ok(copy) => {
                let (copy, original) = (View::of(&copy).await, View::of(&repository).await);
                if copy.content.shown != original.content.shown || copy.members.len() != 1 {
                    self.broken(home, COPY_IS_WHOLE, "has a copy that differs");
                }
            }
            Err(RepositoryError::Write(WriteError::MissingBlock(_))) => {}
            Err(error) => {
                self.check_refusal(home, Role::Reader, "copies", &lofleet_apps::describe(&error))
            }
        }
        Some(())
    }

    /// The founder ends a run in which `homes` have come to agree.
    pub(super) async fn delete(&mut self, homes: &[usize]) -> Option<()> {
        let members = homes.iter().copied().filter(|&it| self.is_entitled(it, Role::Reader));
        let members = Vec::from_iter(members);
        let founder = members.iter().copied().find(|&it| self.homes[it].user == FOUNDER)?;
        let client = self.unlocked(founder).await?;
        let repository = self.repository_in(&client).await?;
        let brokers = view::brokers(&repository).await;
        let outcome = repository.delete().await;
        self.say_outcome(founder, "deletes it", &outcome);
        self.report.count("command: Delete");
        if let Err(error) = outcome {
            self.check_refusal(founder, Role::Owner, "deletes", &lofleet_apps::describe(&error));
            return None;
        }
        for home in members {
            let Some(repository) = self.find(home).await else { continue };
            let before = View::of(&repository).await;
            let outcome = repository.sync().await;
            self.say_outcome(home, "syncs", &outcome);
            let meets = before.brokers.iter().any(|it| brokers.contains(it));
            if meets && !matches!(outcome, Err(SyncError::Deleted)) {
                self.broken(home, DELETION_HOLDS, "is not told of the deletion");
            }
            if meets && View::of(&repository).await.content.shown != before.content.shown {
                self.broken(home, COPY_STAYS, "shows something else");
            }
        }
        Some(())
    }
}
