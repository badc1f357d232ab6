-- Release 0.1.0 runs unchanged on these tables, so this may be applied before the code is deployed.

-- For a push that went to Postgres: when it took it, in microseconds by its own clock.
ALTER TABLE records ADD COLUMN committed_at INTEGER;
