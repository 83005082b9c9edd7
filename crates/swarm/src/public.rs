//! Public blobs of any size, by the iroh-blobs protocol: a [`Seeder`] gives them to anyone, and a
//! [`Dialler`] takes them from several [`Seed`]s at once, verified as they arrive.
//!
//! A seeder has an endpoint of its own, so nothing that a stranger sends can reach a private block.

mod dial;
mod encode;
mod seed;

use lofleet_wire::{Bytes, Digest};

pub use self::dial::{Dialler, Patience, Seed};
pub use self::encode::piece_value;
pub use self::seed::Seeder;

/// What a seeder serves.
pub trait Shelf: Send + Sync + 'static {
    type Item: Item;

    fn open(&self, blake3: Digest) -> impl Future<Output = Option<Self::Item>> + Send;
}

pub trait Item: Send + Sync {
    fn size(&self) -> u64;

    /// The [`piece_value`] of each piece, joined.
    fn outline(&self) -> &[u8];

    fn piece(&self, index: u64) -> impl Future<Output = Option<Bytes>> + Send;
}
