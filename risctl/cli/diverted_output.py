"""Keeping what a user's strategy prints out of a command's results."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from risctl.system import flush_c_streams

STDOUT, STDERR = 1, 2


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Compiled solvers and child processes bypass `sys.stdout`, so the file descriptor is diverted too."""
    sys.stdout.flush()
    saved = os.dup(STDOUT)
    os.dup2(STDERR, STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        flush_c_streams()  # C's buffer would otherwise be written at exit, among the results.
        os.dup2(saved, STDOUT)
        os.close(saved)
