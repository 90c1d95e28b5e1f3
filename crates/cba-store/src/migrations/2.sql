ALTER TABLE devices ADD COLUMN watch BLOB;
ALTER TABLE fleet ADD COLUMN hand_overs BLOB;

CREATE INDEX audit_by_device ON audit (device, time);

CREATE TABLE retention (
    kind TEXT PRIMARY KEY, believed BIGINT NOT NULL, checked BIGINT NOT NULL,
    jump BIGINT NOT NULL, doubted_for BIGINT NOT NULL
);
INSERT INTO retention SELECT 'audit', time, time, 0, 0 FROM audit ORDER BY time DESC LIMIT 1;
INSERT INTO retention SELECT 'verdicts', believed, checked, 0, 0 FROM retention;

CREATE TABLE probe (filler BLOB NOT NULL);

CREATE TABLE scores (
    device TEXT NOT NULL, time BIGINT NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (device, time)
) WITHOUT ROWID;

CREATE TABLE webhooks (id TEXT PRIMARY KEY, sealed BLOB NOT NULL, last_failure TEXT);

CREATE TABLE alerts (
    webhook TEXT NOT NULL, device TEXT NOT NULL, serial BIGINT NOT NULL,
    id TEXT NOT NULL, body TEXT NOT NULL, due BIGINT NOT NULL, tries BIGINT NOT NULL,
    PRIMARY KEY (webhook, device, serial)
);
CREATE INDEX alerts_by_due ON alerts (webhook, due);

-- PostgreSQL only: a chunk stays whole in its row, since it does not compress and changes with each proof.
ALTER TABLE history SET (toast_tuple_target = 8160);
