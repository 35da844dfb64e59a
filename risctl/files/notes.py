"""What a reader tells the user."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from risctl.errors import InputError

Note = Callable[[str], None]
"""Takes a warning, or an `Understood`."""


class Understood(str):
    """How a file was read, in a line. It is no warning."""


@contextmanager
def about(path: Path) -> Iterator[None]:
    """Every InputError from within starts with the file's name, so only one that names a line need give it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{path}:", f"{path},", f"{path} ")):
            raise
        raise InputError(f"{path}: {error}") from None


def first_few(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


def line_numbers(numbers: Sequence[int]) -> str:
    return f"line{'s' * (len(numbers) > 1)} {first_few(numbers, 6)}"
