"""The public API for authors of drivers and emulators. See docs/how-to/writing-a-driver.md."""

from risctl.arrays import Codes
from risctl.boards.driver import BoardError, BoardSpec, Driver
from risctl.boards.link import SerialLink
from risctl.emulation.firmware import Firmware, HangUp, Reset
from risctl.errors import InputError
from risctl.schema import Schema
from risctl.surfaces.packing import pack, unpack

__all__ = [
    "BoardError",
    "BoardSpec",
    "Codes",
    "Driver",
    "Firmware",
    "HangUp",
    "InputError",
    "Reset",
    "Schema",
    "SerialLink",
    "pack",
    "unpack",
]
