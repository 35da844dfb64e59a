"""The errors that reach users as a message, without a traceback."""

from importlib import import_module
from typing import Any


class RisctlError(Exception):
    """A failure at run time, and the base of every error here. Commands exit with 1.

    >>> issubclass(risctl.NoAnswer, risctl.RisctlError)
    True
    """


class InputError(RisctlError, ValueError):
    """A file, option or argument is wrong, and the message says where. Commands exit with 2.

    >>> risctl.Client("5556")
    Traceback (most recent call last):
    risctl.errors.InputError: '5556' is not an endpoint; write tcp://HOST:PORT or ipc://PATH
    """


class NoReading(RisctlError):
    """A meter ran, and had nothing to report."""


class NoAnswer(RisctlError, TimeoutError):
    """The other end did not answer in time. A request may still have been carried out.

    >>> risctl.Client("ipc://nobody", timeout_s=0.05).status()
    Traceback (most recent call last):
    risctl.errors.NoAnswer: no answer from ipc://nobody in 0.05 s...
    """


class CommandError(RisctlError):
    """The daemon refused a request or could not carry it out. `code` says which; docs/reference/messages.md lists them.

    >>> try:
    ...     client.push([0, 1])
    ... except risctl.CommandError as error:
    ...     print(error.code)
    bad_request
    """

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


def import_lab(module: str, purpose: str) -> Any:
    return import_extra(module, purpose, "lab")


def import_extra(module: str, purpose: str, extra: str) -> Any:
    """Import a module of an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise RisctlError(
            f'{purpose} needs {module.split(".")[0]}; in the risctl checkout run: pip install ".[{extra}]"'
        ) from error
