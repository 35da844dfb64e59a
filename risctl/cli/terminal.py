"""Results go to stdout; notes and progress go to stderr."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from risctl.files.notes import Understood

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
PLAIN_PROGRESS_S = 5


def without_controls(text: str) -> str:
    return _CONTROL.sub("?", text)


def _printable(text: str, encoding: str | None) -> str:
    """Names come from files, and must not drive the terminal."""
    return without_controls(text).encode(encoding or "utf-8", "replace").decode(encoding or "utf-8")


def say(*lines: str) -> None:
    print(_printable("\n".join(lines), sys.stdout.encoding), flush=True)


def note(text: str) -> None:
    print(_printable(text, sys.stderr.encoding), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    note(text if isinstance(text, Understood) else f"warning: {text}")


def columns(rows: Iterable[Sequence[object]]) -> list[str]:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells]


@contextmanager
def progress(label: str, bar: bool = True) -> Iterator[Callable[[int, int | None], None]]:
    """Gives `update(done, total)`. Off a terminal, the bar becomes a line every few seconds."""
    if not (bar and sys.stderr.isatty()):
        due = time.monotonic() + PLAIN_PROGRESS_S

        first: tuple[float, int] | None = None  # A resumed run does not start from 0.

        def plain(done: int, total: int | None) -> None:
            nonlocal due, first
            now = time.monotonic()
            began, head_start = first = first or (now, done)
            if now > due:
                due = now + PLAIN_PROGRESS_S
                text = f"{label}: {done}" + (f" of {total}" if total else "")
                if total and done > head_start:
                    text += f", {timedelta(seconds=round((now - began) * (total - done) / (done - head_start)))} left"
                note(text)

        yield plain
        return
    from rich import progress as bars
    from rich.console import Console

    parts = (label, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn())
    with bars.Progress(*parts, console=Console(stderr=True), transient=True, redirect_stdout=False) as display:
        task = display.add_task(label, total=None)
        yield lambda done, total: display.update(task, completed=done, total=total)


@contextmanager
def resumable_progress(label: str, save: Path) -> Iterator[Callable[[int, int | None], None]]:
    """As `progress`, for readings that go to `save`. A run that stops half way says that they are not lost."""
    half_way = False

    def update(done: int, total: int | None) -> None:
        nonlocal half_way
        half_way = 0 < done < (total or 0)
        show(done, total)

    try:
        with progress(label) as show:
            yield update
    except BaseException:
        if half_way:
            note(f"the readings so far are in {save}; the same command resumes from there")
        raise


@contextmanager
def live_view() -> Iterator[Callable[[Sequence[str]], None]]:
    """Gives a function that redraws lines of text in place."""
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False) as live:

        def draw(lines: Sequence[str]) -> None:
            text = Text(_printable("\n".join(lines), sys.stdout.encoding))
            text.highlight_regex(r"\b(up|receiving|tracking)\b", "green")
            text.highlight_regex(r"\b(down|disconnected|silent|unknown|no answer|no readings|problem|FAILED)\b", "red")
            text.highlight_regex(r"\b(learning|finding the delay)\b", "yellow")
            live.update(text, refresh=True)

        yield draw
