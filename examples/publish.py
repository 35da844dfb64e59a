"""Stream channel estimates to a daemon with a 16 x 16 surface.

Usage: python publish.py [ESTIMATES_ENDPOINT]
"""

import sys
import time

import numpy as np

import risctl

row, column = np.indices((16, 16))
with risctl.Publisher(*sys.argv[1:]) as publisher:
    for step in range(100):
        h = np.exp(1j * ((0.5 + step / 100) * column + 0.2 * row))  # Your channel estimate goes here.
        publisher.send(h0=1.0, h=h)
        time.sleep(0.01)
