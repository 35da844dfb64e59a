-- A recording as risctl 0.1.0 wrote it. Every later release must open it, so never regenerate this file.
PRAGMA application_id = 1380537187;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, settings INTEGER NOT NULL, source TEXT NOT NULL, outcome TEXT NOT NULL,
    arrival_time REAL NOT NULL, seq INTEGER, estimate_time REAL, dtype TEXT, channel BLOB,
    algorithm TEXT, states BLOB, previous BLOB, power REAL, ready_ms REAL, wire_ms REAL, total_ms REAL
);
INSERT INTO "entries" VALUES(1,1,'estimate','applied',1.7978336904606738091e+09,0,1.79783369045953440659e+09,'complex128',X'4184DB89ED17C03FA3BC69BC7C4EEE3FCC45BDE9CFE8C0BF28AFDAC1FF84E6BF6DB068A4577EE43FBBC89C952A3FF4BFF0D484ECBBDABA3FFBF42049DDF1E3BFED43E6183424E1BFE30C8BC3AD28A53FE6D1CE955F24D73F83231ABCA99902C03C10BD262FDDF43F7E259D805D01CCBF','optimal',X'030303000303',NULL,1.59560436517178541038e+01,5.87791000043580424971e-01,1.31075000126656959764e-01,8.24792999992496334016e-01);
INSERT INTO "entries" VALUES(2,1,'estimate','applied',1.79783369046702742573e+09,1,1.79783369046540951723e+09,'complex64',X'69F0B03E28C4143F9155523F3CA9BA3E0C2FA93E8998963EDBCDA6BFC3D5E83C67C5673F62F50B3F358BE43E41883CBFC47509BFDED126BE','optimal',X'030300030300',NULL,8.20321485998649357895e+00,4.27963999982239329256e-01,1.00068000165265402756e-01,5.99769000018568476662e-01);
INSERT INTO "entries" VALUES(3,1,'estimate','applied',1.79783369048000383379e+09,2,1.79783369047851181027e+09,'complex64',X'3697413E3018463FD8D205BFD8FA8F3E117DD3BE55C70DBF00411CC0DC417A3FD05CE63F45019FBE0774923F9B5BA8BED29DA6BE21CA4ABF','optimal',X'000000030300',NULL,1.95178329803588859192e+01,0.447514000143201,1.23343000041131745092e-01,6.45778000034624710679e-01);
INSERT INTO "entries" VALUES(4,1,'push','applied',1.79783369049185681341e+09,NULL,NULL,NULL,NULL,NULL,X'010101010101',NULL,NULL,0.0,1.33999000127005274407e-01,1.6467309999370627338e+00);
CREATE TABLE events (time REAL NOT NULL, json TEXT NOT NULL);
INSERT INTO "events" VALUES(1.7978336904384636879e+09,'{"event": "link", "board": "wall", "link": "up", "error": null}');
CREATE TABLE settings (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "settings" VALUES(1,'{"risctl": "0.1.0", "boards": [{"mounting": {"name": "wall", "profile": "paper-limited-range", "frequency_hz": null, "rows": 2, "columns": 3, "pitch_mm": null, "position_mm": null, "transpose": false, "flip": "none", "rotate": 0, "invert": false, "group": [1, 1], "send": "elements"}, "profile": {"format": 1, "name": "paper-limited-range", "description": "The PDA model, four levels within 200 degrees", "credit": "D. K. Pekcan, H. Liao and E. Ayanoglu, arXiv 2507.07342", "rows": 2, "columns": 3, "pitch_mm": null, "labels": null, "codes": null, "bits": null, "model": {"levels": 4, "phase_range_deg": 200.0, "beta_min": 0.2, "alpha": 1.6, "phi_deg": 90.0, "rotation_deg": 0.0}, "measured": [], "corrections": [], "stuck": []}}], "solver": {"algorithm": "auto", "budget_ms": 5, "max_age_ms": null, "min_gain_db": 0, "kernel": "numpy"}}');
COMMIT;
