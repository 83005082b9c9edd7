//! Public data: signed releases, Blossom blobs, container images and films.
//!
//! All four are blobs that are named by their hashes, found through Nostr relays, and taken from the
//! swarm before their origin. [`Service`] is a broker's side; [`release`], [`blossom`] and [`video`]
//! hold the commands' side. No relay, seed or mirror is trusted: signatures and hashes decide.

mod advertiser;
mod adverts;
pub mod blossom;
mod content;
mod disk;
mod download;
mod events;
pub mod range;
mod relays;
pub mod release;
mod service;
mod tokens;
pub mod video;

pub use content::Content;
pub use disk::FileError;
pub use download::{DownloadError, Downloader};
pub use events::{Identity, IdentityError};
pub use lofleet_web::WebError;
pub use relays::RelayError;
pub use service::{Service, Site, StartError, Uses};

/// Unix seconds.
fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// For work on files. A panic in it is passed on.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(output) => output,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is stopping.
        Err(Err(_)) => std::future::pending().await,
    }
}
