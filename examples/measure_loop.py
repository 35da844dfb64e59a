"""A measurement loop with no sleeps: each call returns once the boards have confirmed the pattern.

Usage: python measure_loop.py [CONTROL_ENDPOINT]
"""

import sys

import numpy as np

import risctl

rng = np.random.default_rng(0)
client = risctl.Client(*sys.argv[1:])
size = client.surface().size

# Nobody else can change the surface in here. If this script dies, the daemon takes it back after 10 s.
with client.held(lease_s=10):
    client.push(np.zeros(size, dtype=int))
    print("all off: take the reference reading now")
    for trial in range(5):
        h = rng.normal(size=size) + 1j * rng.normal(size=size)  # Your channel estimate goes here.
        result = client.apply(0, h)
        print(f"trial {trial}: predicted {10 * np.log10(result['power']):.1f} dB; take a reading now")
