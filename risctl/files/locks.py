"""A file that only one process writes. The system ends the lock with the process, however that dies."""

import os
import sys
from pathlib import Path
from typing import IO

from risctl.errors import RisctlError

_BEYOND_THE_DATA = 2**31 - 2
"""Windows stops readers too at a locked byte."""


def open_alone(path: Path) -> IO[bytes]:
    """For reading and appending, unbuffered. A missing file is created."""
    try:
        file = open(path, "a+b", buffering=0)  # noqa: SIM115
    except OSError as error:
        raise RisctlError(f"cannot write {path}: {error.strerror}") from None
    # The last holder may have renamed the file between our opening and our locking it.
    if not (lock(file) and path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())):
        file.close()
        raise RisctlError(f"another run is writing {path}; wait for it, or save to another file")
    return file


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
