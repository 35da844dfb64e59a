"""The errors that reach users as a message, without a traceback."""

from importlib import import_module
from typing import Any


class RisctlError(Exception):
    """A failure at run time. Commands exit with 1."""


class InputError(RisctlError, ValueError):
    """A file, option or argument is wrong. Commands exit with 2."""


class NoAnswer(RisctlError, TimeoutError):
    """The other end did not answer in time."""


class CommandError(RisctlError):
    """The daemon refused a request or could not carry it out. `code` says which."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


def import_lab(module: str, purpose: str) -> Any:
    """Import a module of the `lab` extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise RisctlError(
            f'{purpose} needs {module.split(".")[0]}; in the risctl checkout run: pip install ".[lab]"'
        ) from error
