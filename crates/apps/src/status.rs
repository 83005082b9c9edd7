//! Where a repository's changes are, as `lofleet status` and the local API say it: the [`Standing`].

use lofleet_client::{Community, Hold, PubKey, Repository, Role, Status, SyncError};
use serde::Serialize;

use crate::{docs, files, folder};

/// Beyond this many, queued changes are only counted.
const MAX_QUEUED_ITEMS: usize = 1000;
const MAX_NOT_ARRIVED: usize = 10;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Standing {
    pub name: String,
    pub id: PubKey,
    pub role: &'static str,
    pub allows_sharing: bool,
    /// Commits and decisions that are on no broker.
    pub queued: u64,
    pub queued_item_count: usize,
    pub queued_items: Vec<QueuedItem>,
    /// Files whose commits have gone without them, or that a synced folder cannot commit.
    pub held_count: usize,
    pub held: Vec<HeldItem>,
    pub awaits_owner: bool,
    /// What is held back or needs a person, each as a sentence.
    pub notices: Vec<String>,
    pub communities: Vec<Place>,
    pub folders: Vec<String>,
}

#[derive(Serialize)]
pub struct QueuedItem {
    /// `file`, `folder`, `removed` or `document`.
    pub kind: &'static str,
    pub name: String,
}

#[derive(Serialize)]
pub struct HeldItem {
    /// `None` for another application's file.
    pub name: Option<String>,
    /// `room`, `damaged`, `expired` or `folder`.
    pub cause: &'static str,
    /// The same as a sentence, with what to do.
    pub reason: String,
}

impl From<files::Held> for HeldItem {
    fn from(files::Held { name, hold, .. }: files::Held) -> Self {
        let cause = match hold {
            Hold::NoRoom => "room",
            Hold::Damaged => "damaged",
            _ => "expired",
        };
        Self { name: name.map(|it| it.to_string()), cause, reason: hold.to_string() }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Place {
    pub key: PubKey,
    pub address: Option<String>,
    pub direct: bool,
    pub reachable: bool,
    pub refusal: Option<String>,
    pub has_my_changes: bool,
}

impl Standing {
    /// Asks the brokers, and sends them nothing.
    pub async fn of(repository: &Repository) -> Result<Self, SyncError> {
        let mut held =
            Vec::from_iter(files::held(repository).await?.into_iter().map(HeldItem::from));
        let (folder::Problems { uncommitted, unwritten }, deletions) =
            (folder::problems(repository), folder::held_deletions(repository));
        let is_all_committed = held.is_empty() && uncommitted.is_empty() && deletions.is_empty();
        let item = |(name, reason)| HeldItem { name: Some(name), cause: "folder", reason };
        held.extend(uncommitted.into_iter().map(item));
        let communities = repository.communities().await?;
        let (status, mut items) = (repository.status().await?, Vec::new());
        for change in repository.main().queued().await? {
            let file = |entry: files::Entry| QueuedItem {
                kind: entry.kind().label(),
                name: entry.name.to_string(),
            };
            items.extend(files::entries(&change).into_iter().map(file));
            items
                .extend(docs::edited_by(&change).map(|name| QueuedItem { kind: "document", name }));
        }
        let place =
            |Community {
                 key, address, is_direct, is_reachable, refusal, has_my_changes, ..
             }| {
                Place {
                    key,
                    address,
                    direct: is_direct,
                    reachable: is_reachable,
                    refusal,
                    has_my_changes: has_my_changes && is_all_committed,
                }
            };
        Ok(Self {
            name: repository.name().into(),
            id: repository.id(),
            role: standing_label(&status),
            allows_sharing: repository.allows_sharing().await?,
            queued: status.queued - status.held,
            queued_item_count: items.len(),
            queued_items: items.into_iter().take(MAX_QUEUED_ITEMS).collect(),
            held_count: held.len(),
            held: held.into_iter().take(MAX_QUEUED_ITEMS).collect(),
            awaits_owner: status.awaits_owner,
            notices: repository
                .notices()
                .await?
                .iter()
                .map(ToString::to_string)
                .chain(deletions.iter().map(ToString::to_string))
                .chain(not_arrived(&unwritten))
                .collect(),
            communities: communities.into_iter().map(place).collect(),
            folders: folder::synced_paths(repository)
                .iter()
                .map(|it| it.display().to_string())
                .collect(),
        })
    }
}

fn not_arrived(all: &[(String, String)]) -> impl Iterator<Item = String> {
    let named = all.iter().take(MAX_NOT_ARRIVED);
    let more = all.len() - named.len();
    let named =
        named.map(|(name, why)| format!("{name} has not reached your synced folder: {why}"));
    named.chain((more > 0).then(|| format!("nor have {more} more, which `lofleet folder` names")))
}

pub fn role_label(role: Role) -> &'static str {
    match role {
        Role::Owner => "owner",
        Role::Writer => "writer",
        _ => "reader",
    }
}

/// A role, or why there is none.
pub fn standing_label(status: &Status) -> &'static str {
    if status.is_deleted {
        return "deleted";
    }
    status.role.map_or(if status.is_revoked { "revoked" } else { "invited" }, role_label)
}
