"""Finding serial ports, and saying why one does not open."""

import errno
import getpass
import os
import re
from pathlib import Path
from urllib.parse import urlsplit

from risctl.boards.driver import BoardError
from risctl.system import group_of, serial_ports
from risctl.system.serial_ports import MISSING_HINT

SYSFS_TTYS = Path("/sys/class/tty")
_SANDBOX_FIX = "allow it in the unit (DeviceAllow=, and no PrivateDevices=) or pass it into the container"


def resolve(port: str) -> str:
    """What pyserial should open. Searches run afresh each time, because a board can return under a new name."""
    if port.startswith("usb:"):
        matches = [found.device for found in serial_ports.present() if found.serial_number == port[4:]]
    elif port.startswith("hwgrep://"):
        try:
            search = re.compile(port.removeprefix("hwgrep://"), re.IGNORECASE).search
        except re.error as error:
            raise BoardError("missing", f"{port} is not a valid expression: {error}") from None
        matches = [found.device for found in serial_ports.present() if any(map(search, found))]  # Name, text and IDs.
    else:
        return port
    if not matches:
        raise BoardError("missing", f"no serial port matches {port}; `risctl ports` lists those present{MISSING_HINT}")
    if len(matches) > 1:
        raise BoardError("ambiguous", f"{port} matches {', '.join(matches)}; use {serial_ports.STABLE_NAME}")
    return str(matches[0])


def identity(port: str) -> str:
    """A name that is equal for two spellings of one port."""
    try:
        port = resolve(port)
    except BoardError:
        return port
    if "://" in port:
        return urlsplit(port).netloc.lower().replace("localhost", "127.0.0.1") or port
    return serial_ports.canonical(port)


def problem_with(port: str) -> BoardError | None:
    """What would stop a port from opening, as far as that shows without opening it, which can reset a board."""
    try:
        name = resolve(port)
    except BoardError as error:
        return error
    if "://" in name or not (number := serial_ports.access_error(name)):
        return None
    return explain_open_failure(name, OSError(number, name))


def explain_open_failure(port: str, error: BaseException) -> BoardError:
    number = serial_ports.error_number(error)
    if "://" in port:
        return BoardError(
            "missing", f"cannot reach {port} ({error.__context__ or error}); check the address and server"
        )
    if number in (errno.EACCES, errno.EPERM) and not serial_ports.HAS_DEVICE_GROUPS:
        return BoardError("permission", f"{port} is not writable by user {_user()}; check its owner and mode")
    if number == errno.EACCES:
        return BoardError(
            "permission", f"{port} is not writable by user {_user()}; add the user to group {_group(port)}"
        )
    if number == errno.EPERM:
        return BoardError("sandbox", f"{port} is blocked by a device sandbox; {_SANDBOX_FIX}")
    if number in (errno.EBUSY, errno.EAGAIN):
        return BoardError("busy", f"{port} is busy; stop the program that has it ({serial_ports.RIVALS})")
    if number == errno.ENOENT and _hidden(port):
        return BoardError("sandbox", f"the kernel has a serial port, but {port} is hidden here; {_SANDBOX_FIX}")
    if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        return BoardError("missing", f"{port} does not exist; plug the board in, or see `risctl ports`{MISSING_HINT}")
    return BoardError("io", f"{port} does not open as a serial port: {error}")


def _hidden(port: str) -> bool:
    names = [path.name for path in SYSFS_TTYS.glob("tty[UA][SC][BM]*")] if port.startswith("/dev/serial/") else []
    return any((SYSFS_TTYS / name).exists() and not Path("/dev", name).exists() for name in [Path(port).name, *names])


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(getattr(os, "getuid", str)())


def _group(port: str) -> str:
    group = group_of(Path(port))
    return group if group and group != "root" else "dialout"
