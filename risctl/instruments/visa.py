"""A VNA or an analyser as a meter."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from risctl.arrays import Array, Floats
from risctl.errors import InputError, RisctlError
from risctl.instruments.preset import load_preset
from risctl.instruments.scpi import CONNECT_S, LostError, Scpi, resource_name
from risctl.learning.reading import ReadingSpec

MAX_AVERAGES = 1000
LEAST_HZ = 1e3
"""An axis below this is in seconds."""
_SETTING = re.compile(r"[\w+\-., ]+|\"[^\";\n]*\"|'[^';\n]*'")

MAX_S_PARAMETER = 1e6
"""120 dB of gain, which no link has."""


class VisaMeter:
    """An instrument as a meter: each call starts a sweep, waits for its end, and returns what it measured.

    `preset` is a shipped one's name or a file, and `resource` is HOST, HOST:PORT or a VISA resource. The sweep and the
    calibration stay as the user set them. A reading is a power in dB or a complex `parameter`, as `kind` says: one
    number, or (1, frequencies) for the sweep's points within `band_hz`, (low, high), which `frequencies_hz` lists. If
    low is high, the nearest point is taken. A list of parameters gives (parameters, frequencies), from a sweep for
    each. `identity` is the answer to *IDN?, and a VNA's parameters. It needs the `visa` extra.

    >>> with risctl.VisaMeter("keysight-pna", vna_address, band_hz=(5.5e9, 5.6e9)) as vna:
    ...     vna.kind, vna().shape, float(vna.frequencies_hz[0])
    ('complex', (1, 5), 5500000000.0)
    """

    def __init__(
        self,
        preset: str | Path,
        resource: str,
        *,
        parameter: str | Sequence[str] = "S21",
        band_hz: tuple[float, float] | None = None,
        timeout_s: float = 30,
    ) -> None:
        self._parameters = [parameter] if isinstance(parameter, str) else list(parameter)
        if not self._parameters or not all(re.fullmatch(r"[A-Za-z0-9_]{1,32}", name) for name in self._parameters):
            raise InputError(f"the parameter is a name such as S21; got {parameter!r:.60}")
        if not timeout_s > 0:
            raise InputError("the timeout must be above 0")
        self._preset = load_preset(preset)
        self.kind = self._preset.kind
        if len(set(self._parameters)) < len(self._parameters):
            raise InputError(f"name each parameter once; got {', '.join(self._parameters)}")
        if len(self._parameters) > 1 and not self._preset.switches_parameter:
            raise InputError(f"preset {preset} cannot switch between parameters, so give one")
        self._parameter = self._parameters[0]
        self._idn = ""
        self._line = Scpi(resource_name(resource, self._preset.port), self._preset.errors, timeout_s, self._preset.baud)
        self._borrowed: dict[str, str] = {}
        self._imposed: dict[str, str] = {}
        self._lacking: set[str] = set()
        self._last: dict[str, Array] = {}
        self._sweep_s = 0.0
        self._prepared = False
        try:
            self._axis = self._prepare()
            self._kept = _within(self._axis, band_hz)
            self.identity = self._idn + f" ({', '.join(self._parameters)})" * (self.kind == "complex")
            hz = None if self._axis is None else self._axis[self._kept]
            # A sweep over time, at one frequency, is one reading. An analyser's marker then shows a time.
            self.frequencies_hz = None if hz is None or hz[0] < LEAST_HZ else hz[:1] if (hz == hz[0]).all() else hz
        except BaseException as error:
            self.close()
            if isinstance(error, LostError) and self._idn:  # Most often the preset is for another make.
                raise RisctlError(f"{error}. The instrument is {self._idn:.100}") from None
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __call__(self) -> Any:
        rows = np.array([self._one(parameter) for parameter in self._parameters])
        if self.frequencies_hz is None or len(self.frequencies_hz) == 1:
            rows = rows.mean(axis=1, keepdims=True)
        return rows.item() if rows.size == 1 else rows

    def _one(self, parameter: str) -> Array:
        self._parameter = parameter
        try:
            values = self._read()
        except LostError:  # Once more, on a new connection. The pattern still stands.
            values = self._read()
        kept: Array = values[self._kept]
        if not ReadingSpec(self.kind).usable(kept).all() or np.abs(kept).max() >= MAX_S_PARAMETER:
            raise RisctlError(f"{self._line.resource} gave no valid reading; check its range, marker and trace")
        if np.array_equal(values, self._last.get(parameter, ())):
            self._refuse_bad_modes(repeated=True)
        self._last[parameter] = values
        return kept

    def close(self) -> None:
        """Put the trigger mode and the other settings back, and disconnect. Leaving a `with` block does the same.

        >>> risctl.VisaMeter("keysight-pna", vna_address).close()
        """
        line, borrowed = self._line, self._borrowed
        self._borrowed = {}
        self._prepared = False
        try:
            if borrowed:
                if not line.connected:
                    line.connect()
                settings = [f"{name} {borrowed[name]}" for name in reversed(borrowed)]
                for command in self._for_each_parameter(self._preset.tidy) + settings + self._preset.resume:
                    line.send(command)
                # Its answer shows that they have arrived. They may wait behind a sweep that Ctrl-C cut short.
                line.send("*CLS;*IDN?", CONNECT_S + self._sweep_s)
        except LostError:
            warnings.warn(f"{line.resource} is out of reach, so it may stay in single-sweep mode", stacklevel=2)
        finally:
            line.close()

    def _prepare(self) -> Floats | None:
        """Also after a lost connection: an instrument that has restarted sweeps freely again. Returns the axis."""
        line, preset = self._line, self._preset
        line.close()
        line.connect()
        identity = line.send("*CLS;*IDN?")
        self._refuse_bad_modes(identity)
        if self._idn not in ("", identity):
            self._borrowed = {}  # They are not this one's settings.
            raise RisctlError(f"{line.resource} is now another instrument: {identity!r:.80}")
        self._idn = identity
        line.send("*OPC?", line.timeout_s + self._sweep_s)  # A sweep that we gave up on may still run.
        self._refuse_bad_modes()
        for name, value in preset.borrow.items():
            self._borrow(name, value)
        # What a killed run left behind. Mostly there is nothing, which is an error.
        for command in self._for_each_parameter(preset.tidy):
            line.send(command)
            line.complaints()
        for command in self._for_each_parameter(preset.setup) + preset.select:
            self._command(command)
        imposed = [name for name, value in preset.borrow.items() if value and name not in self._lacking]
        self._imposed = {name: line.send(f"{name}?") for name in imposed}
        self._sweep_s = float(self._numbers(preset.seconds)[0]) if preset.seconds else 0
        axis = self._numbers(preset.frequencies) if preset.frequencies else None
        if preset.values == "hz,re,im":
            axis = self._acquire()[:, 0]
        self._prepared = True
        return axis

    def _borrow(self, name: str, value: str) -> None:
        if name not in self._borrowed and name not in self._lacking:
            try:
                if _SETTING.fullmatch(before := self._line.send(f"{name}?")):
                    self._borrowed[name] = before
            except LostError:
                if name not in self._preset.optional:
                    raise
                self._line.connect()
                if not self._line.complaints():  # An unknown query leaves an error; a late answer does not.
                    raise
                self._lacking.add(name)
        if value and name not in self._lacking:
            self._command(f"{name} {value}")

    def _read(self) -> Array:
        if not (self._prepared and self._line.connected):
            self._prepared = False
            self._refuse_another_axis(self._prepare())
        rows = self._acquire()
        if self._preset.frequencies:
            self._refuse_another_axis(self._numbers(self._preset.frequencies))
        elif self._preset.values == "hz,re,im":
            self._refuse_another_axis(rows[:, 0])
        if self.kind == "power":
            return rows[:1, 0]
        if self._axis is not None and len(rows) != len(self._axis):
            raise RisctlError(
                f"{self._line.resource} gave {len(rows)} complex values for {len(self._axis)} frequencies"
            )
        return rows[:, -2] + 1j * rows[:, -1]

    def _acquire(self) -> Floats:
        """The modes are asked and the trace is selected each time, because someone may have touched the front panel."""
        line = self._line
        preset = self._preset
        sweeps = 1
        self._refuse_bad_modes()
        for command in preset.select:
            line.send(self._filled(command))
        if preset.averaging and line.send(preset.averaging.on).lstrip("+").upper() in ("1", "ON", "TRUE"):
            if not 1 <= (sweeps := int(self._numbers(preset.averaging.count)[0])) <= MAX_AVERAGES:
                raise InputError(f"{line.resource} averages {sweeps} sweeps; the limit is {MAX_AVERAGES}")
            self._command(preset.averaging.clear)
        for command in preset.trigger * sweeps:
            line.send(self._filled(command), line.timeout_s + 2 * self._sweep_s)
        numbers = self._numbers(preset.read)
        self._check_imposed()
        try:
            line.check("a sweep")
        except RisctlError:
            self._prepared = False  # A trigger that was ignored means that the mode has changed.
            raise
        if numbers.size % (width := preset.values.count(",") + 1):
            raise RisctlError(f"{line.resource} gave {numbers.size} numbers, which are not rows of {preset.values}")
        rows = numbers.reshape(-1, width)
        if preset.values == "hz,re,im" and rows[:, 0].max() < LEAST_HZ:
            rows[:, 0] = 0  # In zero span these are times, which differ from sweep to sweep.
        return rows

    def _check_imposed(self) -> None:
        """An instrument that was set to sweep freely may take a trigger without complaint, and serve an old trace."""
        for name, imposed in self._imposed.items():
            if (now := self._line.send(f"{name}?")) != imposed:
                self._line.close()
                raise LostError(
                    f"{self._line.resource}: {name} went from {imposed:.40} to {now:.40} during a reading; "
                    "leave its front panel alone, and stop other programs that use it"
                )

    def _refuse_bad_modes(self, identity: str | None = None, repeated: bool = False) -> None:
        """Those of *IDN? are judged first and by themselves, since nothing else may be understood."""
        for refusal in self._preset.refuse:
            query = self._filled(refusal.query)
            is_due = (query == "*IDN?") == (identity is not None) and refusal.if_repeated == repeated
            if is_due and refusal.fits(answer := identity or self._line.send(query)):
                raise InputError(f"{self._line.resource} answers {query} with {answer:.40}; {refusal.fix}")

    def _refuse_another_axis(self, axis: Floats | None) -> None:
        if self._axis is not None and not (axis is not None and np.array_equal(axis, self._axis)):
            raise RisctlError(f"the frequencies of {self._line.resource} have changed; set them back, or start afresh")

    def _command(self, command: str) -> None:
        self._line.send(self._filled(command))
        self._line.check(self._filled(command))

    def _numbers(self, query: str) -> Floats:
        answer = self._line.send(self._filled(query), self._line.timeout_s + 2 * self._sweep_s)
        try:
            return np.array(re.sub(r"[\[\]]", "", answer).rstrip(",").split(","), dtype=np.float64)
        except ValueError:
            self._line.close()  # The rest of a binary block may follow.
            raise LostError(f"{self._line.resource} answered {self._filled(query)} with {answer!r:.60}") from None

    def _filled(self, command: str) -> str:
        return command.replace("{parameter}", self._parameter)

    def _for_each_parameter(self, commands: list[str]) -> list[str]:
        filled = ([command.replace("{parameter}", name) for name in self._parameters] for command in commands)
        return [command for variants in filled for command in dict.fromkeys(variants)]


def _within(axis: Floats | None, band_hz: tuple[float, float] | None) -> Any:
    if band_hz is None:
        return slice(None)
    if axis is None:
        raise InputError("this preset reads no frequencies, so it takes no band")
    low, high = band_hz
    if low > high:
        raise InputError("the band's low end is above its high end")
    distances = np.maximum(np.maximum(low - axis, axis - high), 0)
    step = np.abs(np.diff(axis)).max(initial=0) / 2 if low == high else 0
    if not distances.min() <= step + 1e-9 * low:
        span = f"{axis.min() / 1e9:g} to {axis.max() / 1e9:g} GHz"
        raise InputError(f"the instrument measures {span}, with no point in the band; change one of them")
    return np.flatnonzero(axis == axis[distances.argmin()] if low == high else distances <= 1e-9 * low)
