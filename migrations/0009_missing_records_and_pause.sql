-- Earlier releases run unchanged on these tables, so this may be applied before the code is deployed.

-- When a fetched record's origin first answered 404, and the row's stamp at the time. The row is kept for some
-- minutes, to stand in if the origin then fails. Any write gives it another stamp, which ends the mark.
ALTER TABLE records ADD COLUMN missing_since INTEGER;
ALTER TABLE records ADD COLUMN missing_stamp INTEGER;
CREATE INDEX missing_records ON records (missing_since) WHERE missing_since IS NOT NULL;

-- 1 while no page is to be cached or served from a cache.
ALTER TABLE purge_state ADD COLUMN pages_paused INTEGER NOT NULL DEFAULT 0;
