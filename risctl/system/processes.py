"""Starting a command so that it can be ended with all that it has started: a turntable stops, and a radio is freed."""

import os
import secrets
import signal
import subprocess
import sys
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

GRACE_S = 2
HAS_PROC = sys.platform == "linux"

if sys.platform == "win32":
    import ctypes
    from ctypes.wintypes import HANDLE

    OWN_GROUP: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    _CREATE_SUSPENDED = 4
    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateJobObjectW.restype = HANDLE

    class Process(subprocess.Popen[bytes]):
        """It runs in a job object, which also holds all that it starts. A `resident` one does not get our Ctrl-C."""

        _handle: int

        def __init__(self, arguments: Sequence[str], resident: bool = False) -> None:
            env = os.environ | ({"PYTHONUNBUFFERED": "1"} if resident else {})
            flags = _CREATE_SUSPENDED | subprocess.CREATE_NEW_PROCESS_GROUP * resident  # No child escapes the job.
            stdin = PIPE if resident else DEVNULL
            super().__init__(arguments, stdin=stdin, stdout=PIPE, stderr=PIPE, env=env, creationflags=flags)
            self._job = HANDLE(_kernel.CreateJobObjectW(None, None))
            weakref.finalize(self, _kernel.CloseHandle, self._job)
            _kernel.AssignProcessToJobObject(self._job, HANDLE(self._handle))
            ctypes.windll.ntdll.NtResumeProcess(HANDLE(self._handle))

        def end(self, interrupted: bool = False) -> None:
            """Windows has no SIGTERM. If `interrupted`, it had the Ctrl-C too, and first gets time to act on that."""
            try:
                with suppress(subprocess.TimeoutExpired):
                    self.wait(GRACE_S * interrupted)
            finally:
                _kernel.TerminateJobObject(self._job, 1)
                self.kill()  # In case the job refused it.
                self.wait()

else:
    OWN_GROUP: dict[str, Any] = {"start_new_session": True}
    """Arguments for Popen that keep our terminal's Ctrl-C from the child."""

    class Process(subprocess.Popen[bytes]):
        """A `resident` one has a session of its own, and is ended as a group.

        Any other stays in our group, since only that may prompt on the terminal, as ssh and sudo do. What it starts
        is found in Linux's /proc: by its parent, or, once that has died, by a mark in its environment.
        Without /proc, as on macOS, it too gets a session, and so cannot prompt.
        """

        def __init__(self, arguments: Sequence[str], resident: bool = False) -> None:
            self._is_group = resident or not HAS_PROC
            self._mark = f"STARTED_BY_RISCTL_{secrets.token_hex(6)}"
            self._family: set[int] = set()
            env = os.environ | {"PYTHONUNBUFFERED" if resident else self._mark: "1"}
            stdin = PIPE if resident else DEVNULL
            super().__init__(
                arguments, stdin=stdin, stdout=PIPE, stderr=PIPE, env=env, start_new_session=self._is_group
            )

        def end(self, interrupted: bool = False) -> None:
            """SIGTERM, then SIGKILL. If `interrupted`, it first gets time to act on the Ctrl-C."""
            ctrl_c = signal.SIGINT if self._is_group else 0  # In our group, it has had one already.
            try:
                for number in (ctrl_c, signal.SIGTERM) if interrupted else (signal.SIGTERM,):
                    deadline = time.monotonic() + GRACE_S
                    self._signal(number)
                    while self._signal(0) and time.monotonic() < deadline:
                        time.sleep(0.01)
            finally:
                self._signal(signal.SIGKILL)
                self.wait()

        def _signal(self, number: int) -> bool:
            """Whether any of them was still there. Signal 0 only asks."""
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
