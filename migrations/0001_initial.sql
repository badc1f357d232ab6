-- Times are Unix milliseconds, days are days since 1970 (UTC), and lists are JSON arrays.
-- D1 bills a row write for every index touched, so tables are keyed by what they are read by.

-- The one row that every isolate reads to renew its tag cache.
CREATE TABLE purge_state (
  id INTEGER PRIMARY KEY CHECK (id = 1),
  head INTEGER NOT NULL,
  floor INTEGER NOT NULL,
  pruned_day INTEGER NOT NULL,
  d1_scarce_day INTEGER NOT NULL,
  objects_scarce_day INTEGER NOT NULL
) STRICT;
INSERT INTO purge_state VALUES (1, 0, 0, 0, 0, 0);

CREATE TABLE purges (
  tag TEXT PRIMARY KEY,
  seq INTEGER NOT NULL,
  soft INTEGER NOT NULL,
  expire INTEGER NOT NULL,
  hard INTEGER NOT NULL,
  at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX purges_by_seq ON purges (seq);

-- The body comes last, so that reading the other columns does not page it in.
CREATE TABLE records (
  collection TEXT NOT NULL,
  id TEXT NOT NULL,
  shop TEXT,
  tags TEXT NOT NULL,
  aliases TEXT NOT NULL,
  etag TEXT NOT NULL,
  content_type TEXT NOT NULL,
  size INTEGER NOT NULL,
  version INTEGER,
  pushed INTEGER NOT NULL,
  origin_etag TEXT,
  origin_modified TEXT,
  cache_version TEXT NOT NULL,
  stamp INTEGER NOT NULL,
  purged INTEGER NOT NULL,
  checked_at INTEGER NOT NULL,
  encoding TEXT NOT NULL CHECK (encoding IN ('text', 'base64', 'blob')),
  body TEXT NOT NULL,
  PRIMARY KEY (collection, id)
) STRICT;
CREATE INDEX records_by_shop ON records (shop) WHERE shop IS NOT NULL;

-- Ids and aliases share one name space. The serial lets an isolate load only the new names.
CREATE TABLE names (
  serial INTEGER PRIMARY KEY AUTOINCREMENT,
  collection TEXT NOT NULL,
  name TEXT NOT NULL,
  id TEXT NOT NULL,
  UNIQUE (collection, name)
) STRICT;

-- The last version of a deleted record, so that a late retry cannot bring it back.
CREATE TABLE tombstones (
  collection TEXT NOT NULL,
  id TEXT NOT NULL,
  version INTEGER NOT NULL,
  at INTEGER NOT NULL,
  PRIMARY KEY (collection, id)
) STRICT, WITHOUT ROWID;

-- R2 objects that no record points to: uploads under way, and replaced values.
CREATE TABLE orphans (
  blob TEXT PRIMARY KEY,
  at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE shops (
  shop TEXT PRIMARY KEY,
  allowed_origins TEXT NOT NULL DEFAULT '[]',
  last_seen INTEGER,
  fingerprint TEXT,
  report TEXT
) STRICT, WITHOUT ROWID;

CREATE TABLE api_keys (
  serial INTEGER PRIMARY KEY AUTOINCREMENT,
  public_key TEXT NOT NULL UNIQUE,
  shop TEXT NOT NULL,
  sealed_secret TEXT NOT NULL,
  per_minute INTEGER NOT NULL,
  per_day INTEGER NOT NULL,
  allowed_origins TEXT NOT NULL,
  created_at INTEGER NOT NULL,
  expires_at INTEGER,
  revoked_at INTEGER,
  revision INTEGER NOT NULL
) STRICT;
CREATE INDEX api_keys_by_shop ON api_keys (shop);

-- The key is empty for keyless reads.
CREATE TABLE usage (
  shop TEXT NOT NULL,
  day INTEGER NOT NULL,
  key TEXT NOT NULL,
  requests INTEGER NOT NULL,
  refused INTEGER NOT NULL,
  bytes INTEGER NOT NULL,
  last_at INTEGER NOT NULL,
  PRIMARY KEY (shop, day, key)
) STRICT, WITHOUT ROWID;
CREATE INDEX usage_by_day ON usage (day);

CREATE TABLE daily_stats (
  day INTEGER NOT NULL,
  name TEXT NOT NULL,
  count INTEGER NOT NULL,
  PRIMARY KEY (day, name)
) STRICT, WITHOUT ROWID;

-- Usage buckets already added to the two tables above.
CREATE TABLE ledger (
  bucket TEXT PRIMARY KEY,
  at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE webhook_deliveries (
  id TEXT PRIMARY KEY,
  at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
