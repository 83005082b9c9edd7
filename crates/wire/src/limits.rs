//! The bounds that clients and brokers agree on.

/// The largest encoded block.
pub const MAX_BLOCK_BYTES: usize = 2_097_128;

/// The largest WebSocket message after login: one block and its envelope.
pub const MAX_MESSAGE_BYTES: usize = MAX_BLOCK_BYTES + 64 * 1024;

/// The largest WebSocket message before login.
pub const MAX_LOGIN_MESSAGE_BYTES: usize = 16 * 1024;

/// The largest encoded version 1 event. Anything larger travels as blocks that the event lists.
pub const MAX_EVENT_BYTES: usize = 256 * 1024;

/// The most ids in one request, and the most objects that one event lists.
pub const MAX_IDS_PER_REQUEST: usize = 4096;

/// The most blocks in the trees that one request or event names. The broker checks them in one
/// transaction.
pub const MAX_TREE_BLOCKS: usize = 131_072;

/// The most levels in a tree of blocks.
pub const MAX_TREE_DEPTH: usize = 16;

/// The most unanswered requests on one connection. The broker stops reading beyond this.
pub const MAX_REQUESTS_IN_FLIGHT: usize = 1024;

/// The most bytes of unanswered requests on one connection. The broker stops reading beyond this.
pub const MAX_BYTES_IN_FLIGHT: usize = 16 * 1024 * 1024;

/// The most topics that one connection follows.
pub const MAX_TOPICS_PER_CONNECTION: usize = 1024;

/// The most overlays that one connection joins.
pub const MAX_OVERLAYS_PER_CONNECTION: usize = 1024;

/// The most dependency ids that a root block lists itself; more go into a list object.
pub const MAX_INLINE_DEPS: usize = 8;

/// The most commits that one branch sync visits, and the most ids in a list of dependencies.
pub const MAX_HISTORY_COMMITS: usize = 131_072;

/// The most devices of one account.
pub const MAX_DEVICES: usize = 64;

/// The most standing subscriptions of one account.
pub const MAX_STANDING_SUBSCRIPTIONS: usize = 16_384;

/// The most guards in one request.
pub const MAX_GUARDS_PER_REQUEST: usize = 256;

/// The most guards of one topic. Any more make it permanent.
pub const MAX_GUARDS: usize = 1024;

/// The most peers' addresses that a member gives for an overlay, or a broker or a link tells of.
pub const MAX_PEER_HINTS: usize = 8;

/// A public blob is stored, and fetched from seeds, in pieces of this size. It is a power of two, so
/// each is a subtree of the blob's BLAKE3 hash.
pub const PIECE_BYTES: u64 = 1024 * 1024;

/// The largest public blob. One block lists its pieces.
pub const MAX_BLOB_BYTES: u64 = 16 * 1024 * PIECE_BYTES;

/// The largest encoded decision, and the most bytes of decisions in one request.
pub const MAX_DECISION_BYTES: usize = 512 * 1024;

/// The most decisions in one request.
pub const MAX_DECISIONS_PER_REQUEST: usize = 256;

/// The most parents of a decision or a commit.
pub const MAX_PARENTS: usize = 256;

/// The most removed devices that one voucher lists.
pub const MAX_REMOVED_DEVICES: usize = 256;

/// The largest encoded pass. A voucher with all the devices that it may list fits.
pub const MAX_PASS_BYTES: usize = 12 * 1024;

/// What a block or an event is charged against a quota beyond its own bytes, for its rows.
pub const ROW_BYTES: u64 = 256;
