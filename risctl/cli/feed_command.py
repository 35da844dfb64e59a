"""`risctl feed`: readings from a program's output, to a daemon."""

import os
import re
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.options import Kind
from risctl.cli.terminal import note, say, warn
from risctl.errors import InputError, NoAnswer, RisctlError

if TYPE_CHECKING:
    from risctl.instruments.log_lines import Finder, LineReader
    from risctl.publisher import Publisher

MAX_LINE_BYTES = 1 << 20
MAX_BACKLOG_BYTES = 16 << 20
FIRST_WAIT_S = 3
HINT_AFTER_S = 10


class Preset(StrEnum):
    oai = "oai"
    srsran = "srsran"


class Lines:
    """Empties a pipe on a thread of its own, so that its writer never waits. Past a limit, the oldest lines go."""

    def __init__(self, descriptor: int) -> None:
        self.dropped = 0
        self.unfinished = ""
        self._descriptor = descriptor
        self._chunks: deque[bytes] = deque()
        self._bytes = 0
        self._ended = False
        self._changed = threading.Condition()
        threading.Thread(target=self._drain, daemon=True).start()

    def __iter__(self) -> Iterator[str]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._chunks or self._ended)
                if not self._chunks:
                    return
                chunk = self._chunks.popleft()
                self._bytes -= len(chunk)
            yield from (line.decode(errors="replace") for line in chunk.splitlines() if line.strip())

    def _drain(self) -> None:
        rest, too_long = b"", False
        with suppress(OSError):
            while data := os.read(self._descriptor, 1 << 16):
                if too_long:  # Its tail could pass for a reading.
                    parts = re.split(rb"[\r\n]", data, maxsplit=1)
                    too_long, data = len(parts) == 1, b"".join(parts[1:])
                data = rest + data
                end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
                self._keep(data[:end])
                rest = data[end:]
                if len(rest) > MAX_LINE_BYTES:
                    rest, too_long = b"", True
                    self.dropped += 1
        self.unfinished = rest.decode(errors="replace").strip()  # A writer that dies may leave "-4" of "-41.5".
        self._keep(b"", ended=True)

    def _keep(self, chunk: bytes, ended: bool = False) -> None:
        with self._changed:
            self._ended = ended
            if chunk:
                self._chunks.append(chunk)
                self._bytes += len(chunk)
            while self._bytes > MAX_BACKLOG_BYTES:
                oldest = self._chunks.popleft()
                self._bytes -= len(oldest)
                self.dropped += len(oldest.splitlines())
            self._changed.notify()


@dataclass
class Destination:
    endpoint: Annotated[
        str | None, Option(help="That of the daemon's [readings]; else as in --config, or tcp://127.0.0.1:5555.")
    ] = None
    connect: Annotated[bool, Option("--connect", help="For a daemon whose [readings] has bind.")] = False
    topic: Annotated[str | None, Option(help="That of the daemon's [readings], if it has one.")] = None
    config: Annotated[Path | None, Option(help="Take these, and --kind, from the daemon's config.")] = None
    secret_key: Annotated[Path | None, Option(help="This side's secret key, for CURVE.")] = None
    daemon_key: Annotated[Path | None, Option(help="The daemon's public key, for CURVE.")] = None

    def open(self) -> "tuple[Publisher, str | None]":
        """The publisher, and the kind of reading that the config names."""
        from risctl.messages import endpoints
        from risctl.publisher import Publisher

        endpoint = self.endpoint
        connect = self.connect
        topic = self.topic
        kind = None
        secret_key, daemon_key = self.secret_key, self.daemon_key
        if self.config:
            from risctl.config.settings import load_settings

            section = getattr(load_settings(self.config), "readings", None)
            if section is None:
                raise InputError(f"{self.config} has no [readings]; put that in the place of [estimates]")
            if (section.format, section.socket) != ("risctl", "sub"):
                raise InputError(f'{self.config}: feed needs format = "risctl" and socket = "sub" under [readings]')
            if not endpoint and section.endpoint.endswith("*"):
                raise InputError(f"{self.config}: the daemon chooses its port, so add --endpoint from `risctl status`")
            connect = connect or bool(section.bind)
            endpoint = endpoint or endpoints.reachable(section.endpoint)
            topic, kind = section.topic if topic is None else topic, section.kind
            if section.secret_key:
                own = self.config.parent / Path(section.secret_key).expanduser()
                daemon_key = daemon_key or own
                secret_key = secret_key or (own if connect else None)
        if bool(secret_key) != bool(daemon_key):
            raise InputError("CURVE needs both --secret-key and --daemon-key")
        keys: dict[str, Any] = {"secret_key": secret_key}
        if daemon_key:
            keys |= {"server_key": daemon_key} if connect else {"allowed_clients": [daemon_key]}
        endpoint = endpoint or endpoints.DEFAULT_ESTIMATES
        return Publisher(endpoint, bind=not connect, topic=topic or "", timeout_s=FIRST_WAIT_S, **keys), kind


@dataclass
class Tally:
    lines: int = 0
    readings: int = 0
    sent: int = 0


def feed(
    daemon: Destination,
    preset: Annotated[Preset | None, Option(help="OAI's average RSRP, or pusch_snr_db in srsRAN's JSON.")] = None,
    regex: Annotated[
        str | None, Option(help="Its group is the reading; a group (?P<ue>...) tells receivers apart.")
    ] = None,
    key: Annotated[str | None, Option(help="The reading's key in a line of JSON, such as rssi or rx.rssi.")] = None,
    ue: Annotated[str | None, Option(metavar="RNTI", help="The UE to follow; else the first one seen.")] = None,
    kind: Annotated[Kind | None, Option(help="What the numbers are; power unless the config says.")] = None,
    linear: Annotated[bool, Option("--linear", help="Powers are linear, not in dB.")] = False,
) -> None:
    """Send a reading from each line of standard input to a daemon: `some-program | risctl feed`.

    A line is one number, unless --preset, --regex or --key says where the number is.
    """
    if not sys.stdin:
        raise InputError("standard input is closed; pipe a program in, as in `some-program | risctl feed`")
    lines = Lines(sys.stdin.fileno())  # Before the slow imports.
    from risctl.instruments.log_lines import LineReader

    find, tally = _finder(preset, regex, key), Tally()
    publisher, configured = daemon.open()
    with publisher, suppress(KeyboardInterrupt):
        if kind and configured and kind != configured:
            raise InputError(f'--kind {kind}: {daemon.config} has kind = "{configured}"')
        if linear and (kind or configured) == "complex":
            raise InputError("--linear is for powers; complex readings are always linear")
        if sys.stdin.isatty():
            note("reading from the keyboard; to feed a program's output, run `some-program | risctl feed`")
        _pump(lines, LineReader(find, kind or configured or "power", linear, ue, warn), publisher, tally)
    if lines.unfinished:
        warn(f"the last line, {lines.unfinished!r:.80}, was dropped: it has no newline, so it may be cut short")
    if lines.dropped:
        warn(f"{lines.dropped} lines were dropped: too long, or too many at once")
    say(f"{tally.readings} of {tally.lines} lines gave a reading; {tally.sent} sent to {publisher.endpoint}")
    if not tally.readings:
        raise RisctlError("no line gave a reading; say where the number is with --preset, --regex or --key")
    if not tally.sent:
        raise RisctlError("no daemon listened; start one with [readings], and add --connect if it binds")


def _finder(preset: Preset | None, regex: str | None, key: str | None) -> "Finder":
    from risctl.instruments import log_lines

    if (regex and (key or preset)) or (key and preset == Preset.oai):
        raise InputError("give one of --preset, --regex and --key; only --preset srsran takes another --key")
    if regex or preset == Preset.oai:
        return log_lines.by_regex(regex or log_lines.OAI)
    return log_lines.by_key(key or log_lines.SRSRAN_KEY) if key or preset else log_lines.whole_line


def _pump(lines: Lines, reader: "LineReader", publisher: "Publisher", tally: Tally) -> None:
    hint_at: float | None = time.monotonic() + HINT_AFTER_S
    listening = None
    for line in lines:
        tally.lines += 1
        if (value := reader.read(line)) is None:
            if hint_at and not tally.readings and time.monotonic() > hint_at:
                hint_at = None
                warn(f"no reading in {tally.lines} lines so far; the last was {line!r:.120}")
            continue
        tally.readings += 1
        reading: dict[str, Any] = {"response" if isinstance(value, complex) else "power_db": value}
        try:  # Only the first waits, for the connection: a reading that waits is a stale one.
            sent = publisher.send_reading(**reading, wait=listening is None)
        except NoAnswer:
            sent = False
        tally.sent += sent
        if sent != listening:
            listening = sent
            if sent:
                note(f"sending to the daemon on {publisher.endpoint}, starting with {value:g}")
            else:
                warn(f"no daemon listens on {publisher.endpoint}; readings are dropped until one does")
