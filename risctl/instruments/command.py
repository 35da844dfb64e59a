"""A user's command as a meter."""

import json
import re
import subprocess
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from risctl.errors import InputError, RisctlError
from risctl.files.cells import parse_number
from risctl.instruments.meter import Meter


def command_meter(arguments: Sequence[str], kind: str, timeout_s: float, receivers: int | None = None) -> Meter:
    """Runs the command, with no shell, for each reading. The reading is the last line it prints.

    With `receivers`, a plain list is their sweeps, one after another.
    """

    def read() -> ArrayLike:
        try:
            done = subprocess.run(arguments, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout_s)
        except OSError as error:
            raise InputError(f"cannot run the meter {arguments[0]!r}: {error.strerror}") from None
        except subprocess.TimeoutExpired:
            raise RisctlError(f"the meter took over {timeout_s:g} s; check it, or raise --meter-timeout") from None
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
            raise RisctlError(f"the meter exited with {done.returncode}: {reason or 'it gave no reason'}")
        reading = parse_readings(done.stdout.decode(errors="replace").strip().rpartition("\n")[2].strip(), kind)
        if receivers is None:
            return reading
        values = np.asarray(reading)
        if values.size % receivers or (values.ndim > 1 and len(values) != receivers):
            raise RisctlError(
                f"the meter printed values of shape {values.shape}, which {receivers} receivers cannot share"
            )
        return values.reshape(receivers, -1)

    return read


def parse_readings(line: str, kind: str) -> ArrayLike:
    """One reading, several in a row, or a JSON list. Complex values in real numbers are pairs of re, im."""
    try:
        return parse_reading(line, kind)
    except RisctlError:
        if (values := _several(line, kind)) is None:
            raise
        return values


def _several(line: str, kind: str) -> ArrayLike | None:
    if re.search(r"(?:^|[;\s])[-+]?\d+,\d+(?:$|[;\s])", line) and not line.startswith("["):
        return None  # These may be decimal commas.
    try:
        cells = json.loads(line) if line.startswith("[") else [parse_number(x) for x in re.split(r"[,;\s]+", line)]
        values = np.array(cells)
    except (ValueError, RecursionError):
        return None
    if not values.size or values.dtype.kind not in "if" + "c" * (kind == "complex"):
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
        raise RisctlError(f"the meter printed {line!r:.80}; its last line must be {wanted}")
    return value
