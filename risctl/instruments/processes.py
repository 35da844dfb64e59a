"""Running a user's command once, with a time limit."""

import subprocess
from collections.abc import Sequence
from contextlib import suppress

from risctl.errors import RisctlError
from risctl.system.processes import Process
from risctl.system.signals import slices


def run(arguments: Sequence[str], timeout_s: float, name: str, timeout_option: str) -> str:
    """What the command printed, if it exits with 0 in time. Errors call it `name`."""
    with Process(arguments) as process:
        try:
            output, errors = _communicate(process, timeout_s)
        except BaseException as error:
            process.end(interrupted=isinstance(error, KeyboardInterrupt))
            if isinstance(error, subprocess.TimeoutExpired):
                raise RisctlError(f"{name} took over {timeout_s:g} s; check it, or raise {timeout_option}") from None
            raise
    if process.returncode:
        process.end()
        reason = errors.decode(errors="replace").strip().rpartition("\n")[2][:300]
        raise RisctlError(f"{name} exited with {process.returncode}: {reason or 'it gave no reason'}")
    return output.decode(errors="replace")


def _communicate(process: Process, timeout_s: float) -> tuple[bytes, bytes]:
    for wait_s in slices(timeout_s):
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=wait_s)
    raise subprocess.TimeoutExpired(process.args, timeout_s)
