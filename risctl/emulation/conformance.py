"""The checks that every driver must pass against its emulator. `risctl conformance` runs them."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from risctl.arrays import Codes
from risctl.boards.driver import BoardError
from risctl.boards.registry import create_driver
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.errors import InputError

RECOVERY_S = 3.0
CALL_LIMIT_S = 5.0


class Failure(Exception):
    """The driver broke the contract."""


class Rig:
    """A driver wired to its emulator."""

    def __init__(self, name: str, emulator: Emulator) -> None:
        self.name = name
        self.emulator = emulator
        self.spec = replace(emulator.firmware.spec, port=emulator.port)
        self.driver = create_driver(name, self.spec)
        self._rng = np.random.default_rng(0)

    def fresh(self) -> Codes:
        """A pattern that is neither all zero nor on the board."""
        while True:
            codes = self._rng.integers(0, 1 << self.spec.bits, self.spec.rows * self.spec.columns, dtype=np.uint8)
            if codes.any() and (codes.size == 1 or not self.shows(codes)):
                return codes

    def shows(self, codes: Codes) -> bool:
        return np.array_equal(self.emulator.codes, codes)

    def call(self, method: Callable[..., None], *arguments: Any) -> bool:
        started = time.monotonic()
        try:
            method(*arguments)
        except BoardError:
            return False
        finally:
            if time.monotonic() - started > CALL_LIMIT_S:
                raise Failure(f"{method.__name__} took over {CALL_LIMIT_S:g} s")
        return True

    def apply(self, codes: Codes) -> bool:
        applied = self.call(self.driver.apply, codes)
        if applied and self.driver.confirms and not self.shows(codes):
            raise Failure("apply returned, but the board does not show the pattern")
        return applied

    def restore(self, codes: Codes, connected: bool = False) -> None:
        """Do what the daemon does until the board shows `codes`."""
        deadline = time.monotonic() + RECOVERY_S
        while time.monotonic() < deadline:
            connected = (
                self.call(self.driver.check) if connected else self.call(self.driver.connect) and self.apply(codes)
            )
            time.sleep(0.02)
            if connected and self.shows(codes):
                return
        raise Failure(f"the pattern was not on the board after {RECOVERY_S:g} s")


def refuses_unknown_options(rig: Rig) -> None:
    with suppress(InputError):
        create_driver(rig.name, replace(rig.spec, options={**rig.spec.options, "no_such_option": 1}))
        raise Failure("an unknown option was accepted; raise InputError")


def reports_a_missing_port(rig: Rig) -> None:
    rig.driver.close()
    rig.emulator.fault("unplug", 60)
    absent = create_driver(rig.name, rig.spec)
    if rig.call(absent.connect):
        raise Failure("connect returned with no board there")
    absent.close()
    absent.close()


def delivers_every_bit(rig: Rig) -> None:
    size, top = rig.spec.rows * rig.spec.columns, (1 << rig.spec.bits) - 1
    singles = [(np.arange(size) == n).astype(np.uint8) for n in {0, rig.spec.columns - 1, size - 1}]
    for codes in [*singles, np.full(size, top, np.uint8), np.zeros(size, np.uint8), *(rig.fresh() for _ in range(8))]:
        if not rig.apply(codes):
            raise Failure("apply failed on a healthy board")
        if not rig.driver.confirms:
            rig.restore(codes, connected=True)


def survives(fault: str, amount: float, rig: Rig) -> None:
    rig.emulator.fault(fault, amount)
    codes = rig.fresh()
    rig.restore(codes, connected=rig.apply(codes))


def never_credits_a_late_reply(rig: Rig) -> None:
    """The first frame's reply arrives while the driver waits for the second, which the board never got."""
    rig.emulator.fault("delay", 1.0)
    connected = rig.apply(rig.fresh())
    rig.emulator.fault("deaf", 1.0)
    codes, deadline = rig.fresh(), time.monotonic() + 1.0
    while time.monotonic() < deadline:
        connected = (connected or rig.call(rig.driver.connect)) and rig.apply(codes)
        time.sleep(0.005)
    rig.restore(codes, connected)


def repairs_a_reboot_while_idle(rig: Rig) -> None:
    codes = rig.emulator.codes
    rig.emulator.fault("reboot")
    rig.restore(codes, connected=True)


CHECKS: dict[str, Callable[[Rig], None]] = {
    "refuses unknown options": refuses_unknown_options,
    "reports a missing port": reports_a_missing_port,
    "delivers every bit": delivers_every_bit,
    "survives a dropped reply": partial(survives, "drop", 1),
    "survives a corrupt reply": partial(survives, "corrupt", 1),
    "survives a board that stops reading": partial(survives, "stall", 0.8),
    "survives unplugging": partial(survives, "unplug", 0.3),
    "never confirms a lost frame": partial(survives, "deaf", 0.3),
    "never credits a late reply": never_credits_a_late_reply,
    "repairs a reboot while idle": repairs_a_reboot_while_idle,
}


def run_check(driver: str, check: str, **board: Any) -> str | None:
    """None if the check passes, else what went wrong. `board` is as for `create_firmware`."""
    with Emulator(create_firmware(driver, **board)) as emulator:
        rig = Rig(driver, emulator)
        try:
            rig.restore(rig.fresh())
            CHECKS[check](rig)
        except Failure as failure:
            return str(failure)
        except Exception as error:
            return f"raised {error!r}; a driver may raise only BoardError"
        finally:
            with suppress(Exception):
                rig.driver.close()
    return None
