-- Written for SQLite. PostgreSQL reads BYTEA for BLOB, and ignores WITHOUT ROWID.
-- No column is ever NULL. Times are Unix seconds. Ids are keyed hashes, so no table has a sequence.

CREATE TABLE identity (
    one BIGINT PRIMARY KEY,
    store BLOB NOT NULL,
    secret_check BLOB NOT NULL,
    -- 0 is new, 1 is tied to its packs' place, 2 is being filled from elsewhere and 3 has moved.
    stage BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE counters (name TEXT PRIMARY KEY, value BIGINT NOT NULL) WITHOUT ROWID;

-- A role is 0 for none, 1 for a member and 2 for an admin. The greater of the two applies.
CREATE TABLE accounts (
    key BLOB PRIMARY KEY,
    name TEXT NOT NULL,
    direct_role BIGINT NOT NULL,
    listed_role BIGINT NOT NULL,
    -- Rises at each removal, so that old tokens stay dead if the account returns.
    generation BIGINT NOT NULL,
    -- The bytes that the declared list allows, or -1.
    listed_quota BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE devices (
    account BLOB NOT NULL,
    device BLOB NOT NULL,
    -- Random, so that old tokens stay dead if the device returns.
    stamp BIGINT NOT NULL,
    PRIMARY KEY (account, device)
) WITHOUT ROWID;

-- Kind 0 names a member's key, and 1 an overlay's id.
CREATE TABLE quotas (
    kind BIGINT NOT NULL,
    name BLOB NOT NULL,
    bytes BIGINT NOT NULL,
    PRIMARY KEY (kind, name)
) WITHOUT ROWID;

CREATE TABLE leases (
    job TEXT PRIMARY KEY,
    generation BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    report TEXT NOT NULL
) WITHOUT ROWID;

CREATE TABLE subscriptions (
    account BIGINT NOT NULL,
    overlay BIGINT NOT NULL,
    topic BLOB NOT NULL,
    PRIMARY KEY (account, overlay, topic)
) WITHOUT ROWID;
CREATE INDEX subscriptions_by_overlay ON subscriptions (overlay, topic);

CREATE TABLE invitations (
    code_hash BLOB PRIMARY KEY,
    name TEXT NOT NULL,
    role BIGINT NOT NULL,
    expires BIGINT NOT NULL
) WITHOUT ROWID;

-- The overlays that a login's HTTP token reaches.
CREATE TABLE joins (
    login BLOB NOT NULL,
    name BLOB NOT NULL,
    overlay BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    PRIMARY KEY (login, name)
) WITHOUT ROWID;
CREATE INDEX joins_by_expiry ON joins (expires);

-- Bytes used by each overlay (negative ids) and account. An overlay's row is also its write lock.
CREATE TABLE ledgers (id BIGINT PRIMARY KEY, name BLOB NOT NULL, used BIGINT NOT NULL) WITHOUT ROWID;

CREATE TABLE topics (
    id BIGINT PRIMARY KEY,
    overlay BIGINT NOT NULL,
    key BLOB NOT NULL,
    position BIGINT NOT NULL,
    chain BLOB NOT NULL
) WITHOUT ROWID;
CREATE INDEX topics_by_overlay ON topics (overlay);

CREATE TABLE events (
    topic BIGINT NOT NULL,
    position BIGINT NOT NULL,
    chain BLOB NOT NULL,
    lookup BIGINT NOT NULL,
    expiry BIGINT NOT NULL,
    payer BIGINT NOT NULL,
    -- Empty, with expiry 0, once the event has expired.
    body BLOB NOT NULL,
    PRIMARY KEY (topic, position)
);
CREATE INDEX events_by_expiry ON events (expiry) WHERE expiry > 0 AND expiry < 9223372036854775807;

-- The index of events by `lookup`, in two parts. On SQLite, entries wait in the small one first.
CREATE TABLE lookups (
    lookup BIGINT NOT NULL,
    topic BIGINT NOT NULL,
    position BIGINT NOT NULL,
    PRIMARY KEY (lookup, topic, position)
) WITHOUT ROWID;
CREATE TABLE fresh_lookups (
    lookup BIGINT NOT NULL,
    topic BIGINT NOT NULL,
    position BIGINT NOT NULL,
    PRIMARY KEY (lookup, topic, position)
) WITHOUT ROWID;

-- A topic's heads as of some cursor. It can be worked out again from the log.
CREATE TABLE frontiers (topic BIGINT PRIMARY KEY, state BLOB NOT NULL);

-- The keys that must all be retired before a topic is dropped.
CREATE TABLE guards (
    overlay BIGINT NOT NULL,
    topic BIGINT NOT NULL,
    key BLOB NOT NULL,
    topic_key BLOB NOT NULL,
    -- Its signature, or empty while it stands.
    retirement BLOB NOT NULL,
    payer BIGINT NOT NULL,
    PRIMARY KEY (overlay, topic, key)
) WITHOUT ROWID;

-- State 0 is uploading, 1 is live and 2 is condemned.
CREATE TABLE packs (
    name BLOB PRIMARY KEY,
    state BIGINT NOT NULL,
    hash BLOB NOT NULL,
    size BIGINT NOT NULL,
    -- The bytes of the blocks that it was written with, and of those still in use.
    filled BIGINT NOT NULL,
    live BIGINT NOT NULL,
    -- When the collector should next look at it.
    due BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX packs_by_due ON packs (state, due);

CREATE TABLE blocks (
    overlay BIGINT NOT NULL,
    id BLOB NOT NULL,
    pack BLOB NOT NULL,
    start BIGINT NOT NULL,
    size BIGINT NOT NULL,
    children BIGINT NOT NULL,
    expiry BIGINT NOT NULL,
    payer BIGINT NOT NULL,
    damaged BIGINT NOT NULL,
    PRIMARY KEY (overlay, id)
) WITHOUT ROWID;
CREATE INDEX blocks_by_pack ON blocks (pack);
CREATE INDEX blocks_by_expiry ON blocks (expiry) WHERE expiry < 9223372036854775807;

CREATE TABLE links (
    overlay BIGINT NOT NULL,
    parent BLOB NOT NULL,
    child BLOB NOT NULL,
    PRIMARY KEY (overlay, parent, child)
) WITHOUT ROWID;
CREATE INDEX links_by_child ON links (overlay, child);

-- Kind 0 is a put and 1 a pin, held by an account; 2 is held by a topic for its events.
CREATE TABLE holds (
    overlay BIGINT NOT NULL,
    block BLOB NOT NULL,
    kind BIGINT NOT NULL,
    holder BIGINT NOT NULL,
    account BIGINT NOT NULL,
    -- When an event last listed the block, or 0 for other kinds.
    since BIGINT NOT NULL,
    PRIMARY KEY (overlay, block, kind, holder)
) WITHOUT ROWID;
CREATE INDEX holds_by_age ON holds (overlay, since) WHERE since > 0;

-- Blocks that may have lost their last hold, and that one transaction had no time for.
CREATE TABLE orphans (
    overlay BIGINT NOT NULL,
    block BLOB NOT NULL,
    PRIMARY KEY (overlay, block)
) WITHOUT ROWID;

-- Who asked for an overlay to be shared with other brokers. The request is sealed.
CREATE TABLE hostings (
    overlay BIGINT NOT NULL,
    sponsor BLOB NOT NULL,
    request BLOB NOT NULL,
    PRIMARY KEY (overlay, sponsor)
) WITHOUT ROWID;

-- The brokers that are known to have an overlay.
CREATE TABLE neighbours (overlay BIGINT PRIMARY KEY, peers BLOB NOT NULL);

-- How far each peer's log of a topic has been taken in.
CREATE TABLE places (
    topic BIGINT NOT NULL,
    peer BLOB NOT NULL,
    saved BIGINT NOT NULL,
    place BLOB NOT NULL,
    PRIMARY KEY (topic, peer)
) WITHOUT ROWID;

-- Objects that peers' events need, until they are here whole.
CREATE TABLE wants (
    overlay BIGINT NOT NULL,
    block BLOB NOT NULL,
    topic BLOB NOT NULL,
    origin BLOB NOT NULL,
    expiry BIGINT NOT NULL,
    failures BIGINT NOT NULL,
    due BIGINT NOT NULL,
    -- For radio links: 0 crosses if it is small, 1 is a body, 2 was asked for and 3 is too large.
    demand BIGINT NOT NULL,
    radio_failures BIGINT NOT NULL,
    radio_due BIGINT NOT NULL,
    radio_bytes BIGINT NOT NULL,
    PRIMARY KEY (overlay, block, topic)
) WITHOUT ROWID;
CREATE INDEX wants_by_due ON wants (overlay, due);
CREATE INDEX wants_by_demand ON wants (overlay, demand, block);

-- The starts of blocks that are crossing radio links, each below a wanted root.
CREATE TABLE ranges (
    overlay BIGINT NOT NULL,
    block BLOB NOT NULL,
    start BIGINT NOT NULL,
    root BLOB NOT NULL,
    saved BIGINT NOT NULL,
    bytes BLOB NOT NULL,
    PRIMARY KEY (overlay, block, start)
);

-- The state of each replica's links, as JSON.
CREATE TABLE reports (replica BIGINT PRIMARY KEY, expires BIGINT NOT NULL, report TEXT NOT NULL);

-- Who keeps each public blob. Its root block is held by the holder's account.
CREATE TABLE blobs (
    sha256 BLOB NOT NULL,
    holder BLOB NOT NULL,
    blake3 BLOB NOT NULL,
    size BIGINT NOT NULL,
    root BLOB NOT NULL,
    media_type TEXT NOT NULL,
    -- In microseconds, which orders a listing.
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    -- 0 is arriving, 1 is whole and 2 is damaged.
    state BIGINT NOT NULL,
    PRIMARY KEY (sha256, holder)
) WITHOUT ROWID;
CREATE INDEX blobs_by_blake3 ON blobs (blake3);
CREATE INDEX blobs_by_holder ON blobs (holder, created);
CREATE INDEX blobs_by_expiry ON blobs (expires) WHERE expires < 9223372036854775807;

-- Small sealed records about public data.
CREATE TABLE notes (
    kind BIGINT NOT NULL,
    name BLOB NOT NULL,
    sequence BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    body BLOB NOT NULL,
    PRIMARY KEY (kind, name)
);
CREATE INDEX notes_by_expiry ON notes (expires);
