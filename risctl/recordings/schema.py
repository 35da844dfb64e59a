"""The tables of a recording. docs/reference/recordings.md describes them."""

FORMAT = 3
OLDEST_FORMAT = 1
"""Format 2 has no readings' columns after pattern. Format 1 also lacks readings, patterns and all after total_ms."""
APPLICATION_ID = int.from_bytes(b"RISc", "big")
SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE settings (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, settings INTEGER NOT NULL, source TEXT NOT NULL, outcome TEXT NOT NULL,
    arrival_time REAL NOT NULL, seq INTEGER, estimate_time REAL, dtype TEXT, channel BLOB,
    algorithm TEXT, states BLOB, previous BLOB, power REAL, ready_ms REAL, wire_ms REAL, total_ms REAL,
    receivers INTEGER, frequencies INTEGER, frequencies_hz BLOB, steps INTEGER
);
CREATE TABLE patterns (id INTEGER PRIMARY KEY, states BLOB NOT NULL);
CREATE TABLE readings (
    id INTEGER PRIMARY KEY, settings INTEGER NOT NULL, outcome TEXT NOT NULL, arrival_time REAL NOT NULL, time REAL,
    power_db REAL, response_re REAL, response_im REAL, pattern INTEGER, receiver TEXT, csi BLOB
);
CREATE TABLE events (time REAL NOT NULL, json TEXT NOT NULL);
COMMIT;
"""
