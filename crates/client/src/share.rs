//! Giving one file to someone who has no account: a [`SharedFile`].

mod fetch;
mod spool;

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use lofleet_repo::{FileLink, MAIN_BRANCH};
use lofleet_wire::{BrokerUrl, Digest, Grant, IdList, Scope, text};

pub use self::fetch::Fetched;
use crate::replica::{Db, Stored, repos, segments, views};
use crate::steps::fork::Opening;
use crate::steps::members::as_owner;
use crate::steps::{branches, tickets};
use crate::writer::expiry_at;
use crate::{FetchError, FileRef, Repository, StorageError, WriteError};

/// A link that [`Repository::share`] made. It holds the file's key and none of the repository's.
#[derive(Clone)]
pub struct SharedFile(FileLink);

impl Repository {
    /// Makes a link that lets anyone fetch `file` from the repository's brokers, once they have it.
    ///
    /// It works until the first whole minute from `expiry` on, and while this device belongs to the
    /// community. `name` is a suggestion for whoever fetches.
    pub async fn share(
        &self,
        file: &FileRef,
        name: &str,
        expiry: SystemTime,
    ) -> Result<SharedFile, WriteError> {
        let (file, name) = (*file, name.to_owned());
        self.write(move |tx, repo| {
            if repos::summary(tx.db, repo.row)?.revoked.contains(&tx.keys.user()) {
                return Err(WriteError::Revoked);
            }
            if !allows_sharing(tx.db, repo.row)? {
                return Err(WriteError::SharingOff);
            }
            let brokers = tickets::issue(tx.db, repo, Vec::new())?.brokers;
            if brokers.is_empty() {
                return Err(WriteError::NoBroker);
            }
            let expiry = file.object.expiry.into_iter().fold(expiry_at(expiry), Ord::min);
            let (scope, overlay) = (Scope::Objects(IdList { ids: vec![file.id()] }), repo.overlay);
            let grant =
                Grant::new(&tx.keys.device_key(), overlay.id, &overlay.secret, scope, expiry);
            Ok(SharedFile(FileLink {
                name,
                object: file.object,
                length: file.length,
                grant,
                brokers,
            }))
        })
        .await
    }

    /// A new repository does.
    pub async fn allows_sharing(&self) -> Result<bool, StorageError> {
        let repo = self.stored.row;
        self.replica().read(move |db| allows_sharing(db, repo)).await
    }

    /// Says whether members' clients make links. Only an owner may. Brokers cannot read the choice,
    /// so links that were made before work until they expire.
    pub async fn set_sharing(&self, is_allowed: bool) -> Result<(), WriteError> {
        self.write(move |tx, repo| {
            as_owner(tx, repo, |tx, government| {
                let mut opening = Opening::continuing(tx, repo, &MAIN_BRANCH)?;
                let policy = &mut opening.lineage.policy;
                if std::mem::replace(&mut policy.allows_sharing, is_allowed) == is_allowed {
                    return Ok(());
                }
                policy.revision = policy.revision.saturating_add(1);
                branches::add(tx, repo, government, opening)
            })
        })
        .await
    }
}

fn allows_sharing(db: &Db, repo: i64) -> Stored<bool> {
    let Some(row) = views::find(db, repo, &MAIN_BRANCH)?.and_then(|it| it.target.or(it.segment))
    else {
        return Ok(false);
    };
    Ok(segments::definition(db, &segments::at(db, row)?)?.policy().allows_sharing)
}

impl SharedFile {
    /// What the sender called it. It is not to be trusted as a path.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The file's id.
    pub fn id(&self) -> Digest {
        self.0.object.root.id
    }

    /// In bytes.
    pub fn length(&self) -> u64 {
        self.0.length
    }

    /// When the link stops working.
    pub fn expires(&self) -> SystemTime {
        self.0.grant.terms.expiry.to_time()
    }

    /// Where it is fetched from.
    pub fn brokers(&self) -> impl Iterator<Item = &BrokerUrl> {
        self.0.brokers.iter().map(|broker| &broker.url)
    }

    /// `lofleet:file:...`, which [`str::parse`] reads. Whoever has it can read the file.
    pub fn to_link(&self) -> String {
        text::encode(FileLink::KIND, &self.0)
    }
}

impl FromStr for SharedFile {
    type Err = FetchError;

    fn from_str(link: &str) -> Result<Self, FetchError> {
        text::decode(FileLink::KIND, link)
            .map(Self)
            .map_err(|error| FetchError::BadLink(error.into()))
    }
}

impl fmt::Debug for SharedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedFile").field("id", &self.id()).finish_non_exhaustive()
    }
}
