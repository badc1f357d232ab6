-- Earlier releases run unchanged on these tables, so this may be applied before the code is deployed.

-- For a config: a digest of what storefronts get, which is the value less its private fields. It is a JSON array
-- of what the digest was worked out from and then the digest, so that one left behind by an earlier release is noticed.
ALTER TABLE records ADD COLUMN edition TEXT;

-- For a shop from a backup: since when it had been silent, if it was.
ALTER TABLE shops ADD COLUMN silent_from INTEGER;
