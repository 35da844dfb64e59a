"""Compiling with numba, with its cache made safe against damage."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])
# No "nnan" or "ninf": NaN must reach the result, because that is how bad input is noticed.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def inlined(function: F) -> F:
    """For a function in a compiled loop. It may make no arrays, since it counts no references: that is slow."""
    return cast(F, numba.njit(**OPTIONS, forceinline=True, _nrt=False)(function))


def compiled(function: F) -> F:
    dispatcher = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError):  # Nowhere to write a cache: compile at each start.
        dispatcher._cache = CheckedCache(function)  # What cache=True does, with our class.
    return cast(F, dispatcher)


class CheckedCache(FunctionCache):  # type: ignore[misc]
    """Loads only files that match their checksum: numba runs whatever it finds, and damaged code kills the process.

    The cache only saves time, so any failure here means compiling again.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        self._sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
        """numba watches only the function's own file, and not those of the functions that it calls."""
        self._checksum_file = Path(self.cache_path, f"{self._stem}.sha256")

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if self._checksum_file.read_bytes() == self._checksum():
                return super().load_overload(signature, context)
        for path in self._files():
            with suppress(OSError):
                path.unlink()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)
            self._checksum_file.write_bytes(self._checksum())

    def _files(self) -> list[Path]:
        return sorted(Path(self.cache_path).glob(f"{self._stem}-*.nb[ic]"))

    def _checksum(self) -> bytes:
        contents = b"".join(path.read_bytes() for path in self._files() + self._sources)
        return hashlib.sha256(contents).hexdigest().encode()
