//! Films as encrypted HLS: publishing one, and playing one through any broker.
//!
//! Segments are public blobs. A signed event names the catalogue that lists them, so no broker or seed
//! can change a film. Its key is no blob: only the servers that it was published to have it, and they
//! give it to the viewers whom the publisher named.

mod encode;
mod film;
mod play;
mod publish;

use std::path::PathBuf;

use lofleet_api::distribution::Label;

pub(crate) use self::film::{
    Catalogue, Film, KEY_BYTES, MAX_CATALOGUE_BYTES, MAX_PUBLICATION_BYTES, PLAYLIST_TYPE,
    Publication, SEGMENT_TYPE, VIEWERS_NAME,
};
pub use self::film::{FilmId, Viewer};
pub use self::play::Player;
pub use self::publish::{NewFilm, Published, Studio};
use crate::blossom::BlobError;
use crate::{FileError, WebError};

#[derive(Debug, thiserror::Error)]
pub enum VideoError {
    #[error("cannot run {0}; install FFmpeg, or name it with --ffmpeg")]
    NoFfmpeg(PathBuf, #[source] std::io::Error),
    #[error("FFmpeg cannot convert {0}: {1}")]
    Conversion(PathBuf, String),
    #[error("cannot get the film's key")]
    NoKey(#[source] WebError),
    #[error("there is no film {0}")]
    NoFilm(FilmId),
    #[error("you have a film named {0}; pass `--name {0}` to replace it, or another name")]
    NameTaken(Label),
    #[error("a film has at most {} servers", film::MAX_SERVERS)]
    TooManyServers,
    #[error("cannot read the film's viewers")]
    NoViewers(#[source] WebError),
    #[error("not every server of the film has taken the change")]
    NotEverywhere(#[source] WebError),
    #[error("cannot listen on {0}")]
    Listen(std::net::SocketAddr, #[source] std::io::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Web(#[from] WebError),
    #[error(transparent)]
    Upload(#[from] BlobError),
}
