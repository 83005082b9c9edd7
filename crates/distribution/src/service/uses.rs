//! The [`Uses`] of blobs: which film or release each is a part of, and whether it would be missed.
//!
//! Nothing is stored for this. It is read from the films' catalogues and the releases' manifests.

use std::collections::HashMap;
use std::sync::Arc;

use lofleet_api::distribution::{Channel, NostrKey};
use lofleet_store::{Blob, Holder, NoteKind};
use lofleet_wire::Sha256;
use quick_cache::sync::Cache;

use super::{Context, Outcome};
use crate::events::Fields;
use crate::now;
use crate::release::{MAX_MANIFEST_BYTES, Manifest};
use crate::video::{Catalogue, Film, FilmId, MAX_CATALOGUE_BYTES, Publication};

const MAX_CACHED_INDEXES: usize = 1024;
/// Of an uploader's newest blobs, this many are searched for manifests.
const MAX_SEARCHED_BLOBS: usize = 65_536;

/// What a catalogue or a manifest lists.
#[derive(Default)]
struct Index {
    /// What each blob is called there.
    parts: HashMap<Sha256, String>,
    release: Option<Heading>,
}

struct Heading {
    channel: Channel,
    version: String,
    sequence: u64,
    expires: u64,
}

/// By the blob that each was read from.
pub(super) struct Indexes(Cache<Sha256, Arc<Index>>);

impl Default for Indexes {
    fn default() -> Self {
        Self(Cache::new(MAX_CACHED_INDEXES))
    }
}

/// A film or a release.
struct Work {
    name: String,
    index: Arc<Index>,
    /// What ends its need of the parts. `None` if it has been replaced or has expired.
    remedy: Option<String>,
}

#[derive(Default)]
pub struct Uses {
    works: Vec<Work>,
    /// The blobs that hold the works' indexes, with their places in `works`.
    catalogues: HashMap<Sha256, usize>,
    manifests: HashMap<Sha256, usize>,
}

impl Index {
    fn of_release(manifest: &Manifest) -> Self {
        let release = &manifest.release;
        Self {
            parts: release.files.iter().map(|it| (it.content.sha256, it.name.clone())).collect(),
            release: Some(Heading {
                channel: manifest.channel(),
                version: release.version.clone(),
                sequence: release.sequence,
                expires: release.expires,
            }),
        }
    }

    /// Empty for a blob that is neither.
    fn parse(bytes: &[u8]) -> Self {
        let Some(Catalogue { segments, .. }) = Catalogue::parse(bytes) else {
            return Manifest::parse(bytes).map(|it| Self::of_release(&it)).unwrap_or_default();
        };
        let named =
            segments.iter().zip(1..).map(|(it, n)| (it.content.sha256, format!("segment {n}")));
        Self { parts: named.collect(), release: None }
    }
}

impl Heading {
    fn name(&self, is_current: bool) -> String {
        let Self { channel: Channel { product, channel, .. }, version, .. } = self;
        format!("{}release {product}/{channel} {version}", if is_current { "" } else { "old " })
    }
}

impl Uses {
    /// Such as `film harvest: segment 3`.
    pub fn label(&self, blob: Sha256) -> Option<String> {
        let manifest = || Some((&self.works[*self.manifests.get(&blob)?], "manifest"));
        let (work, part) = self.find(blob).or_else(manifest)?;
        Some(format!("{}: {part}", work.name))
    }

    /// Why the blob must stay, if it must.
    pub fn objection(&self, blob: Sha256) -> Option<String> {
        let (Work { name, remedy, .. }, part) = self.find(blob)?;
        Some(format!("the blob is in use, as {part} of {name}; {}", remedy.as_ref()?))
    }

    /// A work that needs it comes before one that did.
    fn find(&self, blob: Sha256) -> Option<(&Work, &str)> {
        let catalogue = self.catalogues.get(&blob).map(|&at| (&self.works[at], "catalogue"));
        let listing = self.works.iter().filter_map(|it| Some((it, &**it.index.parts.get(&blob)?)));
        catalogue.into_iter().chain(listing).min_by_key(|(work, _)| work.remedy.is_none())
    }
}

impl Context {
    /// By the followed channels, and by the films and releases of these keys.
    pub(super) async fn uses(&self, keys: &[NostrKey]) -> Outcome<Uses> {
        let mut uses = self.uses_in_films(keys).await?;
        for followed in &self.config.releases {
            let Some(manifest) = self.standing(&followed.channel).await? else { continue };
            let index = Arc::new(Index::of_release(&manifest));
            let name = index.release.as_ref().map(|it| it.name(true)).unwrap_or_default();
            let remedy =
                "it is free once this broker has a newer release, or follows the channel no more";
            uses.works.push(Work { name, index, remedy: Some(remedy.into()) });
        }
        for &key in keys {
            self.add_uploaded_releases(key, &mut uses).await?;
        }
        Ok(uses)
    }

    /// A film counts only for its publisher's blobs, so that nobody can tie down another's.
    pub(super) async fn uses_in_films(&self, keys: &[NostrKey]) -> Outcome<Uses> {
        let mut uses = Uses::default();
        for note in self.store.notes(NoteKind::FilmKey).await? {
            let Ok(Publication { event, .. }) = serde_json::from_slice(&note.body) else {
                continue;
            };
            let (publisher, name) =
                (event.author(), event.value("d").and_then(|it| it.parse().ok()));
            let counts =
                keys.contains(&publisher) && self.config.video_publishers.contains(&publisher);
            let Some(id) = name.filter(|_| counts).map(|name| FilmId { publisher, name }) else {
                continue;
            };
            // It may have been changed or withdrawn through another of its servers.
            let newest = self.known_event(&id.query()).await?.unwrap_or(event);
            let Some(film) = Film::read(&id, &newest) else { continue };
            let Some(catalogue) = self.store.blob(film.catalogue.sha256).await? else { continue };
            uses.catalogues.insert(catalogue.sha256, uses.works.len());
            uses.works.push(Work {
                name: format!("film {}", id.name),
                index: self.index(catalogue).await?,
                remedy: Some("`lofleet video remove` removes the film".into()),
            });
        }
        Ok(uses)
    }

    /// Users can fetch those by a relay or by the manifest's hash, whether or not they are followed.
    async fn add_uploaded_releases(&self, key: NostrKey, uses: &mut Uses) -> Outcome<()> {
        let (start, mut found) = ((u64::MAX, Sha256([0; 32])), Vec::new());
        for blob in self.store.blobs_of(Holder::Uploader(key.0), start, MAX_SEARCHED_BLOBS).await? {
            if blob.media_type == "application/json" && blob.size <= MAX_MANIFEST_BYTES as u64 {
                found.push((blob.sha256, self.index(blob).await?));
            }
        }
        let headings = || found.iter().filter_map(|(_, index)| index.release.as_ref());
        for (blob, index) in &found {
            let Some(own) = &index.release else { continue };
            let is_current = own.expires > now()
                && headings().all(|it| it.channel != own.channel || it.sequence <= own.sequence);
            uses.manifests.insert(*blob, uses.works.len());
            uses.works.push(Work {
                name: own.name(is_current),
                index: index.clone(),
                remedy: is_current.then(|| format!("remove the release's manifest first, {blob}")),
            });
        }
        Ok(())
    }

    async fn index(&self, blob: Blob) -> Outcome<Arc<Index>> {
        let sha256 = blob.sha256;
        if let Some(index) = self.indexes.0.get(&sha256) {
            return Ok(index);
        }
        let fits = blob.size <= MAX_CATALOGUE_BYTES.max(MAX_MANIFEST_BYTES) as u64;
        let index =
            if fits { Index::parse(&self.library.read(blob).await?) } else { Index::default() };
        let index = Arc::new(index);
        self.indexes.0.insert(sha256, index.clone());
        Ok(index)
    }
}
