DROP TABLE attestations;
ALTER TABLE devices DROP COLUMN watch;
ALTER TABLE calibrations DROP COLUMN record;
ALTER TABLE webhooks ADD COLUMN paused BIGINT NOT NULL DEFAULT 0;
CREATE INDEX place_keys_by_device ON place_keys (device);

-- PostgreSQL only: schema 4 made these.
DROP FUNCTION IF EXISTS cba_fetch, cba_change;
