//! A [`View`]: what one device shows of the repository, read as an application reads it.
//!
//! A file's length and a document's value tell which fact of the history made them.

use std::collections::BTreeMap;
use std::time::SystemTime;

use lofleet_apps::docs::Document;
use lofleet_apps::docs::automerge::{ROOT, ReadDoc};
use lofleet_apps::files::{Entry, Listing};
use lofleet_client::{Change, FileRef, PubKey, Repository, Role};

use super::history::{Facts, Place};
use super::{forgery, network};

pub(super) const DOCUMENT: &str = "plan";
/// More than a history has facts.
const LENGTH_UNIT: usize = 1024;

/// The content of the file that fact `id` puts.
pub(super) fn file_content(id: usize, units: usize) -> Vec<u8> {
    assert!(id < LENGTH_UNIT && units > 0);
    format!("file {id};").bytes().cycle().take(units * LENGTH_UNIT + id).collect()
}

pub(super) fn is_content_of(id: usize, bytes: &[u8]) -> bool {
    bytes.len() >= LENGTH_UNIT && bytes == file_content(id, bytes.len() / LENGTH_UNIT)
}

pub(super) fn value(id: usize) -> String {
    format!("<value {id}>")
}

fn fact_of_file(entry: &Entry) -> Option<usize> {
    Some(entry.size_bytes()? as usize % LENGTH_UNIT)
}

fn fact_of_value(text: &str) -> usize {
    text.strip_prefix("<value ").and_then(|it| it.strip_suffix('>')?.parse().ok()).unwrap()
}

/// The versions in each place.
#[derive(Default)]
pub(super) struct Content {
    pub(super) shown: BTreeMap<Place, usize>,
    /// Also the rivals of what is shown, and a file's old versions.
    pub(super) held: BTreeMap<Place, Facts>,
    pub(super) files: BTreeMap<usize, FileRef>,
}

impl Content {
    pub(super) fn of_files(listing: &Listing) -> Self {
        let mut content = Self::default();
        let place = |entry: &Entry| Place::File(entry.name.to_string());
        for entry in listing.log(None) {
            content.held.entry(place(entry)).or_default().extend(fact_of_file(entry));
        }
        for entry in listing.entries() {
            let id = fact_of_file(entry).unwrap();
            content.shown.insert(place(entry), id);
            content.files.insert(id, entry.content().unwrap());
        }
        content
    }

    pub(super) fn with_document(mut self, document: &Document) -> Self {
        let document = document.automerge();
        for key in document.keys(ROOT) {
            let values = document.get_all(ROOT, &key).unwrap();
            let all = Vec::from_iter(values.iter().map(|it| fact_of_value(it.0.as_str().unwrap())));
            self.shown.insert(Place::Key(key.clone()), *all.last().unwrap());
            self.held.insert(Place::Key(key), all.into_iter().collect());
        }
        self
    }

    /// What can be read in a place that still shows something.
    pub(super) fn readable(&self) -> Facts {
        self.shown.keys().flat_map(|place| &self.held[place]).copied().collect()
    }
}

pub(super) struct View {
    pub(super) content: Content,
    pub(super) members: BTreeMap<PubKey, Role>,
    pub(super) allows_sharing: bool,
    pub(super) brokers: Vec<usize>,
    pub(super) suspects: Vec<Change>,
    /// What expires by then may be hidden: by the true time, or by a wrong clock that no broker has corrected.
    pub(super) now: SystemTime,
}

impl View {
    pub(super) async fn of(repository: &Repository) -> Self {
        let main = repository.main();
        let document = Document::open(&main, DOCUMENT).await.unwrap();
        let listing = Listing::read(repository).await.unwrap();
        let members = repository.members().await.unwrap();
        Self {
            content: Content::of_files(&listing).with_document(&document),
            members: members.iter().map(|it| (it.key, it.role)).collect(),
            allows_sharing: repository.allows_sharing().await.unwrap(),
            brokers: brokers(repository).await,
            now: repository.client().now().max(network::true_time()),
            suspects: main
                .history()
                .await
                .unwrap()
                .list
                .into_iter()
                .filter(|it| forgery::is_forged(it, false))
                .collect(),
        }
    }
}

pub(super) async fn brokers(repository: &Repository) -> Vec<usize> {
    let brokers = repository.brokers().await.unwrap();
    let mut all = Vec::from_iter(brokers.iter().map(|it| network::broker_at(&it.url)));
    all.sort_unstable();
    all
}
