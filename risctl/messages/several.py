"""The keys with which a message carries several receivers and frequencies: a row for each, receiver by receiver."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array, Complexes, Floats
from risctl.beamforming.objectives import MAX_FREQUENCIES, MAX_RECEIVERS
from risctl.errors import InputError
from risctl.files.frequency import radio_frequency
from risctl.messages.estimate import Arrangement, finite_values

KEYS = ("receivers", "frequencies", "frequencies_hz")
_FLAT = [-1]
"""In a shape, rows that are in the order that the config gives."""


@dataclass(frozen=True)
class Axes:
    receivers: int
    frequencies: int
    frequencies_hz: Floats | None

    @property
    def links(self) -> int:
        return self.receivers * self.frequencies

    def arrange(self, raw: Array, arrangement: Arrangement, shape: object) -> Complexes:
        """Rows of N or N + 1 values, as `Estimate.values`. `shape` is that of one row's h, or of the whole."""
        if isinstance(shape, list) and len(shape) > 2 and shape[:2] == [self.receivers, self.frequencies]:
            shape = None if shape[2:] == _FLAT else shape[2:]
        values = arrangement.arrange(raw.reshape(self.receivers, self.frequencies, -1), shape)
        return values.ravel() if self.links == 1 and self.frequencies_hz is None else values


def read_axes(header: dict[str, Any]) -> Axes | None:
    """None for a message of one link, where a lone frequency has always been ignored like any unknown key."""
    listed = header.get("frequencies_hz")
    count = len(listed) if isinstance(listed, list) else 1
    if count == 1 and "receivers" not in header and "frequencies" not in header:
        return None
    receivers = _count("receivers", header.get("receivers", 1), MAX_RECEIVERS)
    frequencies = _count("frequencies", header.get("frequencies", count), MAX_FREQUENCIES)
    if listed is None:
        return Axes(receivers, frequencies, None)
    return Axes(receivers, frequencies, checked_band(nested_numbers(header, "frequencies_hz", (frequencies,))))


def nested_numbers(document: dict[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    """Lists nested as `shape`, or one flat list. MATLAB leaves out an axis of one."""
    values, found = [document.get(key)], []
    while (kinds := set(map(type, values))) == {list} and len(lengths := set(map(len, values))) == 1:  # type: ignore[arg-type]
        found.append(lengths.pop())
        values = list(chain.from_iterable(values))  # type: ignore[arg-type]
    size, wanted = int(np.prod(shape)), " x ".join(map(str, shape))
    if not kinds <= {int, float}:
        raise InputError(f"{key} must be {wanted} numbers, in lists of equal length (MATLAB writes NaN as null)")
    long_axes = [length for length in found if length != 1]
    if len(values) != size or long_axes not in ([n for n in shape if n != 1], [size], [size // shape[-1], shape[-1]]):
        raise InputError(f"{key} has {' x '.join(map(str, found)) or 1} numbers; it needs {wanted}")
    try:
        return np.array(values, dtype=np.float64).reshape(shape)
    except OverflowError:
        raise InputError(f"{key} has a number too large for a float") from None


def script_channel(h0: ArrayLike, h: ArrayLike, frequencies_hz: ArrayLike | None) -> tuple[Complexes, dict[str, Any]]:
    """A script's channel as checked values, and the keys that describe them.

    The shape of `h0` tells (receivers, N) from (rows, columns).
    """
    try:
        direct, cascaded = np.asarray(h0, dtype=np.complex128), np.asarray(h, dtype=np.complex128)
    except (TypeError, ValueError):
        raise InputError("h0 must be a complex number, and h a list or array of them") from None
    if direct.size == 1 and cascaded.ndim < 3:
        if cascaded.ndim == 0:
            raise InputError(f"h must be flat or rows by columns; got shape {cascaded.shape}")
        row = finite_values(np.append(direct, cascaded))
        return described(row if frequencies_hz is None else row[None, None], _grid_shape(cascaded), frequencies_hz)
    if direct.ndim == 0 and cascaded.ndim == 3:
        direct = np.full(cascaded.shape[:2], direct)
    fits = direct.ndim in (1, 2) and cascaded.ndim - direct.ndim in (1, 2) and cascaded.size > 0
    if not fits or cascaded.shape[: direct.ndim] != direct.shape:
        raise InputError(
            "h must be (receivers, N) or (receivers, frequencies, N), and h0 must have its shape less the last axis; "
            f"got h0 {direct.shape} and h {cascaded.shape}"
        )
    grid = _grid_shape(cascaded[(0,) * direct.ndim])
    direct = direct.reshape(len(direct), -1, 1)
    values = np.concatenate([direct, cascaded.reshape(*direct.shape[:2], -1)], axis=2)
    return described(finite_values(values), grid, frequencies_hz)


def described(
    values: Complexes, shape: list[int] | None, frequencies_hz: ArrayLike | None
) -> tuple[Complexes, dict[str, Any]]:
    """`Estimate.values` with their keys. `shape` is that of one row's h."""
    if values.ndim == 1:
        return values, {"shape": shape} if shape else {}
    receivers, frequencies, width = values.shape
    keys: dict[str, Any] = {"receivers": receivers, "frequencies": frequencies}
    # A daemon that knows only one link refuses this shape, even where the length alone would pass.
    keys["shape"] = [receivers, frequencies, *(shape or _FLAT)]
    if frequencies_hz is not None:
        keys["frequencies_hz"] = np.ravel(frequencies_hz).tolist()
        if len(keys["frequencies_hz"]) != frequencies:
            raise InputError(
                f"frequencies_hz has {len(keys['frequencies_hz'])} values, but as (receivers, frequencies, N) "
                f"h is {(receivers, frequencies, width - 1)}; for one receiver, pass h0[None] and h[None]"
            )
    read_axes(keys)
    return values, keys


def _grid_shape(h: Array) -> list[int] | None:
    """Rows and columns, unless h is a vector."""
    return list(h.shape) if h.ndim == 2 and 1 not in h.shape else None


def _count(key: str, value: Any, limit: int) -> int:
    if type(value) not in (int, float) or not 1 <= value <= limit or value != int(value):
        raise InputError(f"{key} must be a whole number from 1 to the limit of {limit}; got {value!r:.60}")
    return int(value)


def checked_band(listed: ArrayLike) -> Floats:
    frequencies_hz = np.asarray(listed, dtype=np.float64)
    if np.isnan(frequencies_hz).any():
        raise InputError("frequencies_hz has a NaN")
    for extreme in (frequencies_hz.min(), frequencies_hz.max()):
        radio_frequency(extreme, "frequencies_hz are in Hz and include the carrier, such as 5.53e9")
    return frequencies_hz
