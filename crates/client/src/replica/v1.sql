-- Every BLOB but `ops` holds a value in the wire encoding. Large columns come last, so that the
-- others are read without them.

CREATE TABLE brokers (
    key BLOB NOT NULL,
    url BLOB NOT NULL,
    -- Counts logins, so the greatest is the latest. NULL for an address that only a link gave.
    login INTEGER,
    trust BLOB NOT NULL,
    PRIMARY KEY (key, url)
) STRICT;

CREATE TABLE repos (
    row INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    name TEXT NOT NULL UNIQUE,
    -- What the overlay derives from. Content derives from each branch's own keys.
    keys BLOB NOT NULL,
    root_commit BLOB NOT NULL,
    broker BLOB
) STRICT;

-- The private keys from this user's envelopes.
CREATE TABLE signing_keys (
    repo INTEGER NOT NULL REFERENCES repos,
    public BLOB NOT NULL,
    seed BLOB NOT NULL,
    PRIMARY KEY (repo, public)
) STRICT;

CREATE TABLE branches (
    row INTEGER PRIMARY KEY,
    repo INTEGER NOT NULL REFERENCES repos,
    keys BLOB NOT NULL,
    cursor BLOB NOT NULL
) STRICT;

CREATE TABLE blocks (
    repo INTEGER NOT NULL REFERENCES repos,
    id BLOB NOT NULL,
    children BLOB NOT NULL,
    bytes BLOB NOT NULL,
    UNIQUE (repo, id)
) STRICT;

-- One verbatim event for each signed commit, applied or waiting.
CREATE TABLE events (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    repo INTEGER NOT NULL REFERENCES repos,
    branch INTEGER NOT NULL REFERENCES branches,
    commit_id BLOB NOT NULL,
    -- Whether the broker's log has it before the branch's cursor. The rest are the outbox.
    in_log INTEGER NOT NULL,
    -- Whether `blocks` has all that it needs.
    is_whole INTEGER NOT NULL,
    bytes BLOB NOT NULL,
    UNIQUE (branch, commit_id)
) STRICT;
CREATE INDEX outbox ON events (repo, row) WHERE NOT in_log;
CREATE INDEX not_whole ON events (repo, row) WHERE NOT is_whole;

-- Events that wait for a parent commit, or for an object to be downloaded.
CREATE TABLE waiting (
    event INTEGER PRIMARY KEY REFERENCES events ON DELETE CASCADE,
    branch INTEGER NOT NULL REFERENCES branches,
    is_object INTEGER NOT NULL,
    awaited BLOB NOT NULL
) STRICT;
CREATE INDEX awaited ON waiting (branch, is_object, awaited);

CREATE TABLE rosters (
    row INTEGER PRIMARY KEY,
    bytes BLOB NOT NULL UNIQUE
) STRICT;

-- Valid commits, each after its parents.
CREATE TABLE commits (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    branch INTEGER NOT NULL REFERENCES branches,
    id BLOB NOT NULL,
    key BLOB NOT NULL,
    author BLOB NOT NULL,
    seq INTEGER NOT NULL,
    unix_millis INTEGER NOT NULL,
    roster INTEGER NOT NULL REFERENCES rosters,
    parents BLOB NOT NULL,
    refs BLOB NOT NULL,
    -- NULL unless the commit is a readable transaction.
    ops BLOB,
    UNIQUE (branch, id)
) STRICT;
CREATE INDEX by_author ON commits (branch, author, seq);
CREATE INDEX transactions ON commits (branch, position) WHERE ops IS NOT NULL;

CREATE TABLE heads (
    branch INTEGER NOT NULL REFERENCES branches,
    id BLOB NOT NULL,
    PRIMARY KEY (branch, id)
) STRICT, WITHOUT ROWID;
