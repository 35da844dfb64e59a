"""A program that stays running, and answers a line for each request."""

import queue
import secrets
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO

from risctl.errors import NoAnswer, RisctlError
from risctl.learning.reading import TOO_MANY_VALUES
from risctl.system import processes, signals

MAX_LINE_BYTES = 1 << 25


class Resident:
    """A request is a word that is never used again. Only a line with that word before its reading answers it.

    Order and timing cannot tell an answer from a banner, or from a late line of the pattern before.
    """

    def __init__(self, arguments: Sequence[str]) -> None:
        self._process = processes.Process(arguments, resident=True)
        self._word = ""
        self._ignored = ""
        self._complaint = ""
        self._answers: queue.SimpleQueue[tuple[str, str] | None] = queue.SimpleQueue()
        self._stderr_reader = threading.Thread(target=self._read_stderr, name="meter stderr", daemon=True)
        self._stderr_reader.start()
        threading.Thread(target=self._read_stdout, name="meter stdout", daemon=True).start()

    def ask(self, timeout_s: float) -> str:
        """The answer, less the word. After any failure, `stop` is all that is left to do."""
        self._word = f"read-{secrets.token_hex(6)}"
        assert self._process.stdin
        with suppress(OSError):  # It has ended, and its output's end says so below.
            self._process.stdin.write(f"{self._word}\n".encode())
            self._process.stdin.flush()
        while answer := self._next_answer(timeout_s):
            if answer == (self._word, ""):
                raise RisctlError(f"the meter's line is over {MAX_LINE_BYTES >> 20} MiB; {TOO_MANY_VALUES}")
            if answer[0] == self._word:
                return answer[1]
        self.stop()
        self._stderr_reader.join(processes.GRACE_S)
        reason = self._complaint[:300] or "it must keep running, and answer each line that it reads"
        raise RisctlError(f"the meter exited with {self._process.returncode}: {reason}")

    def _next_answer(self, timeout_s: float) -> tuple[str, str] | None:
        for wait_s in signals.slices(timeout_s):
            with suppress(queue.Empty):
                return self._answers.get(timeout=wait_s)
        seen = f"; it printed {self._ignored!r:.80}" if self._ignored else ""
        raise NoAnswer(
            f"the meter gave no answer in {timeout_s:g} s{seen}. For each line that it reads, it must print that "
            "line, a space and the reading, and flush; if it is just slow, raise --meter-timeout"
        )

    def stop(self, patient: bool = True) -> None:
        """End its input, then SIGTERM, then SIGKILL. One that is in the middle of a reading gets no patience."""
        process = self._process
        assert process.stdin
        if process.stdin.closed:
            return
        try:
            with suppress(OSError):
                process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(processes.GRACE_S * patient)
        finally:
            process.end()

    def _read_stdout(self) -> None:
        for line in _lines(self._process.stdout):
            # UHD prints a bare "O" for each overflow, so the word need not be at the very start.
            word = self._word
            whole = line.endswith("\n")  # A meter that dies may leave "-4" of "-41.5".
            if word and whole and (reading := line.partition(word)[2].strip()):
                self._answers.put((word, reading))
            elif word and word in line and len(line) == MAX_LINE_BYTES:
                self._answers.put((word, ""))  # Too long: better said now than after the timeout.
            else:
                self._ignored = line.strip()
        self._answers.put(None)

    def _read_stderr(self) -> None:
        for line in _lines(self._process.stderr):
            self._complaint = line.strip()


def _lines(stream: IO[bytes] | None) -> Iterator[str]:
    assert stream
    with stream:
        while line := stream.readline(MAX_LINE_BYTES):
            if (text := line.decode(errors="replace")).strip():
                yield text
