CREATE TABLE attestations (device TEXT PRIMARY KEY, record BYTEA NOT NULL);
