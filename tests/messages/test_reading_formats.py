import struct

import numpy as np
import pytest

from risctl.config.settings import Settings
from risctl.errors import InputError
from risctl.messages.reading_wire import ReadingDecoder

TAGS = struct.pack("<HBQQ", 0x5FF0, 1, 5, 0)
STREAM, MESSAGE = "gnuradio-stream", "gnuradio-message"
TAPS = b"\x0a\x0a\0\0\0\2\1\0" + struct.pack(">4f", 1, 2, 0, 0)


def tagged(*keys):
    tags = [bytes(8) + b"\x02" + struct.pack(">H", len(key)) + key + TAPS + b"\x01" for key in keys]
    return struct.pack("<HBQQ", 0x5FF0, 1, 5, len(tags)) + b"".join(tags) + bytes(16)


@pytest.mark.parametrize(
    ("settings", "frame", "values"),
    [
        (("risctl", "power", "linear"), b'{"power_db": -20, "time": 5}', [0.01]),
        (("risctl", "complex", "linear"), b'{"response": [1, -2.5]}', [1 - 2.5j]),
        ((STREAM, "power", "linear"), struct.pack("<3f", 2, -1, 4), [2, np.nan, 4]),
        ((STREAM, "power", "db"), TAGS + struct.pack("<2f", -10, 9.9e37), [0.1, np.nan]),
        ((STREAM, "complex", "linear"), struct.pack("<2f", 1, 2), [1 + 2j]),
        ((MESSAGE, "power", "linear"), b"\x04" + struct.pack(">d", 3), [3]),
        ((MESSAGE, "power", "db"), b"\x07\x06\x0a\x08\0\0\0\2\1\0" + struct.pack(">2f", 10, 20), [10, 100]),
        ((MESSAGE, "complex", "linear"), b"\x05" + struct.pack(">2d", 3, 4), [3 + 4j]),
        (("risctl", "csi", "linear"), b'{"csi": [[3, 4], [0, 0], [0, -5]], "power_db": 20}', [[6 + 8j, 0, -10j]]),
        (("risctl", "csi", "linear"), b'{"csi": [[0, 0], [0, 0]]}', [[np.nan, np.nan]]),
        ((STREAM, "csi", "linear"), tagged(b"ofdm_sync_chan_taps", b"other", b"csi"), [[1 + 2j, 0]] * 2),
        ((STREAM, "csi", "linear"), tagged(), []),
        ((MESSAGE, "csi", "linear"), b"\x07\x09\x07\x02\0\3csi" + TAPS + b"\x06\x06", [[1 + 2j, 0]]),
    ],
)
def test_each_format_gives_linear_values(settings, frame, values):
    batch = ReadingDecoder(*settings).decode([b"topic", frame])
    np.testing.assert_allclose(batch.values, values)
    assert batch.refused == sum(np.isnan(value).any() for value in values)


@pytest.mark.parametrize(
    ("format", "frame", "words"),
    [
        ("risctl", b'{"power_db": true}', "finite number"),
        ("risctl", b'{"power_db": 1, "time": "now"}', "Unix seconds"),
        ("risctl", b"\0\0\x80\x3f", "readings.format"),
        (STREAM, b'{"power_db": -4}', 'looks like "risctl"'),
        (STREAM, b"12345", "not a row"),
        (MESSAGE, b"\x05" + bytes(16), "readings.kind"),
        (MESSAGE, b"\x04\0", "has 1 bytes"),
    ],
)
def test_a_wrong_message_names_the_fix(format, frame, words):
    with pytest.raises(InputError, match=words):
        ReadingDecoder(format, "power", "linear").decode([frame])


@pytest.mark.parametrize(
    ("format", "frame", "words"),
    [
        ("risctl", b'{"csi": [1, 2]}', "a pair of numbers"),
        ("risctl", b'{"csi": [[1, "2"], [1, 2]]}', "a pair of numbers"),
        ("risctl", b'{"csi": [[1, 2]]}', "2 to 2048"),
        ("risctl", b'{"csi": [[1, 2], [1, 2]], "power_db": 1e4}', "within 300 dB"),
        ("risctl", b'{"csi": [[1, 2], [1, 2]], "receiver": 3}', "name is text"),
        ("risctl", b'{"power_db": 1}', 'kind = "power"'),
        (STREAM, bytes(16), "Pass Tags"),
        (STREAM, tagged(b"csi")[:-20], "cut short"),
        (MESSAGE, b"\x07\x06" + TAPS, "metadata has no"),
    ],
)
def test_wrong_csi_names_the_fix(format, frame, words):
    with pytest.raises(InputError, match=words):
        ReadingDecoder(format, "csi", "linear").decode([frame])


@pytest.mark.parametrize(
    ("tables", "words"),
    [({"readings": {}, "estimates": {}}, "keep one"), ({"readings": {"delay_ms": -1}}, 'delay_ms: write "auto"')],
)
def test_a_wrong_readings_table_names_the_fix(tables, words):
    with pytest.raises(InputError, match=words):
        Settings.parse(tables | {"boards": [{"name": "a", "driver": "sim", "profile": "ideal-1bit"}]})
