"""What a reading is, and the one judge of whether a number can be one."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import Array
from risctl.errors import InputError
from risctl.estimation.reading_limits import MAX_POWER_DB, usable

Kind = Literal["power", "complex", "csi"]
MAX_READING_VALUES = 500_000
"""Four traces of a VNA's 100,001 points fit, and a saved row stays within the longest line that is read back."""
TOO_MANY_VALUES = f"a reading has at most {MAX_READING_VALUES} values; take fewer frequencies or receivers"


def holds_too_many_values(line: str, spare: int = 0) -> bool:
    """A quick look before parsing. A value may take two cells, and `spare` more may hold other things."""
    most = 2 * MAX_READING_VALUES + spare
    return len(line) > most and (max(map(line.count, ",;\t")) > most or len(line.split(maxsplit=most)) > most)


@dataclass(frozen=True, eq=False)
class ReadingSpec:
    """The form of every reading in a run: an array (receivers, frequencies) of powers in dB, or complex responses.

    CSI is complex too, but each reading has a phase and a slope of its own. A dead subcarrier is 0.
    One link is the shape (1, 1). `shape` is None until the first reading has shown it.
    """

    kind: Kind = "power"
    shape: tuple[int, ...] | None = None
    frequencies_hz: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("power", "complex", "csi"):
            raise InputError(f'kind is "power", "complex" or "csi"; got {self.kind!r:.40}')

    @property
    def is_complex(self) -> bool:
        return self.kind != "power"

    def with_shape(self, shape: tuple[int, ...]) -> "ReadingSpec":
        return self if shape == self.shape else replace(self, shape=shape)

    def usable(self, values: Array) -> Array:
        """For each value, whether a receiver can have measured it. NaN and the marks for "no reading" cannot be."""
        return usable(values, self.is_complex)

    def check(self, reading: ArrayLike) -> Array:
        """The reading as (receivers, frequencies), or an InputError that says why it is none.

        A plain list has a value for each receiver, unless it is CSI or there are several `frequencies_hz`.
        """
        one_power = self.shape == (1, 1) and self.frequencies_hz is None and not self.is_complex
        if one_power and isinstance(reading, float) and abs(reading) < MAX_POWER_DB:
            return np.array([[reading]])  # The usual case is kept quick, because a board waits meanwhile.
        values = self._shaped(reading)
        if not (good := self.usable(values)).all():
            raise InputError(f"{values[~good][0]} is no reading; check the receiver's range and units")
        if self.kind == "csi" and not values.any():
            raise InputError("a packet whose subcarriers are all 0 is no reading; leave it out")
        return values.astype(np.complex128 if self.is_complex else np.float64)

    def powers(self, values: Array) -> Array:
        """The linear power of each value."""
        powers: Array = np.abs(values) ** 2 if self.is_complex else 10 ** (values / 10)
        return powers

    def _shaped(self, reading: ArrayLike) -> Array:
        try:
            values = np.asarray(reading)
        except ValueError:
            raise InputError("the receivers of a reading differ in their numbers of frequencies") from None
        if values.size > MAX_READING_VALUES:
            raise InputError(TOO_MANY_VALUES)
        number_types = "iufc" if self.is_complex else "iuf"
        if not values.size or values.ndim > 2 or values.dtype.kind not in number_types:
            wanted = "one complex number" if self.is_complex else 'one power in dB, unless kind is "complex"'
            raise InputError(f"a reading is {wanted}, or one for each receiver and frequency; got {reading!r:.60}")
        count = None if self.frequencies_hz is None else np.size(self.frequencies_hz)
        if values.ndim < 2:
            values = values.reshape((1, -1) if self.kind == "csi" or (count or 0) > 1 else (-1, 1))
        if count not in (None, values.shape[1]):
            raise InputError(f"a reading has {values.shape[1]} frequencies, but {count} were named")
        if self.shape not in (None, values.shape):
            raise InputError(
                f"a reading has receivers by frequencies {values.shape}; it must be as the first, {self.shape}"
            )
        return values
