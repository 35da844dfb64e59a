"""The estimate formats, on messages captured from GNU Radio."""

import json

import numpy as np
import pytest

from rig import ROOT
from risctl import InputError
from risctl.messages.estimate import Arrangement
from risctl.messages.wire import Decoder

DATA = json.loads((ROOT / "tests/data/gnuradio-captures.json").read_text())
VECTORS = [[complex(*pair) for pair in vector] for vector in DATA["vectors"]]
MESSAGES = {name: [bytes.fromhex(frame) for frame in capture[0]] for name, capture in DATA["captures"].items()}
MESSAGES["risctl binary"] = [b"", b'{"seq": 7, "dtype": "complex128"}', np.array(VECTORS[0]).tobytes()]
MESSAGES["risctl json"] = [b'{"seq": 7, "h0": [1, 2], "re": [3, 0, -1], "im": [-4, 0.5, 0]}']
MESSAGES["message from 3.8"] = [bytes.fromhex("0a0a000000040100") + np.array(VECTORS[0], ">c16").tobytes()]
FORMATS = {"s": "gnuradio-stream", "m": "gnuradio-message", "r": "risctl"}


def decode(format, frames):
    return Decoder(format, Arrangement([(1, 3)])).decode(frames)


@pytest.mark.parametrize("name", MESSAGES)
def test_each_format_gives_the_newest_vector(name):
    estimate, older = decode(FORMATS[name[0]], MESSAGES[name])
    assert (estimate.values.tolist(), older) == ((VECTORS[1], 1) if name[0] == "s" else (VECTORS[0], 0))
    if name[0] == "r" or name == "message_pdu":
        assert estimate.seq == 7


@pytest.mark.parametrize("name", MESSAGES)
def test_a_wrong_format_is_named(name):
    for wrong in set(FORMATS.values()) - {FORMATS[name[0]]}:
        with pytest.raises(InputError, match=f'looks like "{FORMATS[name[0]]}"'):
            decode(wrong, MESSAGES[name])


def test_damaged_messages_raise_only_input_errors():
    rng, refused = np.random.default_rng(0), 0
    for name, frames in list(MESSAGES.items()) * 300:
        at = rng.integers(len(frames))
        damaged = bytearray(frames[at] or b"x")
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        try:
            cut = bytes(damaged[: rng.integers(2 * len(damaged))])
            assert np.isfinite(decode(FORMATS[name[0]], [*frames[:at], cut, *frames[at + 1 :]])[0].values).all()
        except InputError:
            refused += 1
    assert refused > 1000
    with pytest.raises(InputError, match="nested deeper"):
        decode("gnuradio-message", [b"\x07" * 10_000])


def test_no_h0_and_column_major_on_boards_that_are_not_square():
    decoder = Decoder("gnuradio-stream", Arrangement([(2, 3), (1, 2)], has_h0=False, column_major=True))
    estimate, _ = decoder.decode([np.array([1, 4, 2, 5, 3, 6, 7, 8], "<c8").tobytes()])
    assert estimate.values.tolist() == list(range(9))


@pytest.mark.parametrize("dtype", ["<c8", "<c16", ">c8", ">c16"])
@pytest.mark.parametrize("value", [np.nan, -np.nan, np.inf, -np.inf, 3e38, -1e13, 1e99, -2e100, 0.0, 1e-44])
def test_every_part_of_every_value_is_checked(dtype, value):
    for part in range(8):
        parts = np.ones(8)
        parts[part] = value
        with np.errstate(over="ignore"):
            row = parts.view(complex).astype(dtype)
        if np.isfinite(row).all() and abs(value) < 1e100:
            assert Arrangement([(1, 3)]).arrange(row).tolist() == row.tolist()
        else:
            with pytest.raises(InputError, match=f"value {part // 2} is NaN"):
                Arrangement([(1, 3)]).arrange(row)


def test_a_stream_of_doubles_is_never_taken_for_singles():
    decoder, rng = Decoder("gnuradio-stream", Arrangement([(4, 4)])), np.random.default_rng(0)
    for _ in range(50):
        values = rng.normal(size=68).view(complex)
        assert decoder.decode([values.astype("<c8").tobytes()])[1] == 1
        with pytest.raises(InputError, match="complex128"):
            decoder.decode([values[:17].tobytes()])


def test_a_header_and_array_with_no_topic_are_told_to_add_one():
    with pytest.raises(InputError, match=r"send a topic frame first, even an empty one$"):
        decode("risctl", MESSAGES["risctl binary"][1:])
