-- Earlier releases run unchanged on these tables, so this may be applied before the code is deployed.

-- Every kept revision of every layer. A collection's schema is here too, under the name $schema.
CREATE TABLE layers (
  serial INTEGER PRIMARY KEY,
  collection TEXT NOT NULL,
  name TEXT NOT NULL,
  revision INTEGER NOT NULL,
  -- 1 for a layer's newest revision, unless that left it with neither a value nor a release.
  is_current INTEGER NOT NULL,
  at INTEGER NOT NULL,
  author TEXT NOT NULL,
  action TEXT NOT NULL,
  -- Why the guard took a release back, or the revision that a rollback brought back.
  note TEXT,
  -- The run of the restore that wrote it.
  restored_in INTEGER,
  value TEXT,
  -- JSON: the next value, with its share, its time and whether it is guarded.
  release TEXT,
  UNIQUE (collection, name, revision)
) STRICT;
CREATE INDEX current_layers ON layers (is_current) WHERE is_current = 1;

-- Changes with any layer, so that an isolate's question to the purge log brings them only if it lacks them.
ALTER TABLE purge_state ADD COLUMN layers_version INTEGER NOT NULL DEFAULT 0;
-- How many rows of layers an unfinished restore has yet to bring back.
ALTER TABLE purge_state ADD COLUMN layers_awaited INTEGER NOT NULL DEFAULT 0;
