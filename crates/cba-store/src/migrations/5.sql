CREATE TABLE calibrations (device TEXT PRIMARY KEY, record BLOB NOT NULL, calibration BLOB NOT NULL);
