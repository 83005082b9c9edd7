BEGIN;
-- Whose archive this is, in one row.
CREATE TABLE admin (did TEXT NOT NULL);
-- The allowlist as last read. `entry` is the key of the admin's record, and `revision` that of the
-- publisher's repository when it was last read whole.
CREATE TABLE publishers (did TEXT PRIMARY KEY, entry TEXT NOT NULL, name TEXT, revision INTEGER);
-- Their records. `is_own` marks what was published here, to which no retention applies.
CREATE TABLE items (
    did TEXT NOT NULL REFERENCES publishers ON DELETE CASCADE, key TEXT NOT NULL,
    version TEXT NOT NULL, cid1 TEXT NOT NULL, cid2 TEXT NOT NULL, record TEXT NOT NULL,
    created INTEGER NOT NULL, is_own INTEGER NOT NULL, is_kept INTEGER NOT NULL,
    PRIMARY KEY (did, key));
CREATE INDEX items_by_cid1 ON items (cid1);
CREATE INDEX items_by_cid2 ON items (cid2);
CREATE INDEX items_by_age ON items (created, did, key);
-- Publications and withdrawals whose record or signal is still to come.
CREATE TABLE outbox (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    did TEXT NOT NULL REFERENCES publishers ON DELETE CASCADE, key TEXT NOT NULL,
    is_pin INTEGER NOT NULL, cid1 TEXT NOT NULL, cid2 TEXT NOT NULL, record TEXT NOT NULL,
    problem TEXT, UNIQUE (did, key));
CREATE VIEW claims AS
    SELECT cid1 AS cid, created FROM items WHERE is_kept
    UNION ALL SELECT cid2, created FROM items WHERE is_kept
    UNION ALL SELECT cid1, 0 FROM outbox WHERE is_pin
    UNION ALL SELECT cid2, 0 FROM outbox WHERE is_pin;
-- What Kubo has pinned: `made` by this database, `found` under the archive's name, or the `operator`'s.
CREATE TABLE pins (cid TEXT PRIMARY KEY, origin TEXT NOT NULL, size INTEGER NOT NULL);
CREATE TABLE setbacks (
    cid TEXT PRIMARY KEY, failures INTEGER NOT NULL, not_before INTEGER NOT NULL,
    problem TEXT NOT NULL);
CREATE VIEW held AS
    SELECT * FROM items WHERE is_kept
    AND cid1 IN (SELECT cid FROM pins) AND cid2 IN (SELECT cid FROM pins);
-- The items that the mirror account has a record of, and of which version.
CREATE TABLE mirrors (
    did TEXT NOT NULL, key TEXT NOT NULL, version TEXT NOT NULL, PRIMARY KEY (did, key));
CREATE TABLE sessions (
    hash BLOB PRIMARY KEY, did TEXT NOT NULL, name TEXT NOT NULL, expires INTEGER NOT NULL);
-- Each account's grant under its DID, and the OAuth client's key.
CREATE TABLE secrets (name TEXT PRIMARY KEY, sealed BLOB NOT NULL);
PRAGMA user_version = 1;
COMMIT;
