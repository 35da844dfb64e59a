"""Clocks that are fine on every system.

On Windows before Python 3.13, time.time and time.monotonic tick every 15.6 ms, which is longer than many a pattern
stands. Use `unix_now` for a time stamp and time.perf_counter for an interval. time.monotonic will do for a timeout.
"""

import sys
import time

if sys.platform == "win32":
    import ctypes

    _TICKS_PER_S = 10_000_000
    _TICKS_BEFORE_1970 = 11_644_473_600 * _TICKS_PER_S  # Windows counts from 1601.
    _read_clock = ctypes.PyDLL("kernel32").GetSystemTimePreciseAsFileTime  # PyDLL keeps the GIL, as time.time does.

    def unix_now() -> float:
        ticks = ctypes.c_uint64()
        _read_clock(ctypes.byref(ticks))
        return (ticks.value - _TICKS_BEFORE_1970) / _TICKS_PER_S

else:

    def unix_now() -> float:
        return time.time()


def sharpen_timers() -> None:
    """Otherwise Windows rounds this process's waits up to 15.6 ms."""
    if sys.platform == "win32":
        ctypes.WinDLL("winmm").timeBeginPeriod(1)
