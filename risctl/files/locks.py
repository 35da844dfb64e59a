"""A file that only one process writes. The system ends the lock with the process, however that dies."""

import os
from pathlib import Path
from typing import IO

from risctl.errors import RisctlError
from risctl.system import lock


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


def remove_open(file: IO[bytes], path: Path) -> None:
    """Under its lock, where the system allows that."""
    try:
        path.unlink()
    except PermissionError:  # Windows deletes no open file.
        file.close()
        path.unlink()
