"""`risctl feed`: readings from a program's output, a serial port or the network, to a daemon."""

import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.options import Kind
from risctl.cli.terminal import note, say, warn
from risctl.errors import InputError, NoAnswer, RisctlError
from risctl.instruments.feed_sources import Source

if TYPE_CHECKING:
    from risctl.instruments.feed_preset import FeedPreset
    from risctl.instruments.feed_reader import FeedReader, Reading
    from risctl.publisher import Publisher

FIRST_WAIT_S = 3
HINT_AFTER_S = 10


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


def feed(
    daemon: Destination,
    preset: Annotated[
        str | None, Option(metavar="NAME", help="oai, srsran, iw, csq, qrsrp, esp32, nexmon, or a file of your own.")
    ] = None,
    regex: Annotated[
        str | None, Option(help="Its group is the reading; a group (?P<ue>...) tells receivers apart.")
    ] = None,
    key: Annotated[str | None, Option(help="The reading's key in JSON, such as rssi or rx.rssi.")] = None,
    address: Annotated[
        str | None,
        Option("--from", metavar="SOURCE", help="A serial port, udp://HOST:PORT to listen on, or ws://HOST:PORT."),
    ] = None,
    baud: Annotated[int | None, Option(min=1, help="The serial port's; else the preset's, or 115200.")] = None,
    ue: Annotated[
        str | None,
        Option("--ue", "--mac", metavar="NAME", help="The RNTI or address to follow; else the first one seen."),
    ] = None,
    everyone: Annotated[bool, Option("--all", help="Send every UE, station or sender, under its own name.")] = False,
    receiver: Annotated[str | None, Option(metavar="NAME", help="Its name in [readings] receivers.")] = None,
    kind: Annotated[Kind | None, Option(help="What to send; else as in --config, or what the preset gives.")] = None,
    linear: Annotated[bool, Option("--linear", help="Powers are linear, not in dB.")] = False,
) -> None:
    """Send a reading from each line of standard input to a daemon: `some-program | risctl feed`.

    A line is one number, unless --preset, --regex or --key says where the number is.
    """
    from risctl.instruments.feed_preset import choose_preset

    form = choose_preset(preset, regex, key)
    if everyone and (ue or receiver):
        raise InputError("--all sends each one under its own name, so it goes without --ue, --mac and --receiver")
    source = Source(address or form.source, baud or form.baud, form.request, note)  # Before the slow imports.
    from risctl.instruments.feed_reader import FeedReader
    from risctl.messages.reading_wire import checked_name

    publisher, configured = daemon.open()
    with publisher:
        if kind and configured and kind != configured:
            raise InputError(f'--kind {kind}: {daemon.config} has kind = "{configured}"')
        reader = FeedReader(form, _checked_kind(kind or configured, form, linear), linear, ue, everyone, warn)
        pump = Pump(form, reader, publisher, None if receiver is None else checked_name(receiver), everyone)
        with suppress(KeyboardInterrupt):
            pump.run(source)
    if not pump.readings:
        raise RisctlError(pump.why_no_reading())
    if not pump.sent:
        advice = "" if daemon.connect or daemon.config else ", or add --connect if it binds"
        raise RisctlError(f"no daemon listened; start one with [readings], and check its endpoint{advice}")


def _checked_kind(kind: str | None, form: "FeedPreset", linear: bool) -> str:
    kinds = ("csi", "power") if form.packets else ("power", "complex")
    if kind and kind not in kinds:
        hint = "" if form.packets else "; CSI comes from the presets esp32 and nexmon"
        raise InputError(f"these readings are of kind {' or '.join(kinds)}, not {kind}{hint}")
    if linear and (kind == "complex" or form.packets):
        raise InputError("--linear is for powers; complex readings are always linear, and an RSSI never")
    return str(kind or kinds[0])


@dataclass
class Pump:
    form: "FeedPreset"
    reader: "FeedReader"
    publisher: "Publisher"
    receiver: str | None
    everyone: bool
    lines: int = 0
    readings: int = 0
    sent: int = 0
    listening: bool | None = None

    def run(self, source: Source) -> None:
        hint = threading.Timer(HINT_AFTER_S, lambda: None if self.readings else warn(self.why_no_reading()))
        hint.start()
        is_binary = self.form.packets == "nexmon"
        try:
            for chunk in source:
                for line in [chunk] if is_binary else filter(bytes.strip, chunk.splitlines()):
                    self.lines += 1
                    readings = self.reader.read(line)
                    self.readings += bool(readings)
                    for reading in readings:
                        self._send(reading)
        finally:
            hint.cancel()
            if source.unfinished:
                warn(f"the last line, {source.unfinished!r:.80}, was dropped: with no newline, it may be cut short")
            if source.dropped:
                warn(f"{source.dropped} lines were dropped: too long, or too many at once")
            unit = "packets" if is_binary else "lines"
            say(f"{self.readings} of {self.lines} {unit} gave a reading; {self.sent} sent to {self.publisher.endpoint}")
            if self.readings and (skipped := self.reader.tally()):
                say(f"skipped: {skipped}")

    def why_no_reading(self) -> str:
        form = self.form
        hint = f"; {form.hint}" if form.hint else ""
        if not self.lines:
            return f"nothing has come{hint}"
        sought = " in ".join(filter(None, [form.key, form.description or " or ".join(form.regex)]))
        advice = "" if sought else "; say where the number is with --preset, --regex or --key"
        return (
            f"no line gave a reading ({self.reader.tally()}). Looked for {sought or 'one number on a line'}, "
            f"and got lines such as {self.reader.example!r:.160}{advice}{hint}"
        )

    def _send(self, reading: "Reading") -> None:
        value = reading.value
        message: dict[str, Any] = {"response" if isinstance(value, complex) else "power_db": value}
        name = reading.ue if self.everyone else self.receiver
        try:  # Only the first waits, for the connection: a reading that waits is a stale one.
            sent = self.publisher.send_reading(csi=reading.csi, **message, receiver=name, wait=self.listening is None)
        except NoAnswer:
            sent = False
        self.sent += sent
        if sent != self.listening:
            self.listening = sent
            if sent:
                first = f"{value:g}" if reading.csi is None else f"{reading.csi.size} subcarriers from {reading.ue}"
                note(f"sending to the daemon on {self.publisher.endpoint}, starting with {first}")
            else:
                warn(f"no daemon listens on {self.publisher.endpoint}; readings are dropped until one does")
