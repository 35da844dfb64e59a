"""Starting a user's command, and ending it with all that it has started: a turntable stops, and a radio is freed."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from subprocess import DEVNULL, PIPE

from risctl.errors import RisctlError

GRACE_S = 2


def start(arguments: Sequence[str], stdin: int, env: Mapping[str, str] | None = None) -> subprocess.Popen[bytes]:
    """In a session of its own. In a mere group, a prompt on the terminal would freeze it; here the prompt fails."""
    return subprocess.Popen(arguments, stdin=stdin, stdout=PIPE, stderr=PIPE, env=env, start_new_session=True)


def end(process: subprocess.Popen[bytes], interrupted: bool = False) -> None:
    """Pass on Ctrl-C if `interrupted`, then SIGTERM, then SIGKILL. A wrapper's children get their time too."""
    try:
        for number in (signal.SIGINT, signal.SIGTERM) if interrupted else (signal.SIGTERM,):
            deadline = time.monotonic() + GRACE_S
            _signal(process, number)
            while (process.poll() is None or _signal(process, 0)) and time.monotonic() < deadline:
                time.sleep(0.01)
    finally:
        _signal(process, getattr(signal, "SIGKILL", signal.SIGTERM))
        process.wait()


def run(arguments: Sequence[str], timeout_s: float, name: str, timeout_option: str) -> str:
    """What the command printed, if it exits with 0 in time. Errors call it `name`."""
    with start(arguments, DEVNULL) as process:
        try:
            output, errors = process.communicate(timeout=timeout_s)
        except BaseException as error:
            end(process, interrupted=isinstance(error, KeyboardInterrupt))
            if isinstance(error, subprocess.TimeoutExpired):
                raise RisctlError(f"{name} took over {timeout_s:g} s; check it, or raise {timeout_option}") from None
            raise
    if process.returncode:
        end(process)
        reason = errors.decode(errors="replace").strip().rpartition("\n")[2][:300]
        raise RisctlError(f"{name} exited with {process.returncode}: {reason or 'it gave no reason'}")
    return output.decode(errors="replace")


def _signal(process: subprocess.Popen[bytes], number: int) -> bool:
    """Whether any of its group was there to get it."""
    with suppress(OSError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, number)
            return True
    return False
