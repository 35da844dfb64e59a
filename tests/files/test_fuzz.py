"""Any bytes give a result or an InputError, in every reader that we wrote."""

import gzip
import io
import json
import os
import random
import re
from pathlib import Path

import numpy as np
import pytest
from test_lab_tools import BOOK, CHANNEL, CHANNELS, DB, PATTERNS, READINGS, STATES, SURFACE

from risctl import InputError, Learner
from risctl.calibration.import_files import import_files
from risctl.logs.channel_log import open_log
from risctl.logs.channel_options import LogOptions
from risctl.logs.reading_options import ReadingOptions
from risctl.logs.readings import read_readings
from risctl.surfaces.pattern_files import read_patterns

ROUNDS = int(os.environ.get("RISCTL_FUZZ_ROUNDS", "120"))
TOKENS = b'[ ] [] [[]] {} {"a":{}} " , ; : # 0 -1 1e999 1e308 nan null true 0x 0x1 1+2i \x00 \xff \xc2\xb2'.split()
TOKENS += [b"", b" ", b"\n", b"\r", b"\t", b"9" * 30, b"9" * 5000]


def ignore(note):
    pass


def saved(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def learner():
    taught = Learner(SURFACE)
    for states, level in zip(STATES, DB, strict=True):
        taught.tell(states, level)
    taught.save("learner.json")
    return [Path("learner.json").read_bytes()]


ESTIMATE = {"h0": [1, 0], "h": CHANNEL[0, 1:].view(float).reshape(-1, 2).tolist(), "seq": 1}
OCTAVE = "# Created by Octave 8\n# name: states\n# type: matrix\n# rows: 2\n# columns: 4\n 0 1 1 0\n 1 0 0 1\n"
HEX = [
    "id,hex\n1,0x63\n2,0xD7 # left\n",
    '{"PATTERNS": [{"ID": "1", "HEX": "0x63"}]}',
    "# risctl codebook, format 1\nlabel,hex\naz0,0x63\n",
]
CALIBRATIONS = [
    "Frequency (GHz),Voltage (V),Magnitude (dB),Phase (deg)\n5.2,0,-1,-150\n5.2,5,-4,35\n5.3,0,-1,-140\n5.3,5,-4,45\n",
    "freq_hz,ON_re,ON_im,OFF_re,OFF_im\n5e9,0.9,0.1,-0.8,0.1\n6e9,0.8,0.2,-0.7,0.3\n",
    "! one port\n# GHz S MA R 50\n5.2 0.9 10\n5.3 0.8 20\n",
]
READERS = {
    "patterns": (
        lambda path: read_patterns(str(path), SURFACE),
        lambda: [*PATTERNS.values(), *HEX, OCTAVE, json.dumps(BOOK.tolist()), saved(np.save, BOOK)],
    ),
    "readings": (
        lambda path: read_readings(path, SURFACE, ReadingOptions(), ignore),
        lambda: [*READINGS.values(), saved(np.savez, states=STATES, power_db=DB)],
    ),
    "channels": (
        lambda path: list(open_log(path, [(2, 4)], LogOptions(), ignore).estimates),
        lambda: [*CHANNELS.values(), json.dumps(ESTIMATE), json.dumps([ESTIMATE]), saved(np.save, CHANNEL)],
    ),
    "calibrations": (lambda path: import_files([path], [], [], None, [], ignore), lambda: CALIBRATIONS),
    "learners": (lambda path: Learner.load(path, SURFACE).best(), learner),
}


def damaged(data, rng):
    """Words, numbers and marks are replaced or added, and stretches dropped or repeated."""
    for _ in range(rng.randint(1, 3)):
        parts = re.findall(rb"(?s)[-\w.]+|.", data) or [b""]
        at, other = rng.randrange(len(parts)), rng.randrange(len(parts))
        token = rng.choice(TOKENS)
        choices = [[*parts[:at], token, *parts[at + step :]] for step in (0, 1, 1)]
        choices += [parts[:at], parts[:at] + parts[other:], [token if part == parts[at] else part for part in parts]]
        data = b"".join(rng.choice(choices))
    return gzip.compress(data)[: rng.choice([None, -5])] if rng.random() < 0.05 else data


@pytest.mark.parametrize("name", READERS)
def test_any_bytes_give_a_result_or_an_input_error(name):
    read, samples = READERS[name]
    samples = [sample.encode() if isinstance(sample, str) else sample for sample in samples()]
    rng, results = random.Random(name), 0
    for number, data in enumerate(TOKENS + [damaged(rng.choice(samples), rng) for _ in range(ROUNDS)]):
        (path := Path(f"{number}{rng.choice(['.txt', '.txt', '.json'])}")).write_bytes(data)
        try:
            read(path)
            results += 1
        except InputError:
            pass
        except Exception as error:
            pytest.fail(f"{error!r} from {data[:2000]!r}")
    assert results  # Or the damage is too heavy to reach far into the reader.
