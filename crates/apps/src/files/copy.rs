//! Copies a repository, leaving out the files whose content cannot be had.

use lofleet_client::{Change, Repository, RepositoryError};
use lofleet_wire::Digest;

use super::edit::{self, Item};
use super::{Name, entries};

/// A version of a file that a copy lacks.
#[derive(Debug)]
pub struct Missing {
    /// `None` if it is attached to another application's change.
    pub name: Option<Name>,
    pub commit: Digest,
}

/// In the copy, each missing version is a removal, so that no older one passes for current.
pub async fn copy(
    repository: &Repository,
    name: &str,
) -> Result<(Repository, Vec<Missing>), RepositoryError> {
    let (copy, missing) = repository.copy_available(name, leave_out).await?;
    Ok((copy, missing.into_iter().flatten().collect()))
}

fn leave_out(change: &mut Change, files: &[Digest]) -> Vec<Missing> {
    let (commit, mut all, mut missing) = (change.id, entries(change), Vec::new());
    for entry in &mut all {
        if entry.content().is_some_and(|content| files.contains(&content.id())) {
            entry.item = Item::Removed;
            missing.push(Missing { name: Some(entry.name.clone()), commit });
        }
    }
    if missing.is_empty() {
        return vec![Missing { name: None, commit }];
    }
    change.ops = edit::encode(all.into_iter().map(Into::into).collect()).into();
    missing
}
