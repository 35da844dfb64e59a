"""The `risctl` command. Its modules import numpy and the rest inside functions, so that `status` starts quickly."""

import os
import signal
import sys
import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Annotated

from risctl import __version__
from risctl.errors import CommandError, InputError, RisctlError
from risctl.system import clock, signals

if TYPE_CHECKING:
    from typer import Typer

GROUPS = {
    "demo": ("demo",),
    "service": ("init", "check", "run", "keygen"),
    "control_commands": ("status", "watch", "push", "hold", "resume", "reload", "identify"),
    "web_command": ("web",),
    "feed_command": ("feed",),
    "meter_command": ("meter",),
    "track_command": ("track",),
    "sound_commands": ("sound", "fit"),
    "calibrate_command": ("calibrate",),
    "sweep_command": ("sweep",),
    "codebook_command": ("codebook",),
    "steer_command": ("steer",),
    "replay_command": ("replay",),
    "export_commands": ("export", "generate"),
    "compare_command": ("compare",),
    "analyze": ("analyze",),
    "hardware": ("ports", "emulate", "conformance"),
    "profiles": ("profile",),
}


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        # Until the daemon takes them over: death by SIGHUP would look like a clean exit to systemd.
        signals.handle(signals.HANG_UP, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    else:  # Unwind, so that a held surface is given back and drafts are removed.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    signals.interrupt_on_console_close()
    clock.sharpen_timers()
    # Our matrices are small, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            build_app(sys.argv[1:2])(prog_name="risctl")
    except RisctlError as error:
        refused = isinstance(error, CommandError) and error.code in ("bad_request", "invalid_config")
        _fail(str(error), 2 if refused or isinstance(error, InputError) else 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except MemoryError:
        _fail("out of memory; use a smaller surface or file", 1)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """As our own, without the file and the line of source that Python would add."""
    from risctl.cli.terminal import warn

    warn(str(message))


def _fail(message: str, code: int) -> None:
    from risctl.cli.terminal import note

    text = f"error: {message}"
    if "JOURNAL_STREAM" in os.environ:  # Only then is the logger worth its import.
        from risctl import journal

        text = journal.with_priority(journal.ERROR, text) if journal.stderr_is_journal() else text
    note(text)
    sys.exit(code)


def build_app(first_word: list[str]) -> "Typer":
    """Every command, or only the one named, which starts sooner."""
    import typer

    from risctl.cli.options import command
    from risctl.cli.overview import Overview

    app = typer.Typer(
        cls=Overview, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    @app.callback(invoke_without_command=True)
    def root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
        """Control a reconfigurable intelligent surface. Start with `risctl demo`."""
        if version:
            print(f"risctl {__version__}")
            raise typer.Exit

    asked = [(module, name) for module, names in GROUPS.items() for name in names if [name] == first_word]
    for module, name in asked or [(module, name) for module, names in GROUPS.items() for name in names]:
        entry = getattr(import_module(f"risctl.cli.{module}"), name)
        if isinstance(entry, typer.Typer):
            app.add_typer(entry, name=name, cls=Overview)
        else:
            app.command(name)(command(entry))
    return app
