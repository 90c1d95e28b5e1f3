CREATE TABLE calibrations (device TEXT PRIMARY KEY, record BYTEA NOT NULL, calibration BYTEA NOT NULL);
