//! What members do with repositories, built on `lofleet-client` alone.

pub mod docs;
pub mod files;

use lofleet_client::{Repository, WriteError};

/// Drops the history of files and documents. Other applications' changes are kept as they are.
pub async fn compact(repository: &Repository) -> Result<(), WriteError> {
    let user = repository.client().key();
    repository.compact(|_, changes| docs::squash(files::squash(changes), user)).await
}
