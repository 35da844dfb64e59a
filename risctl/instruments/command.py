"""A user's command as a meter."""

from __future__ import annotations  # So that help() shows "ArrayLike", not all that it stands for.

import json
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from risctl.arrays import decibels
from risctl.errors import InputError, NoAnswer, NoReading, RisctlError
from risctl.files.cells import parse_number
from risctl.instruments import processes
from risctl.instruments.meter import AssumedKind, checked
from risctl.instruments.resident import Resident
from risctl.learning.reading import TOO_MANY_VALUES, Kind, ReadingSpec, holds_too_many_values
from risctl.messages.reading_wire import packet_power

DEFAULT_KIND = AssumedKind("power")
FLOOR_DB = -300
"""The level of a response of 0, such as an unused subcarrier's."""


class CommandMeter:
    """A program as a meter. `arguments` are run with no shell for each reading, which is the last line printed.

    With `keep_running` it is started once. For each reading it gets a line, and answers with that line, a space and the
    reading; all else that it prints is ignored. After `timeout_s` it is started afresh and asked once more.

    A reading is a power in dB or a complex response, as `kind` says, or a list of them. With `receivers`, a plain list
    is their sweeps, one after another, and is returned as (receivers, frequencies). `frequencies_hz` names the points.
    If `kind` is given as "power", a response that is printed like 0.1-0.2j is taken by its size in dB.
    For "csi" it is a packet's responses, or a stream's message, as in {"csi": [[3, -1], [2, 0]], "power_db": -52}.

    >>> import sys
    >>> script = "import sys\\nfor request in sys.stdin: print(request.strip(), -41.5)"
    >>> with risctl.CommandMeter([sys.executable, "-c", script], keep_running=True) as meter:
    ...     meter()
    -41.5
    """

    def __init__(
        self,
        arguments: Sequence[str | Path],
        *,
        kind: str = DEFAULT_KIND,
        keep_running: bool = False,
        receivers: int | None = None,
        frequencies_hz: ArrayLike | None = None,
        timeout_s: float = 30,
    ) -> None:
        if isinstance(arguments, str | Path) or not arguments:
            raise InputError('give the command as a list, such as ["python", "meter.py"]')
        ReadingSpec(cast(Kind, kind))
        if not 0 < timeout_s <= 86400 or (receivers is not None and receivers < 1):
            raise InputError("timeout_s is above 0 and up to a day, and receivers is 1 or more")
        self._arguments = [str(argument) for argument in arguments]
        self.kind = str(kind)
        self._takes_sizes = kind == "power" and kind is not DEFAULT_KIND
        self.frequencies_hz = frequencies_hz
        self.identity = shlex.join(self._arguments)
        self._keep_running = keep_running
        self._receivers = receivers
        self._timeout_s = timeout_s
        self._resident: Resident | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __call__(self) -> ArrayLike:
        try:
            line = self._ask_twice() if self._keep_running else self._run()
        except NoAnswer as error:  # To callers, that error means a silent daemon.
            raise RisctlError(str(error)) from None
        except OSError as error:
            raise InputError(f"cannot run the meter {self._arguments[0]!r}: {error.strerror}") from None
        # Only an i or a j shows a response. A pair of re, im is two powers as well.
        if self._takes_sizes and re.search(r"(?i)[\d.][ij]\b|\b[ij][ *]*[\d.]", line):
            responses = parse_readings(line, "complex")
            checked(responses, ReadingSpec("complex"))  # As a size in dB, 9.9e37 would pass for a reading.
            reading: ArrayLike = np.maximum(decibels(np.abs(responses) ** 2), FLOOR_DB)
        else:
            reading = parse_readings(line, self.kind)
        if (receivers := self._receivers) is None:
            return reading
        values = np.asarray(reading)
        if values.size % receivers or (values.ndim > 1 and len(values) != receivers):
            raise RisctlError(
                f"the meter printed values of shape {values.shape}, which {receivers} receivers cannot share"
            )
        return values.reshape(receivers, -1)

    def close(self) -> None:
        """End the program, if it is running. Leaving a `with` block does the same.

        >>> risctl.CommandMeter(["python", "meter.py"], keep_running=True).close()
        """
        resident, self._resident = self._resident, None
        if resident:
            resident.stop()

    def _run(self) -> str:
        output = processes.run(self._arguments, self._timeout_s, "the meter", "--meter-timeout")
        return output.strip().rpartition("\n")[2].strip()  # It exited with 0, so this line is whole without an end.

    def _ask_twice(self) -> str:
        try:
            return self._ask()
        except NoAnswer:  # The pattern still stands.
            return self._ask()

    def _ask(self) -> str:
        resident = self._resident = self._resident or Resident(self._arguments)
        try:
            return resident.ask(self._timeout_s)
        except BaseException:
            self._resident = None
            resident.stop(patient=False)
            raise


def parse_readings(line: str, kind: str) -> ArrayLike:
    """One reading, several in a row, or a JSON list. Complex values in real numbers are pairs of re, im."""
    if holds_too_many_values(line):
        raise RisctlError(f"from the meter: {TOO_MANY_VALUES}")
    if kind == "csi" and line.startswith("{"):
        return _packet(line)
    try:
        return parse_reading(line, kind)
    except RisctlError:
        if (values := _several(line, kind)) is None:
            raise
        return values


def _packet(line: str) -> ArrayLike:
    """As in a stream of readings: `power_db` takes the place of the level that gain control has hidden."""
    with suppress(ValueError, LookupError, TypeError, ArithmeticError, RecursionError):
        message = json.loads(line)
        if (values := _several(json.dumps(message["csi"]), "csi")) is not None:
            packet, level_db = np.asarray(values), message.get("power_db")
            return packet if level_db is None else packet * (10 ** (level_db / 10) / packet_power(packet)) ** 0.5
    example = '{"csi": [[3, -1], [2, 0]], "power_db": -52}'
    raise RisctlError(f"the meter printed {line!r:.80}; a packet is like {example}")


def _several(line: str, kind: str) -> ArrayLike | None:
    if re.search(r"(?:^|[;\s])[-+]?\d+,\d+(?:$|[;\s])", line) and not line.startswith("["):
        return None  # These may be decimal commas.
    try:
        cells = json.loads(line) if line.startswith("[") else [parse_number(x) for x in re.split(r"[,;\s]+", line)]
        values = np.array(cells)
    except (ValueError, RecursionError):
        return None
    if not values.size or values.dtype.kind not in "if" + "c" * (kind != "power"):
        return None
    if kind == "power":
        return values
    if values.dtype.kind == "c":
        return values if all(isinstance(cell, complex) for cell in cells) else None
    if values.ndim == 1 and values.size % 2 == 0:
        values = values.reshape(-1, 2)
    return values[..., 0] + 1j * values[..., 1] if values.shape[-1] == 2 else None


def parse_reading(line: str, kind: str) -> complex:
    if kind == "power":
        value = parse_number(re.sub(r"(?i)\s*dbm?$", "", line)) if "," not in line else None
    elif not isinstance(value := parse_number(line), complex):
        parts = [parse_number(part) for part in re.split(r"[,;\s]+", line)]
        reals = [part for part in parts if isinstance(part, float)]
        value = complex(*reals) if len(reals) == len(parts) == 2 else None
    if value is None:
        wanted = "a power in dB such as -41.5" if kind == "power" else "a complex number such as 0.1-0.2j or 0.1,-0.2"
        failure = RisctlError if line else NoReading
        raise failure(f"the meter printed {line!r:.80}; its last line must be {wanted}")
    return value
