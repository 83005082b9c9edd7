//! The [`Place`] that packs are kept in: a folder or a bucket of immutable, named objects.

mod bucket;
mod folder;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;
use prometheus::IntCounterVec;

pub use self::bucket::Bucket;
pub(crate) use self::folder::make_folder;
pub use self::folder::write_durably;
use crate::{Failure, OpenError};

#[derive(Clone)]
pub enum Place {
    Folder(PathBuf),
    Bucket(Bucket),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(path) => write!(f, "the folder {}", path.display()),
            Self::Bucket(Bucket { name, prefix, .. }) => {
                write!(f, "the bucket {}", format!("{name}/{prefix}").trim_end_matches('/'))
            }
        }
    }
}

enum Backend {
    Folder(folder::Folder),
    Bucket(bucket::Client),
}

pub(crate) struct Objects {
    pub(crate) place: Place,
    backend: Backend,
}

macro_rules! on_backend {
    ($self:ident.$($call:tt)*) => {
        match &$self.backend {
            Backend::Folder(folder) => folder.$($call)*.await,
            Backend::Bucket(bucket) => Box::pin(bucket.$($call)*).await,
        }
    };
}

impl Objects {
    /// `requests` counts the requests that go to a bucket.
    pub(crate) async fn open(place: &Place, requests: IntCounterVec) -> Result<Self, OpenError> {
        let backend = match place {
            Place::Folder(path) => Backend::Folder(folder::Folder(path.clone())),
            Place::Bucket(bucket) => Backend::Bucket(bucket::Client::new(bucket, requests).await?),
        };
        Ok(Self { place: place.clone(), backend })
    }

    /// Returns once the object would survive a power cut. No reader sees a part of it.
    pub(crate) async fn put(&self, key: &str, content: Bytes) -> Result<(), Failure> {
        on_backend!(self.put(key, content))
    }

    /// The part of `range` that the object has, or `None` if there is no such object.
    pub(crate) async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, Failure> {
        on_backend!(self.get(key, range))
    }

    /// Deleting what is absent is no failure.
    pub(crate) async fn delete(&self, key: &str) -> Result<(), Failure> {
        on_backend!(self.delete(key))
    }

    /// The key and size of every object below `folder/`.
    pub(crate) async fn list(&self, folder: &str) -> Result<BTreeMap<String, u64>, Failure> {
        on_backend!(self.list(folder))
    }

    /// Whether any object's key starts with `folder/`.
    pub(crate) async fn has_any(&self, folder: &str) -> Result<bool, Failure> {
        on_backend!(self.has_any(folder))
    }
}
