-- Earlier releases run unchanged on these tables, so this may be applied before the code is deployed.

-- Which labels of a pushed record came from its source: 1 for the shop, and 2 for the tags.
-- For its aliases, origin_aliases says so.
ALTER TABLE records ADD COLUMN origin_labels INTEGER;
-- The revision that its newest one brought back, if that was a rollback.
ALTER TABLE records ADD COLUMN rollback_of INTEGER;
-- 1 if its last push changed it without raising its version.
ALTER TABLE records ADD COLUMN has_inherited_version INTEGER;
-- The run of the restore that wrote it, until it is next pushed.
ALTER TABLE records ADD COLUMN restored_in INTEGER;

-- As in records, with 4 for the aliases.
ALTER TABLE revisions ADD COLUMN origin_labels INTEGER;
ALTER TABLE revisions ADD COLUMN rollback_of INTEGER;
-- When its record had last been pushed, or 0 if never. A redaction goes by this.
ALTER TABLE revisions ADD COLUMN pushed_at INTEGER;
-- 1 if it was made here, and did not come from a backup.
ALTER TABLE revisions ADD COLUMN is_own INTEGER;

-- While a restore is unfinished, the revision numbers up to this one are left to its backup.
ALTER TABLE history_size ADD COLUMN reserved_up_to INTEGER NOT NULL DEFAULT 0;
-- The HISTORY_REVISIONS that cron last applied, and how far by serial; null once it has reached the end.
ALTER TABLE history_size ADD COLUMN trimmed_to INTEGER;
ALTER TABLE history_size ADD COLUMN trimmed_through INTEGER;

-- When its allowed origins were last set. It tells a list that was cleared from one that was never given.
ALTER TABLE shops ADD COLUMN origins_at INTEGER;
UPDATE shops SET origins_at = edit.at FROM (
  SELECT audit.shops ->> 0 AS shop, max(at) AS at FROM audit WHERE kind = 'admin' AND action = 'shop.edit' GROUP BY 1
) AS edit WHERE shops.shop = edit.shop;

-- 2 while a restore has yet to bring back what storefronts need, 1 for the rest of it, and otherwise 0.
ALTER TABLE purge_state ADD COLUMN restoring INTEGER NOT NULL DEFAULT 0;

-- The purge log's number, and the time, when it began.
ALTER TABLE restores ADD COLUMN run INTEGER;
ALTER TABLE restores ADD COLUMN started_at INTEGER;
ALTER TABLE restores ADD COLUMN is_merge INTEGER;
-- When the backup was made, and how many of the first rows are what storefronts need. Null if not known.
ALTER TABLE restores ADD COLUMN made_at INTEGER;
ALTER TABLE restores ADD COLUMN needed INTEGER;

-- What a restore must not bring back. A shop or record is known by a digest of its name.
CREATE TABLE erasures (
  kind TEXT NOT NULL CHECK (kind IN ('redact', 'delete', 'uninstall', 'record')),
  digest TEXT NOT NULL,
  -- What was pushed or made from then on was spared.
  spared_from INTEGER NOT NULL,
  at INTEGER NOT NULL,
  -- The number of its purge. Null if it came from a backup.
  seq INTEGER,
  PRIMARY KEY (kind, digest)
) STRICT, WITHOUT ROWID;
CREATE INDEX erasures_by_time ON erasures (at);
