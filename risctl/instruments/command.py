"""A user's command as a meter."""

import re
import subprocess
from collections.abc import Sequence

from risctl.errors import InputError, RisctlError
from risctl.files.cells import parse_number
from risctl.instruments.meter import Meter


def command_meter(arguments: Sequence[str], kind: str, timeout_s: float) -> Meter:
    """Runs the command, with no shell, for each reading. The reading is the last line it prints."""

    def read() -> complex:
        try:
            done = subprocess.run(arguments, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout_s)
        except OSError as error:
            raise InputError(f"cannot run the meter {arguments[0]!r}: {error.strerror}") from None
        except subprocess.TimeoutExpired:
            raise RisctlError(f"the meter took over {timeout_s:g} s; check it, or raise --meter-timeout") from None
        if done.returncode:
            reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
            raise RisctlError(f"the meter exited with {done.returncode}: {reason or 'it gave no reason'}")
        return parse_reading(done.stdout.decode(errors="replace").strip().rpartition("\n")[2].strip(), kind)

    return read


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
