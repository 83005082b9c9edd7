-- Every BLOB but `ops` holds a value in the wire encoding. `migration.rs` fills these tables from
-- those of format 1, and then drops what is left of them.

-- NULL until a repository of version 1 has its new overlay.
ALTER TABLE repos ADD COLUMN secret BLOB;
-- Present until its old logs have been read.
ALTER TABLE repos ADD COLUMN upgrade BLOB;
-- What it started with, if it was upgraded or copied.
ALTER TABLE repos ADD COLUMN base BLOB;
-- Changes whenever what a process may have worked out from the repository's decisions does.
ALTER TABLE repos ADD COLUMN version INTEGER NOT NULL DEFAULT 0;
-- The hash of all that `commits.counts` and the views were last worked out from.
ALTER TABLE repos ADD COLUMN counted BLOB;
-- A content key, and the pseudonyms whose envelopes for it have been checked.
ALTER TABLE repos ADD COLUMN served BLOB;
-- A broker's word that this device is out, or that the repository is deleted.
ALTER TABLE repos ADD COLUMN refusal BLOB;

-- The rows of repositories that were left, which no other may take.
CREATE TABLE forgotten (row INTEGER PRIMARY KEY) STRICT;

-- How far each of the two logs has been read.
ALTER TABLE hosts ADD COLUMN decisions BLOB;
ALTER TABLE hosts ADD COLUMN commits BLOB;
-- 0 is in use, 1 was retired by an owner and 2 by this user alone.
ALTER TABLE hosts ADD COLUMN usage INTEGER NOT NULL DEFAULT 0;
-- For one that is not in use, when to tell it of a removal or of its retirement.
ALTER TABLE hosts ADD COLUMN due INTEGER;
-- -1 once its logs of a version 1 repository have been read, 1 once it has moved the blocks over, and
-- 2 once it has freed the rest.
ALTER TABLE hosts ADD COLUMN has_inherited INTEGER NOT NULL DEFAULT 0;
-- The members whose accounts it has removed.
ALTER TABLE hosts ADD COLUMN departed BLOB;
-- Its words, if it had no room at the last exchange.
ALTER TABLE hosts ADD COLUMN problem TEXT;
-- Its time at the last exchange, as a protocol timestamp, and the seconds that this device was ahead.
ALTER TABLE hosts ADD COLUMN time INTEGER;
ALTER TABLE hosts ADD COLUMN skew INTEGER NOT NULL DEFAULT 0;

-- Each list of the user's devices that their own key has signed.
CREATE TABLE device_lists (row INTEGER PRIMARY KEY, bytes BLOB NOT NULL UNIQUE) STRICT;

-- Decisions, each after its parents, and runs of commits.
CREATE TABLE events (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    repo INTEGER NOT NULL REFERENCES repos,
    id BLOB NOT NULL,
    -- 0 is a decision, 1 has been opened and 2 holds nothing sound. 3 waits for the key that is
    -- `awaited` or for its signer's name, 4 for an object and 5 for a parent.
    state INTEGER NOT NULL,
    awaited BLOB,
    -- Whether it has been on a broker.
    is_shared INTEGER NOT NULL,
    -- Whether `blocks` has all that it needs.
    is_whole INTEGER NOT NULL,
    -- Whether it has been sent again because a compaction dropped it and should not have.
    is_refilled INTEGER NOT NULL DEFAULT 0,
    -- The ids of its commits, once it has been opened.
    commits BLOB,
    bytes BLOB NOT NULL,
    UNIQUE (id, repo)
) STRICT;
CREATE INDEX events_by_state ON events (repo, state, awaited);
CREATE INDEX unshared_events ON events (repo) WHERE NOT is_shared;
CREATE INDEX partial_events ON events (repo) WHERE NOT is_whole;

-- The real keys behind pseudonyms, and content keys.
CREATE TABLE learned (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    repo INTEGER NOT NULL REFERENCES repos,
    bytes BLOB NOT NULL
) STRICT;
CREATE INDEX learned_by_repo ON learned (repo);

-- What this device has decided, and signs once it has caught up with a broker.
CREATE TABLE intents (
    row INTEGER PRIMARY KEY,
    repo INTEGER NOT NULL REFERENCES repos,
    nonce INTEGER NOT NULL,
    bytes BLOB NOT NULL
) STRICT;
CREATE INDEX intents_by_repo ON intents (repo);

-- Why the latest intents that were given up were.
CREATE TABLE abandoned (
    row INTEGER PRIMARY KEY,
    repo INTEGER NOT NULL REFERENCES repos,
    time INTEGER NOT NULL,
    reason TEXT NOT NULL
) STRICT;

-- Commits, each after those of its parents that no compaction has dropped.
CREATE TABLE commits (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    repo INTEGER NOT NULL REFERENCES repos,
    id BLOB NOT NULL,
    branch BLOB NOT NULL,
    kind BLOB NOT NULL,
    author BLOB NOT NULL,
    -- These two are NULL until a commit of this device is sealed.
    signer BLOB,
    event INTEGER,
    is_own INTEGER NOT NULL,
    counts INTEGER NOT NULL,
    received INTEGER NOT NULL,
    -- When a compaction took it in.
    dropped INTEGER,
    parents BLOB NOT NULL,
    -- The commit itself and the key that its body was built with, until a broker has it.
    unsent BLOB,
    body_key BLOB,
    UNIQUE (id, repo)
) STRICT;
CREATE INDEX commits_by_repo ON commits (repo);
CREATE INDEX commits_by_event ON commits (event);
CREATE INDEX own_commits ON commits (repo, branch) WHERE is_own;
CREATE INDEX unsent_commits ON commits (repo) WHERE unsent NOTNULL;
CREATE INDEX dropped_commits ON commits (dropped) WHERE dropped NOTNULL;

-- A part of a compaction, less its retained changes, and the events that it replaces.
CREATE TABLE parts (
    commit_row INTEGER PRIMARY KEY REFERENCES commits ON DELETE CASCADE,
    part BLOB NOT NULL,
    replaces BLOB NOT NULL
) STRICT;

-- The repositories that were rebuilt after damage, until they have caught up with a broker.
CREATE TABLE replayed (repo INTEGER PRIMARY KEY REFERENCES repos ON DELETE CASCADE) STRICT;

-- The position from which a repository's views started at its last rebuild.
CREATE TABLE rebuilds (
    repo INTEGER PRIMARY KEY REFERENCES repos ON DELETE CASCADE,
    position INTEGER NOT NULL
) STRICT;

-- Their unsent commits that build on what has yet to come again.
CREATE TABLE parked (
    row INTEGER PRIMARY KEY,
    repo INTEGER NOT NULL REFERENCES repos ON DELETE CASCADE,
    author BLOB NOT NULL,
    replaces BLOB,
    unsent BLOB NOT NULL
) STRICT;

CREATE TABLE heads (
    repo INTEGER NOT NULL REFERENCES repos,
    branch BLOB NOT NULL,
    id BLOB NOT NULL,
    PRIMARY KEY (repo, branch, id)
) STRICT, WITHOUT ROWID;

-- The events that each broker's logs are not known to have.
CREATE TABLE outbox (
    host INTEGER NOT NULL REFERENCES hosts ON DELETE CASCADE,
    event INTEGER NOT NULL REFERENCES events ON DELETE CASCADE,
    PRIMARY KEY (host, event)
) STRICT, WITHOUT ROWID;
CREATE INDEX outbox_by_event ON outbox (event);

-- This device's files that no broker has, and that do not go with their commits.
CREATE TABLE held (
    repo INTEGER NOT NULL REFERENCES repos,
    id BLOB NOT NULL,
    -- 0 waits for room and 1 is damaged. 2 has expired, 3 is shelved and 4 is cancelled.
    reason INTEGER NOT NULL,
    expiry INTEGER,
    PRIMARY KEY (repo, id)
) STRICT, WITHOUT ROWID;

-- The objects and blocks that a broker's log needs, and that it has said it lacks.
CREATE TABLE lacking (
    host INTEGER NOT NULL REFERENCES hosts ON DELETE CASCADE,
    id BLOB NOT NULL,
    PRIMARY KEY (host, id)
) STRICT, WITHOUT ROWID;

-- Blocks of cancelled files, which a broker may hold for this account.
CREATE TABLE strays (
    host INTEGER NOT NULL REFERENCES hosts ON DELETE CASCADE,
    id BLOB NOT NULL,
    PRIMARY KEY (host, id)
) STRICT, WITHOUT ROWID;

-- The applications' data, whether or not it counts.
CREATE TABLE changes (
    row INTEGER PRIMARY KEY AUTOINCREMENT,
    repo INTEGER NOT NULL REFERENCES repos,
    branch BLOB NOT NULL,
    -- 0 is a commit's change, 1 a commit's exported state and 2 is retained by a compaction. The rest
    -- have no commit: 3 is what the repository started with, 4 the same but still to be committed
    -- by this device, and 5 is what version 1 had set aside. 6 and 7 were 0 and 2 before a rebuild.
    source INTEGER NOT NULL,
    commit_row INTEGER REFERENCES commits ON DELETE CASCADE,
    -- For those with no commit, when a compaction took them in.
    dropped INTEGER,
    is_own INTEGER NOT NULL,
    is_summary INTEGER NOT NULL,
    mark BLOB NOT NULL,
    id BLOB NOT NULL,
    author BLOB NOT NULL,
    time INTEGER NOT NULL,
    expiry INTEGER,
    parents BLOB NOT NULL,
    attachments BLOB NOT NULL,
    ops BLOB NOT NULL
) STRICT;
CREATE INDEX changes_by_branch ON changes (repo, branch);
CREATE INDEX changes_by_commit ON changes (commit_row);
CREATE INDEX stand_ins ON changes (repo, mark) WHERE source >= 6;
CREATE INDEX loose_changes ON changes (repo) WHERE commit_row ISNULL;
CREATE INDEX expiring_changes ON changes (expiry) WHERE expiry NOTNULL;

-- The root branches' events of a version 1 repository, until it is upgraded.
CREATE TABLE root_events (repo INTEGER NOT NULL REFERENCES repos, bytes BLOB NOT NULL) STRICT;
