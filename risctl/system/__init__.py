"""What differs between Linux, macOS and Windows."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

WINDOWS = sys.platform == "win32"
MACOS = sys.platform == "darwin"
HAS_PTYS = not WINDOWS
HAS_IPC = not WINDOWS
HAS_ABSTRACT_IPC = sys.platform == "linux"
MAX_IPC_PATH_BYTES = 103 if MACOS else 107
"""The size of sun_path, less its closing zero."""
LOG_COLOURS = not WINDOWS
"""Its classic console prints the escape codes."""
SHELL_ESCAPE = "" if WINDOWS else "\\"
_BEYOND_THE_DATA = 2**31 - 2
"""Windows stops readers too at a locked byte."""


def state_folder() -> Path:
    """For what the daemon keeps between runs."""
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.split(os.pathsep)[0])
    if WINDOWS:
        return Path(os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/AppData/Local"), "risctl")
    usual = "~/Library/Application Support" if MACOS else "~/.local/state"
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser(usual), "risctl")


def group_of(path: Path) -> str | None:
    """None if the file's group has no name, or the system has no groups."""
    if sys.platform != "win32":
        with suppress(KeyError, OSError):
            return path.group()
    return None


def lock(file: IO[bytes]) -> bool:
    """False if another process has it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(_BEYOND_THE_DATA)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network file systems have no locks, which is no reason to refuse the work.
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


def is_open_elsewhere(error: OSError) -> bool:
    """Windows refuses to rename or delete a file that a program has open."""
    return getattr(error, "winerror", None) == 32  # ERROR_SHARING_VIOLATION


def input_for_a_thread() -> int:
    """A descriptor of standard input that a thread may wait on.

    On Windows, numpy's libraries look at standard input as they load, and would hang behind that thread's read.
    """
    if not WINDOWS:
        return sys.stdin.fileno()
    moved = os.dup(sys.stdin.fileno())
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return moved


def flush_c_streams() -> None:
    import ctypes

    ctypes.CDLL("ucrtbase" if WINDOWS else None).fflush(None)
