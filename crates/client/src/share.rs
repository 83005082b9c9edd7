//! Giving one file to someone who has no account: a [`SharedFile`].

mod fetch;
mod spool;

use std::collections::HashSet;
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use lofleet_repo::{FileLink, LinkedFile, Subject};
use lofleet_wire::{
    BrokerUrl, Digest, FileShare, Grant, IdList, PubKey, Role, Scope, SymKey, text,
};

pub use self::fetch::Fetched;
use crate::replica::intents::{self, Intent, NamedShare};
use crate::replica::{Stored, repos, views};
use crate::steps::Work;
use crate::writer::expiry_at;
use crate::{FetchError, FileRef, Position, Repository, StorageError, WriteError};

/// A longer name is cut to this many characters in the list of links.
const MAX_LISTED_NAME_CHARS: usize = 255;

/// A link to a file that still works, as [`Repository::links`] lists it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileLinkEntry {
    /// See [`SharedFile::link_id`].
    pub id: Digest,
    pub maker: PubKey,
    /// What its maker called the file.
    pub name: String,
    pub expires: SystemTime,
    /// `None` if its note cannot be read.
    file: Option<Digest>,
}

/// A link that [`Repository::share`] made. It holds the file's key and none of the repository's.
#[derive(Clone)]
pub struct SharedFile(FileLink);

impl Repository {
    /// Makes a link that lets anyone fetch `file` from the repository's brokers, from the next sync on.
    ///
    /// It works until the first whole minute from `expiry` on, until it is withdrawn, and while this user
    /// and this device belong to the repository and the community. `name` is a suggestion for whoever
    /// fetches.
    pub async fn share(
        &self,
        file: &FileRef,
        name: &str,
        expiry: SystemTime,
    ) -> Result<SharedFile, WriteError> {
        let (file, name) = (*file, name.to_owned());
        self.write(move |work| {
            work.role()?;
            work.state.summary.allows_sharing.then_some(()).ok_or(WriteError::SharingOff)?;
            let brokers = work.ticket()?.brokers;
            if brokers.is_empty() {
                return Err(WriteError::NoBroker);
            }
            let expiry = file.object.expiry.into_iter().fold(expiry_at(expiry), Ord::min);
            // The second id is no object's. It tells two links to one file apart.
            let scope = Scope::Objects(IdList {
                ids: vec![file.id(), Digest(SymKey::generate(work.tx.rng).0)],
            });
            let (issuer, overlay) = (work.tx.keys.device_key(), work.repo.overlay);
            let grant = Grant::new(&issuer, overlay.id, &overlay.secret, scope, expiry);
            let share = FileShare { link: grant.terms.link(), expiry };
            work.intend(Intent::Share(NamedShare {
                share,
                file: LinkedFile {
                    id: file.id(),
                    name: name.chars().take(MAX_LISTED_NAME_CHARS).collect(),
                },
            }))?;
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

    /// All members' links that still work, those that expire first coming first.
    pub async fn links(&self) -> Result<Vec<FileLinkEntry>, StorageError> {
        self.write(|work| {
            let mut links = links(work)?;
            if !links.is_empty() {
                let kept = kept_files(work)?;
                links.retain(|link| link.file.is_none_or(|file| kept.contains(&file)));
            }
            Ok(links)
        })
        .await
    }

    /// Ends a link. Its maker may, and any owner.
    pub async fn withdraw_link(&self, id: Digest) -> Result<(), WriteError> {
        self.write(move |work| {
            let link = links(work)?
                .into_iter()
                .find(|link| link.id == id)
                .ok_or(WriteError::NoLink(id))?;
            (work.role()? == Role::Owner || link.maker == work.user)
                .then_some(())
                .ok_or(WriteError::NotOwner)?;
            work.intend(Intent::Withdraw(id))
        })
        .await
    }

    /// A new repository does.
    pub async fn allows_sharing(&self) -> Result<bool, StorageError> {
        let repo = self.stored.row;
        Ok(self.replica().read(move |db| repos::summary(db, repo)).await?.allows_sharing)
    }

    /// Says whether members may make links. Only an owner may. Those that were made before go on working;
    /// [`Self::withdraw_link`] ends them.
    pub async fn set_sharing(&self, is_allowed: bool) -> Result<(), WriteError> {
        self.write(move |work| {
            work.require_owner()?;
            // Even a choice that changes nothing here may answer one that has yet to arrive.
            work.intend(Intent::Sharing(is_allowed))
        })
        .await
    }
}

/// Those that a change still refers to. Brokers let go of the rest.
fn kept_files(work: &Work) -> Stored<HashSet<Digest>> {
    let mut files = HashSet::new();
    for view in views::all(work.db, work.repo.row)? {
        let changes = view.rest(work.db, Position::START, work.tx.now)?.unwrap_or_default();
        files.extend(changes.into_iter().flat_map(|change| change.files));
    }
    Ok(files)
}

fn links(work: &Work) -> Stored<Vec<FileLinkEntry>> {
    let (group, mut links) = (&work.state.group, Vec::new());
    for (&id, link) in &group.roster.links {
        let (file, name) = match group.note(&link.decision).map(|note| &note.subject) {
            Some(Subject::File(file)) => (Some(file.id), file.name.clone()),
            _ => (None, String::new()),
        };
        links.push(FileLinkEntry {
            id,
            maker: group.user(&link.member),
            name,
            expires: link.expiry.to_time(),
            file,
        });
    }
    for pending in intents::all(work.db, work.repo.row)? {
        match pending.intent {
            Intent::Share(NamedShare { share, file }) => {
                links.push(FileLinkEntry {
                    id: share.link,
                    maker: work.user,
                    name: file.name,
                    expires: share.expiry.to_time(),
                    file: Some(file.id),
                });
            }
            Intent::Withdraw(id) => links.retain(|link| link.id != id),
            _ => {}
        }
    }
    links.retain(|link| link.expires > work.tx.now);
    links.sort_by_key(|link| (link.expires, link.id));
    Ok(links)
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

    /// What [`Repository::withdraw_link`] takes. It gives no access.
    pub fn link_id(&self) -> Digest {
        self.0.grant.terms.link()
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
