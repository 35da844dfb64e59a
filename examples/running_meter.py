"""A meter that stays running, for a radio that takes seconds to start.

Usage: risctl meter --keep-running -- python running_meter.py
The radio here is a stand-in that gives a tone in noise. Put yours in its place.
"""

import sys

import numpy as np

rng = np.random.default_rng()  # Open and tune the radio here, once, with its gain fixed.


def receive() -> np.ndarray:
    return 0.01 + 0.001 * (rng.normal(size=1024) + 1j * rng.normal(size=1024))


for request in sys.stdin:  # A line comes when a pattern stands, and the input ends when risctl does.
    receive()  # Drop as many buffers as the radio queues: they were filled under the pattern before.
    power_db = 10 * np.log10(np.mean(np.abs(receive()) ** 2))
    print(request.strip(), power_db, flush=True)
