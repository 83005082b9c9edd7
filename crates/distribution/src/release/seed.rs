//! A [`Seed`] of one release, straight from its folder.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::distribution::SeedAddress;
use lofleet_swarm::public::{Item, Seeder, Shelf};
use lofleet_wire::{Bytes, Digest, Keypair};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::{Manifest, ReleaseError, folder};
use crate::adverts::Pages;
use crate::content::{Measured, read_piece};
use crate::{Downloader, Identity, advertiser, blocking, disk, now};

const LOOK_AT_ADVERTS: Duration = Duration::from_secs(60);

/// It has new keys each time, so its adverts name no user.
pub struct Seed {
    seeder: Seeder,
    pages: Pages,
}

/// By BLAKE3: each file's place, size and outline.
struct Files(HashMap<Digest, (PathBuf, u64, Bytes)>);

struct Open(Arc<std::fs::File>, u64, Bytes);

impl Seed {
    pub async fn bind(listen: SocketAddr, addresses: &[SeedAddress]) -> Result<Self, ReleaseError> {
        let addresses =
            crate::adverts::addresses(listen, addresses).ok_or(ReleaseError::NoSeedAddress)?;
        let key = Keypair::generate(&mut rand::rng());
        let seeder = Seeder::bind(&key, listen).await?;
        Ok(Self {
            pages: Pages::new(Identity::generate(), &key, &addresses, seeder.port()),
            seeder,
        })
    }

    /// Ends only with an error.
    pub async fn serve(
        mut self,
        downloader: &Downloader,
        top: &Path,
        manifest: &Manifest,
    ) -> Result<(), ReleaseError> {
        let mut files = HashMap::new();
        for file in manifest.release.files.clone() {
            let (top, path) = (top.to_owned(), top.join(&file.name));
            let Measured { content, outline, .. } =
                blocking(move || folder::check(&top, &file)).await?;
            files.insert(content.blake3, (path, content.size, outline));
        }
        let (list, mut tasks) = (watch::Sender::new(Vec::new()), JoinSet::new());
        tasks.spawn(self.seeder.serve(Files(files), |_| ()));
        for url in downloader.relays.urls() {
            tasks.spawn(advertiser::keep_on(url.clone(), list.subscribe(), |_| ()));
        }
        let contents = Vec::from_iter(manifest.release.files.iter().map(|file| file.content));
        loop {
            list.send_replace(self.pages.update(&contents, now()));
            tokio::time::sleep(LOOK_AT_ADVERTS).await;
        }
    }
}

impl Shelf for Files {
    type Item = Open;

    async fn open(&self, blake3: Digest) -> Option<Open> {
        let (path, size, outline) = self.0.get(&blake3)?.clone();
        Some(Open(blocking(move || disk::open(&path)).await.ok()?.into(), size, outline))
    }
}

impl Item for Open {
    fn size(&self) -> u64 {
        self.1
    }

    fn outline(&self) -> &[u8] {
        &self.2
    }

    /// The file may have been replaced by one that is not public.
    async fn piece(&self, index: u64) -> Option<Bytes> {
        let (file, size) = (self.0.clone(), self.1);
        let piece = blocking(move || read_piece(&file, size, index)).await.ok()?;
        let value = self.2.as_chunks().0.get(index as usize)?;
        (lofleet_swarm::public::piece_value(index, &piece) == *value).then_some(piece)
    }
}
