"""Estimates of several receivers and frequencies, as messages and as a script's arrays."""

import json

import numpy as np
import pytest

from rig import gaussian
from risctl import InputError
from risctl.messages.estimate import Arrangement
from risctl.messages.several import Axes, script_channel
from risctl.messages.wire import Decoder

VALUES = gaussian(np.random.default_rng(0), 2, 3, 7)
BAND = [5.5e9, 5.6e9, 5.7e9]
COLUMNS_FIRST = [0, 1, 4, 2, 5, 3, 6]


def three_frames(values, arrangement=None, **keys):
    header = json.dumps({"seq": 1, "dtype": "complex128", **keys}).encode()
    return Decoder("risctl", arrangement or Arrangement([(2, 3)])).decode([b"", header, values.tobytes()])[0]


def one_frame(**keys):
    pairs = VALUES[..., :1].copy().view(float)
    message = {"h0": pairs, "re": VALUES[..., 1:].real, "im": VALUES[..., 1:].imag, "receivers": 2} | keys
    frame = json.dumps({"seq": 1, "frequencies_hz": BAND} | message, default=np.ndarray.tolist).encode()
    return Decoder("risctl", Arrangement([(2, 3)])).decode([frame])[0]


def test_every_form_gives_the_same_estimate():
    flat = {"re": VALUES[..., 1:].real.ravel(), "im": VALUES[..., 1:].imag.reshape(6, 6)}
    for estimate in (three_frames(VALUES, receivers=2, frequencies_hz=BAND), one_frame(), one_frame(**flat)):
        np.testing.assert_array_equal(estimate.values, VALUES)
        assert estimate.frequencies_hz.tolist() == BAND


def test_each_row_is_arranged_as_one_link_is():
    matlab = Arrangement([(2, 3)], has_h0=False, column_major=True)
    sent, expected = VALUES[..., COLUMNS_FIRST][..., 1:], VALUES * (np.arange(7) > 0)
    np.testing.assert_array_equal(three_frames(sent, matlab, receivers=2, frequencies=3).values, expected)
    # This shape is the board's, although it also looks like the receivers and frequencies.
    front = three_frames(VALUES[..., 1:], matlab, receivers=2, frequencies=3, shape=[2, 3])
    np.testing.assert_array_equal(front.values, expected)
    stream = Decoder("gnuradio-stream", matlab, Axes(2, 3, None))
    estimate, older = stream.decode([np.stack([0 * sent, sent]).astype("<c8").tobytes()])
    np.testing.assert_allclose(estimate.values, expected, rtol=1e-6)
    assert older == 1


def test_one_link_keeps_its_meaning():
    for keys in ({"frequencies_hz": "anything"}, {"receivers": 1, "frequencies": 1}):
        estimate = three_frames(VALUES[0, 0], **keys)
        assert (estimate.values.shape, estimate.frequencies_hz) == ((7,), None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"receivers": 65}, "limit of 64"),
        ({"frequencies": 10**30}, "limit of 4096"),
        ({"receivers": True}, "whole number"),
        ({"receivers": 2, "frequencies": 2}, "7 for each of 2 receivers x 2 frequencies"),
        ({"receivers": 2, "frequencies": 3, "frequencies_hz": BAND[:2]}, "has 2 numbers; it needs 3"),
        ({"receivers": 2, "frequencies_hz": [5.5, 5.6, 5.7]}, "are in Hz"),
        ({"receivers": 2, "frequencies_hz": [5.5e9, np.nan, 5.7e9]}, "NaN"),
        ({"receivers": 2, "frequencies": 3, "shape": [3, 2, 6]}, "shape"),
    ],
)
def test_a_bad_header_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        three_frames(VALUES, **keys)


@pytest.mark.parametrize(
    ("real", "message"),
    [
        (VALUES[..., 1:].real.swapaxes(0, 1), "has 3 x 2 x 6 numbers; it needs 2 x 3 x 6"),
        ([[1] * 18, [1] * 17], "equal length"),
        ([None] * 36, "null"),
        ([np.inf] * 36, "infinite"),
        ([], "it needs 2 x 3 x 6"),
    ],
)
def test_bad_json_is_refused(real, message):
    with pytest.raises(InputError, match=message):
        one_frame(re=real)


@pytest.mark.parametrize(
    ("h0", "h", "shape"),
    [
        ((), (2, 3), (7,)),
        ((1, 1), (6, 1), (7,)),
        ((2,), (2, 3), (2, 1, 4)),
        ((2,), (2, 2, 3), (2, 1, 7)),
        ((2, 2), (2, 2, 3), (2, 2, 4)),
        ((), (2, 2, 3), (2, 2, 4)),
    ],
)
def test_the_shape_of_h0_tells_receivers_from_rows(h0, h, shape):
    assert script_channel(np.ones(h0), np.ones(h), None)[0].shape == shape


def test_a_scripts_mistakes_are_named():
    with pytest.raises(InputError, match=r"got h0 \(3,\) and h \(2, 6\)"):
        script_channel(np.ones(3), np.ones((2, 6)), None)
    with pytest.raises(InputError, match=r"h0\[None\]"):
        script_channel(np.ones(3), np.ones((3, 6)), BAND)


def test_a_daemon_that_knows_one_link_refuses_even_one_link_at_a_frequency():
    values, keys = script_channel(1, np.ones(6), [5.8e9])
    assert three_frames(values, **keys).frequencies_hz.tolist() == [5.8e9]
    with pytest.raises(InputError, match="shape"):
        three_frames(values, shape=keys["shape"])
