-- Written as 1.sql is. It adds repositories that decisions govern, and the upgrade to them.
-- In `events`, a payer of -1 is nobody: a decision, or an event that a compaction has dropped.
-- In `holds`, kind 3 is held by one event, whose position is the holder.
-- In `blocks`, a payer of 0 marks a block that is paid for in the overlay that it was inherited from.

-- 0 if the device never agreed to be this account's. It then stands for the account in no grant.
ALTER TABLE devices ADD COLUMN has_consent BIGINT NOT NULL DEFAULT 1;

-- What a write must check under the overlay's lock. Only governed and frozen overlays have a row.
CREATE TABLE overlays (
    overlay BIGINT PRIMARY KEY,
    -- 0 is in use, 1 is frozen, 2 is being deleted and 3 has been deleted.
    state BIGINT NOT NULL,
    -- How many decisions a publisher must have read, or 0 if there are none.
    members_changed_at BIGINT NOT NULL,
    -- How often a compaction has turned void after it had dropped something.
    refills BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX overlays_being_deleted ON overlays (overlay) WHERE state = 2;

-- Which account has entered as which member, with which login key. The passes are sealed.
CREATE TABLE entrants (
    overlay BIGINT NOT NULL,
    member BLOB NOT NULL,
    account BLOB NOT NULL,
    bearer BLOB NOT NULL,
    -- 1 if the pass had ended before it was first shown.
    was_removed BIGINT NOT NULL,
    saved BIGINT NOT NULL,
    body BLOB NOT NULL,
    PRIMARY KEY (overlay, member, account, bearer)
);
CREATE INDEX entrants_by_account ON entrants (account, overlay);

-- The compactions that are not void.
CREATE TABLE compactions (
    overlay BIGINT NOT NULL,
    -- The hash of its list of parts.
    id BLOB NOT NULL,
    sequence BIGINT NOT NULL,
    -- When the collector should look at it. Never, if it is done or lacks a part.
    due BIGINT NOT NULL,
    -- The lookup number of a part that has yet to come or lacks a body, or -1.
    awaits BIGINT NOT NULL,
    -- How far it has been carried out. Once it is done, `next_part` is -1.
    next_part BIGINT NOT NULL,
    next_mark BIGINT NOT NULL,
    -- Its rows in `replaced`, at most.
    marks BIGINT NOT NULL,
    -- Its list of parts, until it is done.
    body BLOB NOT NULL,
    PRIMARY KEY (overlay, id)
);
CREATE INDEX compactions_by_sequence ON compactions (overlay, sequence);
CREATE INDEX compactions_due ON compactions (overlay, due) WHERE due < 9223372036854775807;
CREATE INDEX compactions_awaiting ON compactions (awaits) WHERE awaits >= 0;

-- The lookup numbers of the events that compactions have replaced. Peers cannot add these.
CREATE TABLE replaced (
    overlay BIGINT NOT NULL,
    lookup BIGINT NOT NULL,
    sequence BIGINT NOT NULL,
    PRIMARY KEY (overlay, lookup, sequence)
) WITHOUT ROWID;

-- The overlays that have taken over from frozen ones.
CREATE TABLE successions (
    successor BIGINT PRIMARY KEY,
    successor_name BLOB NOT NULL,
    overlay BIGINT NOT NULL,
    name BLOB NOT NULL,
    -- The account that asked first, or zeros for a peer.
    asker BLOB NOT NULL,
    -- The inherited blocks: 0 are being listed, 1 are held, 2 are being let go and 3 have been.
    state BIGINT NOT NULL,
    -- The last block that state 0 or 2 has dealt with.
    progress BLOB NOT NULL,
    -- The old overlay's usage when the listing began.
    used BIGINT NOT NULL,
    -- 1 once the old overlay's hostings and quota apply.
    is_in_force BIGINT NOT NULL,
    -- The peers that the old overlay had by then.
    peers BLOB NOT NULL
);
CREATE INDEX successions_by_overlay ON successions (overlay);
CREATE INDEX successions_at_work ON successions (successor) WHERE state IN (0, 2);

CREATE INDEX damaged_blocks ON blocks (overlay) WHERE damaged = 1;
CREATE INDEX wants_by_origin ON wants (overlay, origin);
