"""What a reader tells the user without stopping."""

from collections.abc import Callable, Sequence

Note = Callable[[str], None]
"""Takes a warning, or an `Understood`."""


class Understood(str):
    """How a file was read, in a line. It is no warning."""


def first_few(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


def line_numbers(numbers: Sequence[int]) -> str:
    return f"line{'s' * (len(numbers) > 1)} {first_few(numbers, 6)}"
