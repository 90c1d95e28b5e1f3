CREATE TABLE tallies (device TEXT NOT NULL, day BIGINT NOT NULL, record BLOB NOT NULL, PRIMARY KEY (device, day));
