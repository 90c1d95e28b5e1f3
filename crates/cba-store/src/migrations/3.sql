CREATE TABLE attestations (device TEXT PRIMARY KEY, record BLOB NOT NULL);
