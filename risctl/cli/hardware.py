"""Ports, emulated boards, and the conformance suite for drivers."""

import os
import re
import signal
import sys
import time
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from risctl.cli.instrument_options import MockInstrument
from risctl.cli.receiver_options import COMMANDS, SimulatedReceiver, obey
from risctl.cli.terminal import columns as aligned
from risctl.cli.terminal import note, say
from risctl.errors import InputError, RisctlError
from risctl.system import signals

DriverName = Annotated[str, Argument(help="opensourceris, generic, framed, openris, or a driver of your own.")]


@dataclass
class EmulatedBoard:
    rows: Annotated[int | None, Option(min=1, max=512)] = None
    columns: Annotated[int | None, Option(min=1, max=512)] = None
    bits: Annotated[int | None, Option(min=1, max=8, help="Bits an element.")] = None
    option: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="A driver option; may be repeated.")] = None
    config: Annotated[Path | None, Option(help="Take size and options from this config's board of that driver.")] = None

    def keys(self, driver: str) -> dict[str, Any]:
        keys: dict[str, Any] = {"rows": self.rows, "columns": self.columns, "bits": self.bits}
        options = dict(map(_key_and_value, self.option or []))
        if self.config:
            from risctl.config.assembly import load_surface
            from risctl.config.settings import load_settings

            settings = load_settings(self.config)
            boards = zip(settings.boards, load_surface(self.config, settings).boards, strict=True)
            if not (found := [pair for pair in boards if pair[0].driver == driver]):
                raise InputError(f"{self.config}: no board has driver = {driver!r}")
            entry, board = found[0]
            configured = (*board.wire_shape, board.device.bits)
            keys = {key: given or value for (key, given), value in zip(keys.items(), configured, strict=True)}
            return keys | {"options": entry.options | options}
        return keys | {"options": options or None}


def _key_and_value(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--option {text}: write KEY=VALUE")
    for spelling in (value, f'"{value}"'):
        with suppress(tomllib.TOMLDecodeError):
            return key, tomllib.loads(f"value = {spelling}")["value"]
    return key, value


def ports() -> None:
    """List the serial ports, with the ways to name each in a config."""
    from risctl.system import serial_ports

    links = {
        os.path.realpath(link): link for kind in ("path", "id") for link in Path(f"/dev/serial/by-{kind}").glob("*")
    }
    rows = [
        (p.device, f"usb:{p.serial_number}" if p.serial_number else "-", links.get(p.device, "-"), p.description)
        for p in sorted(serial_ports.present())
    ]
    if rows:
        say(*aligned([("path", "by serial number", "stable path", "description"), *rows]))
    else:
        note("no serial ports found; plug the board in, or try `risctl emulate opensourceris`")


def emulate(
    driver: DriverName,
    board: EmulatedBoard,
    radio: SimulatedReceiver,
    mock: MockInstrument,
    link: Annotated[
        Path | None, Option(help="Where to put the link to the pty; a temporary path if not given. Not on Windows.")
    ] = None,
    tcp_port: Annotated[
        int, Option(min=0, max=65535, help="For boards on TCP, as all are on Windows; a free port if not given.")
    ] = 0,
    pacing: Annotated[bool, Option(help="Take as long as the baud rate would.")] = True,
    show: Annotated[bool, Option("--show", help="Print each pattern that is latched, in hex.")] = False,
) -> None:
    """Emulate a board until Ctrl-C. The first line printed is its port.

    Lines on standard input inject faults: drop N, corrupt N, delay S, deaf S, stall S, unplug S, reboot.
    With --receiver, the second line printed is its endpoint, and it takes: jump, late MS, mute, mute 0, truth.
    With --instrument, the last line printed is its address.
    """
    from risctl.arrays import Codes
    from risctl.emulation.emulator import FAULTS, Emulator, create_firmware
    from risctl.surfaces.packing import pack

    firmware = create_firmware(driver, **board.keys(driver))

    def latched(codes: Codes) -> None:
        if receiver:
            receiver.latch(codes)
        if scene:
            scene.latch(codes)
        if show:
            with suppress(OSError):
                say(f"0x{pack(codes, firmware.spec.bits).hex().upper()}")

    with ExitStack() as stack, suppress(KeyboardInterrupt):
        scene, instrument = mock.build(radio, driver, firmware.spec, board.config)
        receiver, endpoint = mock.left_to_receiver(radio).build(driver, firmware.spec, board.config, stack)
        emulator = stack.enter_context(Emulator(firmware, link, tcp_port, pacing, latched))
        say(emulator.port)
        if receiver and endpoint:
            receiver.latch(emulator.codes)
            stack.enter_context(receiver)
            say(endpoint)
        if scene and instrument:
            scene.latch(emulator.codes)
            say(stack.enter_context(instrument).address)
        known = FAULTS | (COMMANDS if receiver else {})
        note(
            "\n".join(["Emulating. To inject a fault, type its name and N:", *aligned(("", *f) for f in known.items())])
        )
        for words in filter(None, map(str.split, _typed_lines())):
            try:
                if not all(re.fullmatch(r"\d*\.?\d+", word) for word in words[1:2]):
                    raise ValueError(f"{words[0]} takes a number, such as 2 or 0.5")
                if receiver and words[0] in COMMANDS:
                    obey(receiver, words[0], *map(float, words[1:2]))
                else:
                    emulator.fault(words[0], *map(float, words[1:2]))
                note(f"injected: {' '.join(words[:2])}")
            except ValueError as error:
                note(f"error: {error}")
        while True:
            time.sleep(3600)


def _typed_lines() -> Iterator[str]:
    signals.handle(signals.BACKGROUND_READ, signal.SIG_IGN)  # In a shell's background, reading would suspend us.
    while sys.stdin:
        try:
            yield from sys.stdin
            return
        except OSError:
            time.sleep(0.5)


def conformance(driver: DriverName, board: EmulatedBoard) -> None:
    """Run the checks that every driver must pass against its emulator."""
    from risctl.emulation.conformance import CHECKS, run_check

    keys, failures = board.keys(driver), 0
    for check in CHECKS:
        problem = run_check(driver, check, **keys)
        failures += problem is not None
        say(f"FAILED  {check}: {problem}" if problem else f"ok      {check}")
    if failures:
        raise RisctlError(f"{driver} failed {failures} of {len(CHECKS)} checks")
