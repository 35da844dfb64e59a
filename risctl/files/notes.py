"""What a reader tells the user without stopping."""

from collections.abc import Callable

Note = Callable[[str], None]
"""Takes a warning, or an `Understood`."""


class Understood(str):
    """How a file was read, in a line. It is no warning."""
