"""How each system names, lists and opens serial ports, and what to advise there."""

import errno
import os
import sys
from contextlib import suppress
from typing import Any

from risctl.system import MACOS, WINDOWS

HAS_DESCRIPTORS = not WINDOWS
"""Whether select, os.read and os.write work on an open port."""
RAISES_LINES_ON_OPENING = not WINDOWS
HAS_DEVICE_GROUPS = sys.platform == "linux"
"""Whether a user's groups and a service's sandbox decide who may open a port."""
PTY_NAMES = "/dev/ttys" if MACOS else "/dev/pts/"

if WINDOWS:
    EXAMPLE = "COM7"
    STABLE_NAME = "its COM number"
    MISSING_HINT = ". If Device Manager shows no COM port for it, install its USB adapter's driver"
    RIVALS = "another risctl, MATLAB, a serial terminal"
elif MACOS:
    EXAMPLE = "/dev/cu.usbserial-0001"
    STABLE_NAME = "its /dev/cu.* path"
    MISSING_HINT = ". Ports are named /dev/cu.* here"
    RIVALS = "another risctl, MATLAB, screen"
else:
    EXAMPLE = "/dev/ttyUSB0"
    STABLE_NAME = "a path under /dev/serial/by-path"
    MISSING_HINT = ". If the port appears and then vanishes, remove brltty, which claims CH340 and CP210x adapters"
    RIVALS = "another risctl, MATLAB, ModemManager"

if sys.platform == "win32":
    import ctypes

    FAILURES: tuple[type[Exception], ...] = (OSError, ValueError)

    def present() -> list[Any]:
        """pyserial leaves out some virtual ports, and under Wine its lister does not load."""
        from serial.tools.list_ports_common import ListPortInfo

        found = {name: ListPortInfo(name, True) for n in range(1, 257) if not access_error(name := f"COM{n}")}
        with suppress(AttributeError):
            from serial.tools import list_ports

            found |= {port.device: port for port in list_ports.comports()}
        return list(found.values())

    def canonical(name: str) -> str:
        return name.upper().removeprefix("\\\\.\\")

    def access_error(name: str) -> int:
        """os.stat would open the port."""
        target = ctypes.create_unicode_buffer(1024)
        return 0 if ctypes.windll.kernel32.QueryDosDeviceW(canonical(name), target, len(target)) else errno.ENOENT

    def error_number(error: BaseException) -> int | None:
        """pyserial keeps only the text of the cause. "Access is denied" means that another program has the port."""
        causes = {"FileNotFoundError": errno.ENOENT, "PermissionError": errno.EBUSY}
        return next((number for name, number in causes.items() if name in str(error)), getattr(error, "errno", None))

    def keep_dtr_on_closing(port: Any) -> None:
        """Windows has no such setting."""

    def open_pty() -> tuple[tuple[int, int], str]:
        raise NotImplementedError("Windows has no ptys")

else:
    import termios
    import tty

    # termios.error is not an OSError, and pyserial raises ValueError for bad URLs and high descriptors.
    FAILURES: tuple[type[Exception], ...] = (OSError, termios.error, ValueError)

    def present() -> list[Any]:
        from serial.tools import list_ports

        return list(list_ports.comports())

    def canonical(name: str) -> str:
        path = os.path.realpath(name)
        return path.replace("/dev/tty.", "/dev/cu.") if MACOS else path  # It gives each port both names.

    def access_error(name: str) -> int:
        return 0 if os.access(name, os.R_OK | os.W_OK) else errno.EACCES if os.path.exists(name) else errno.ENOENT

    def error_number(error: BaseException) -> int | None:
        return getattr(error, "errno", None) or getattr(error.__context__, "errno", None)

    def keep_dtr_on_closing(port: Any) -> None:
        """So that reopening resets no Arduino."""
        with suppress(*FAILURES, AttributeError):
            settings = termios.tcgetattr(port.fd)
            settings[2] &= ~termios.HUPCL
            termios.tcsetattr(port.fd, termios.TCSANOW, settings)

    def open_pty() -> tuple[tuple[int, int], str]:
        """Its master, which does not block, and its slave; and the slave's name."""
        master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        return (master, slave), os.ttyname(slave)
