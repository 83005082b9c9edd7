//! The [`Downloader`]: gets one blob from the swarm, then from its origins, and then from the swarm
//! again with more patience.
//!
//! Each source goes on from the last byte of the one before. Nothing counts until the whole has the
//! wanted hashes; if it has not, it is thrown away.

mod origin;
mod partial;
mod seeds;

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::StreamExt;
use lofleet_api::Allowed;
use lofleet_api::distribution::{NostrKey, RelayUrl};
use lofleet_swarm::public::{Dialler, Patience};
use lofleet_web::{Reach, Web};
use lofleet_wire::text::describe;
use lofleet_wire::{Digest, PubKey, Sha256};

pub(crate) use self::origin::{At, Origin};
pub(crate) use self::partial::{Partial, Progress, Room};
use self::seeds::{Finder, Offer};
use crate::WebError;
use crate::content::{Content, Measured};
use crate::relays::Relays;

/// Before each further round of the origins that may yet answer. One that brings bytes is free.
const PAUSES: [Duration; 3] =
    [Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(2)];
/// Of those that bring bytes.
const MAX_ROUNDS: usize = 100;

#[derive(Clone)]
pub(crate) struct Wanted {
    pub(crate) sha256: Sha256,
    pub(crate) blake3: Option<Digest>,
    pub(crate) size: Option<u64>,
    /// Whose adverts count; `None` means anyone's.
    pub(crate) seeds: Option<Vec<NostrKey>>,
}

impl Wanted {
    pub(crate) fn named(sha256: Sha256) -> Self {
        Self { sha256, blake3: None, size: None, seeds: None }
    }

    pub(crate) fn is(&self, content: &Content) -> bool {
        self.sha256 == content.sha256
            && self.blake3.is_none_or(|blake3| blake3 == content.blake3)
            && self.size.is_none_or(|size| size == content.size)
    }
}

impl From<Content> for Wanted {
    fn from(Content { sha256, blake3, size }: Content) -> Self {
        Self { sha256, blake3: Some(blake3), size: Some(size), seeds: None }
    }
}

pub(crate) const ALLOW_FLAG: &str = "--fetch-allow";

#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    #[error("no source has it: {}", Vec::from_iter(.0.iter().map(|it| describe(it))).join("; "))]
    Unavailable(Vec<Miss>),
    #[error("it has more than the {0} bytes that are allowed")]
    TooLarge(u64),
    #[error("too much is being fetched at once; try again")]
    Busy,
    #[error("cannot write it to the disk")]
    Disk(#[from] io::Error),
}

/// Why one source did not give it.
#[derive(Debug, thiserror::Error)]
pub enum Miss {
    #[error(transparent)]
    Web(#[from] WebError),
    #[error("{0} gives changed bytes, whose hash or size is wrong")]
    WrongBytes(String),
    #[error("{0}")]
    Swarm(String),
}

/// What a source's turn ends with, unless the whole download must.
type Turn = Result<Result<Measured, Miss>, DownloadError>;

pub struct Downloader {
    pub(crate) relays: Relays,
    /// For addresses that the user or a trusted signer gave.
    pub(crate) web: Web,
    /// For those that anyone may have given.
    pub(crate) guarded: Web,
    finder: Finder,
    dialler: Dialler,
    from_swarm: AtomicU64,
    from_origin: AtomicU64,
}

impl Downloader {
    /// `allowed` bounds the addresses that relays tell of.
    pub fn new(relays: &[RelayUrl], allowed: &[Allowed]) -> Self {
        Self::with(Web::anywhere(), relays, allowed, None)
    }

    /// It never dials the seed `own`.
    pub(crate) fn with(
        web: Web,
        relays: &[RelayUrl],
        allowed: &[Allowed],
        own: Option<PubKey>,
    ) -> Self {
        let (relays, reach) =
            (Relays::new(relays), Reach::new(ALLOW_FLAG, allowed.into(), Vec::new()));
        Self {
            finder: Finder::new(relays.clone(), reach.clone(), own),
            guarded: Web::within(reach),
            dialler: Dialler::default(),
            from_swarm: 0.into(),
            from_origin: 0.into(),
            relays,
            web,
        }
    }

    /// The bytes that have come from the swarm, and from origins.
    pub fn received(&self) -> [u64; 2] {
        [&self.from_swarm, &self.from_origin].map(|count| count.load(Relaxed))
    }

    /// The addresses of the seeds that advertise a blob.
    pub async fn seeds_of(&self, blob: Sha256) -> Result<Vec<String>, DownloadError> {
        self.finder.addresses(blob).await.map_err(|miss| DownloadError::Unavailable(vec![miss]))
    }

    pub async fn close(&self) {
        self.dialler.close().await;
    }

    pub(crate) async fn get(
        &self,
        wanted: &Wanted,
        origins: &[Box<dyn Origin>],
        partial: &mut Partial,
    ) -> Result<Measured, DownloadError> {
        partial.check_size(wanted.size.unwrap_or(0))?;
        if wanted.size.is_some_and(|size| size <= partial.len())
            && let Some(whole) = partial.finish(wanted).await?
        {
            return Ok(whole);
        }
        let uses_swarm = self.relays.urls().len() > 0 && wanted.seeds != Some(Vec::new());
        if uses_swarm
            && !origins.is_empty()
            && let Ok(whole) = self.try_swarm(wanted, partial, false).await?
        {
            return Ok(whole);
        }
        let mut misses = match self.try_origins(wanted, origins, partial).await? {
            Ok(whole) => return Ok(whole),
            Err(misses) => misses,
        };
        if uses_swarm {
            match self.try_swarm(wanted, partial, true).await? {
                Ok(whole) => return Ok(whole),
                Err(miss) => misses.push(miss),
            }
        } else if misses.is_empty() {
            misses.push(Miss::Swarm("no mirror, server or relay is named".into()));
        }
        Err(DownloadError::Unavailable(misses))
    }

    async fn try_swarm(&self, wanted: &Wanted, partial: &mut Partial, is_last: bool) -> Turn {
        let patience = if is_last { Patience::MUCH } else { Patience::LITTLE };
        let offers = match self.finder.offers(wanted, is_last).await {
            Ok(offers) => offers,
            Err(miss) => return Ok(Err(miss)),
        };
        let mut miss = Miss::Swarm("its seeds fail or do not answer".into());
        for Offer { content, seeds } in offers {
            // Wrong bytes may be the fault of whoever gave the start, so there is one more try.
            let mut may_try = partial.check_size(content.size).is_ok();
            while may_try {
                let start = partial.len();
                let mut pieces = self
                    .dialler
                    .download(&seeds, content.blake3, (start, content.size), patience)
                    .await;
                while let Some(piece) = pieces.next().await {
                    self.from_swarm.fetch_add(piece.len() as u64, Relaxed);
                    partial.append(piece).await?;
                }
                if partial.len() < content.size {
                    break;
                }
                if let Some(whole) = partial.finish(wanted).await? {
                    return Ok(Ok(whole));
                }
                (miss, may_try) = (Miss::WrongBytes("a seed".into()), start > 0);
            }
        }
        Ok(Err(miss))
    }

    async fn try_origins(
        &self,
        wanted: &Wanted,
        origins: &[Box<dyn Origin>],
        partial: &mut Partial,
    ) -> Result<Result<Measured, Vec<Miss>>, DownloadError> {
        let mut misses = Vec::from_iter(origins.iter().map(|_| None));
        let (mut pauses, mut furthest) = (PAUSES.into_iter(), partial.len());
        let may_answer = |miss: &Option<Miss>| match miss {
            Some(Miss::Web(error)) => error.is_passing(),
            other => other.is_none(),
        };
        for _ in 0..MAX_ROUNDS {
            for (origin, miss) in origins.iter().zip(&mut misses).filter(|it| may_answer(it.1)) {
                match origin::take(&**origin, wanted, partial, &self.from_origin).await? {
                    Ok(whole) => return Ok(Ok(whole)),
                    Err(now) => *miss = Some(now),
                }
            }
            if partial.len() > furthest {
                (pauses, furthest) = (PAUSES.into_iter(), partial.len());
            }
            let Some(pause) = pauses.next().filter(|_| misses.iter().any(may_answer)) else {
                break;
            };
            tokio::time::sleep(pause).await;
        }
        Ok(Err(misses.into_iter().flatten().collect()))
    }
}
