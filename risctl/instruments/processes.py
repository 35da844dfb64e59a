"""Starting a user's command, and ending it with all that it has started: a turntable stops, and a radio is freed."""

import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE

from risctl.errors import RisctlError

GRACE_S = 2


class Process(subprocess.Popen[bytes]):
    """A `resident` one has a session of its own, and is ended as a group.

    Any other stays in our group, since only that may prompt on the terminal, as ssh and sudo do. What it starts is
    found in Linux's /proc: by its parent, or, once that has died, by a mark in its environment.
    """

    def __init__(self, arguments: Sequence[str], resident: bool = False) -> None:
        self._is_group = resident
        self._mark = f"STARTED_BY_RISCTL_{secrets.token_hex(6)}"
        self._family: set[int] = set()
        env = os.environ | {"PYTHONUNBUFFERED" if resident else self._mark: "1"}
        stdin = PIPE if resident else DEVNULL
        super().__init__(arguments, stdin=stdin, stdout=PIPE, stderr=PIPE, env=env, start_new_session=resident)

    def end(self, interrupted: bool = False) -> None:
        """SIGTERM, then SIGKILL. If `interrupted`, it had the Ctrl-C too, and first gets time to act on that."""
        try:
            for number in (0, signal.SIGTERM) if interrupted else (signal.SIGTERM,):
                deadline = time.monotonic() + GRACE_S
                self._signal(number)
                while self._signal(0) and time.monotonic() < deadline:
                    time.sleep(0.01)
        finally:
            self._signal(getattr(signal, "SIGKILL", signal.SIGTERM))
            self.wait()

    def _signal(self, number: int) -> bool:
        """Whether any of them was still there. Signal 0 only asks."""
        if sys.platform == "win32":
            self.kill()
            return False
        itself = {self.pid} if self.poll() is None else set()
        found = False
        for pid in {-self.pid} if self._is_group else self._with_descendants(itself):
            with suppress(OSError):
                os.kill(pid, number)
                found = True
        return found

    def _with_descendants(self, family: set[int]) -> set[int]:
        parents = {}
        for folder in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # It has just ended, or is another user's.
                pid = int(folder.name)
                state, parent = (folder / "stat").read_bytes().rpartition(b")")[2].split()[:2]
                if state != b"Z":
                    parents[pid] = int(parent)
                    if pid in self._family or self._mark.encode() in (folder / "environ").read_bytes():
                        family.add(pid)
        while children := {pid for pid, parent in parents.items() if parent in family} - family:
            family |= children
        self._family = family
        return family


def run(arguments: Sequence[str], timeout_s: float, name: str, timeout_option: str) -> str:
    """What the command printed, if it exits with 0 in time. Errors call it `name`."""
    with Process(arguments) as process:
        try:
            output, errors = process.communicate(timeout=timeout_s)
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
