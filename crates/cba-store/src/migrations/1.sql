CREATE TABLE cba_schema (version BIGINT NOT NULL);
INSERT INTO cba_schema VALUES (0);

CREATE TABLE fleet (revision BIGINT NOT NULL, record BLOB NOT NULL);

CREATE TABLE devices (name TEXT PRIMARY KEY, invite BLOB UNIQUE, record BLOB NOT NULL) WITHOUT ROWID;

CREATE TABLE templates (device TEXT PRIMARY KEY, template BLOB NOT NULL);

CREATE TABLE verdicts (
    device TEXT NOT NULL, attempt BLOB NOT NULL, time BIGINT NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (device, attempt)
) WITHOUT ROWID;
CREATE INDEX verdicts_by_time ON verdicts (time);

CREATE TABLE refusals (device TEXT PRIMARY KEY, record BLOB NOT NULL, grounds TEXT NOT NULL);

CREATE TABLE history (
    device TEXT NOT NULL, shelf BIGINT NOT NULL, serial BIGINT NOT NULL,
    resumable BLOB, fingerprints BLOB NOT NULL,
    PRIMARY KEY (device, shelf, serial)
);

CREATE TABLE audit (time BIGINT NOT NULL, device TEXT, event TEXT NOT NULL, detail TEXT NOT NULL);
CREATE INDEX audit_by_time ON audit (time);
