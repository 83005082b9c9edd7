-- Every BLOB but `ops` holds a value in the wire encoding. Large columns come last, so that the
-- others are read without them. An expiry is a protocol timestamp, and other times are Unix
-- milliseconds.

-- Present once the user has set up devices.
CREATE TABLE device (one INTEGER PRIMARY KEY, state BLOB NOT NULL) STRICT;

CREATE TABLE brokers (
    key BLOB NOT NULL,
    url BLOB NOT NULL,
    -- Counts logins, so the greatest is the latest. NULL for an address that only a link gave.
    login INTEGER,
    trust BLOB NOT NULL,
    PRIMARY KEY (key, url)
) STRICT;

-- Repositories, private branches, and the user repository, whose name is empty.
CREATE TABLE repos (
    row INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    name TEXT NOT NULL UNIQUE,
    parent BLOB,
    overlay BLOB NOT NULL,
    genesis BLOB NOT NULL,
    -- Whether something has changed that this device may have to act on.
    is_due INTEGER NOT NULL DEFAULT 1,
    -- Where other communities' brokers can join its overlay, as a link or a broker last said.
    peers BLOB NOT NULL,
    -- Those that the link or this user named, for the user's own broker to dial.
    hints BLOB NOT NULL,
    -- What the root branches say. It can be worked out again from `facts`.
    summary BLOB NOT NULL
) STRICT;

-- The brokers of each repository.
CREATE TABLE hosts (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    repo INTEGER NOT NULL REFERENCES repos,
    broker BLOB NOT NULL,
    -- A request to start or stop federating, until this broker has answered it.
    federate BLOB,
    UNIQUE (repo, broker)
) STRICT;

CREATE TABLE epochs (
    repo INTEGER NOT NULL REFERENCES repos,
    id BLOB NOT NULL,
    keys BLOB NOT NULL,
    writer BLOB,
    PRIMARY KEY (repo, id)
) STRICT;

CREATE TABLE stewards (
    repo INTEGER NOT NULL,
    public BLOB NOT NULL,
    seed BLOB NOT NULL,
    PRIMARY KEY (repo, public)
) STRICT;

-- Hashes of the envelopes that have been tried.
CREATE TABLE opened (repo INTEGER NOT NULL, hash BLOB NOT NULL, PRIMARY KEY (repo, hash)) STRICT;

-- One topic: the root branch of an epoch, or another branch between two forks.
CREATE TABLE segments (
    row INTEGER PRIMARY KEY,
    repo INTEGER NOT NULL REFERENCES repos,
    -- The id of its definition, or of a root branch's epoch.
    id BLOB NOT NULL,
    epoch BLOB NOT NULL,
    -- This and `definition` are NULL for a root branch.
    branch BLOB,
    -- 0 is idle, 1 a root branch that is followed, 2 part of a branch's history, 3 open to new
    -- commits and 4 dropped by a compaction.
    purpose INTEGER NOT NULL,
    -- When it was dropped, until its commits are deleted here.
    dropped INTEGER,
    -- The keys that should guard it on brokers.
    guards BLOB NOT NULL,
    keys BLOB NOT NULL,
    definition BLOB,
    UNIQUE (repo, id)
) STRICT;

-- What one broker has of one segment.
CREATE TABLE logs (
    host INTEGER NOT NULL REFERENCES hosts ON DELETE CASCADE,
    segment INTEGER NOT NULL REFERENCES segments,
    cursor BLOB,
    guards BLOB,
    is_retired INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (host, segment)
) STRICT, WITHOUT ROWID;

CREATE TABLE blocks (
    repo INTEGER NOT NULL REFERENCES repos,
    id BLOB NOT NULL,
    expiry INTEGER,
    children BLOB NOT NULL,
    bytes BLOB NOT NULL,
    UNIQUE (repo, id)
) STRICT;
CREATE INDEX expiring_blocks ON blocks (expiry) WHERE expiry NOTNULL;

-- When blocks that no commit needs were last looked for, and the greatest rowid of a block then.
CREATE TABLE sweep (one INTEGER PRIMARY KEY, time INTEGER NOT NULL, last_block INTEGER NOT NULL) STRICT;

CREATE TABLE rosters (row INTEGER PRIMARY KEY, bytes BLOB NOT NULL UNIQUE) STRICT;

-- Valid commits, each after its parents, with the events that they came in.
CREATE TABLE commits (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    segment INTEGER NOT NULL,
    id BLOB NOT NULL,
    key BLOB NOT NULL,
    user BLOB NOT NULL,
    seq INTEGER NOT NULL,
    type INTEGER NOT NULL,
    expiry INTEGER,
    roster INTEGER NOT NULL,
    received INTEGER NOT NULL,
    -- Whether this device made it.
    is_own INTEGER NOT NULL,
    -- 0 may be sent only while its segment is open, 1 at any time, and 2 has been on a broker.
    exposure INTEGER NOT NULL,
    -- Whether `blocks` has all that it needs.
    is_whole INTEGER NOT NULL,
    parents BLOB NOT NULL,
    event BLOB NOT NULL,
    UNIQUE (id, segment)
) STRICT;
CREATE INDEX in_order ON commits (segment);
CREATE INDEX own_commits ON commits (segment) WHERE is_own;
CREATE INDEX unshared ON commits (segment) WHERE exposure < 2;
CREATE INDEX not_whole ON commits (segment) WHERE NOT is_whole;

CREATE TABLE heads (
    segment INTEGER NOT NULL,
    commit_row INTEGER NOT NULL,
    PRIMARY KEY (segment, commit_row)
) STRICT, WITHOUT ROWID;

-- Events that wait for a parent commit, or for an object to be downloaded.
CREATE TABLE waiting (
    segment INTEGER NOT NULL,
    id BLOB NOT NULL,
    is_object INTEGER NOT NULL,
    awaited BLOB NOT NULL,
    -- The broker that it came from.
    host INTEGER,
    event BLOB NOT NULL,
    UNIQUE (segment, id)
) STRICT;
CREATE INDEX awaited ON waiting (segment, is_object, awaited);

-- The commits that each broker's log is not known to have.
CREATE TABLE outbox (
    host INTEGER NOT NULL REFERENCES hosts ON DELETE CASCADE,
    commit_row INTEGER NOT NULL,
    PRIMARY KEY (host, commit_row)
) STRICT, WITHOUT ROWID;

-- The root branches' commits, decoded.
CREATE TABLE facts (repo INTEGER NOT NULL, bytes BLOB NOT NULL) STRICT;
CREATE INDEX facts_by_repo ON facts (repo);

-- The applications' data, from transactions and snapshots.
CREATE TABLE changes (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    segment INTEGER NOT NULL,
    commit_row INTEGER NOT NULL,
    -- 0 is a change, 1 a change that this device made and 2 an exported snapshot.
    kind INTEGER NOT NULL,
    id BLOB NOT NULL,
    author BLOB NOT NULL,
    time INTEGER NOT NULL,
    expiry INTEGER,
    parents BLOB NOT NULL,
    attachments BLOB NOT NULL,
    ops BLOB NOT NULL
) STRICT;
CREATE INDEX changes_by_segment ON changes (segment);
CREATE INDEX expiring_changes ON changes (expiry) WHERE expiry NOTNULL;

-- The marks of the changes that a segment's opening snapshot accounts for.
CREATE TABLE covers (segment INTEGER NOT NULL, marks BLOB NOT NULL) STRICT;

-- Branches as applications know them.
CREATE TABLE branches (
    row INTEGER PRIMARY KEY,
    repo INTEGER NOT NULL REFERENCES repos,
    id BLOB NOT NULL,
    -- NULL once it has been removed.
    name TEXT,
    -- The segment that its view ends with, and the one that it should end with.
    segment INTEGER,
    target INTEGER,
    is_stale INTEGER NOT NULL DEFAULT 1,
    -- Whether own changes are missing from it for lack of the right to repeat them.
    is_owed INTEGER NOT NULL DEFAULT 0,
    -- The position before its view's first change, and that of the last.
    start INTEGER NOT NULL DEFAULT 0,
    end INTEGER NOT NULL DEFAULT 0,
    UNIQUE (repo, id)
) STRICT;

-- The changes that count in each branch.
CREATE TABLE views (
    branch INTEGER NOT NULL,
    position INTEGER NOT NULL,
    change INTEGER NOT NULL,
    PRIMARY KEY (branch, position)
) STRICT, WITHOUT ROWID;
