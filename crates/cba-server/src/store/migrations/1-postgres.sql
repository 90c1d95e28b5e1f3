CREATE TABLE cba_schema (version BIGINT NOT NULL);
INSERT INTO cba_schema VALUES (0);

CREATE TABLE fleet (revision BIGINT NOT NULL, record BYTEA NOT NULL);

CREATE TABLE devices (name TEXT PRIMARY KEY, invite BYTEA UNIQUE, record BYTEA NOT NULL);

CREATE TABLE templates (device TEXT PRIMARY KEY, template BYTEA NOT NULL);

CREATE TABLE verdicts (
    device TEXT NOT NULL, attempt BYTEA NOT NULL, time BIGINT NOT NULL, record BYTEA NOT NULL,
    PRIMARY KEY (device, attempt)
);
CREATE INDEX verdicts_by_time ON verdicts (time);

CREATE TABLE refusals (device TEXT PRIMARY KEY, record BYTEA NOT NULL, grounds TEXT NOT NULL);

CREATE TABLE history (
    device TEXT NOT NULL, shelf BIGINT NOT NULL, serial BIGINT NOT NULL,
    resumable BYTEA, fingerprints BYTEA NOT NULL,
    PRIMARY KEY (device, shelf, serial)
);

CREATE TABLE audit (time BIGINT NOT NULL, device TEXT, event TEXT NOT NULL, detail TEXT NOT NULL);
CREATE INDEX audit_by_time ON audit (time);
