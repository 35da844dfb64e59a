"""A GNU Radio power meter that closes the loop. The daemon's config needs format = "gnuradio-stream" under [readings].

At the bench, keep the last three blocks and put your SDR's source before them. Here a tone passes through a made-up
channel, whose gain follows the patterns that an emulated Open Source RIS prints. With the Python that has GNU Radio:

    risctl emulate opensourceris --link board --show | python3 gnuradio_readings.py [READINGS_ENDPOINT]
"""

import sys
import time

import numpy as np
from gnuradio import analog, blocks, gr, zeromq

SAMPLE_RATE = 200_000
SAMPLES_A_READING = 200  # 1 ms: well under the time for which a pattern stands.
REFLECTION = np.array([0.555, 0.811]) * np.exp(1j * np.radians([-170, 9.3]))  # The board's two states at 5.53 GHz.
endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"

# What the air would do. A random pattern receives a power of about 1.
terms = np.random.default_rng(0).normal(size=(256, 2)) @ [1, 1j]
terms = terms[:, None] * REFLECTION
terms /= np.sqrt(abs(terms.mean(axis=1).sum()) ** 2 + terms.var(axis=1).sum())
along = (terms * np.exp(2j * np.pi * np.arange(720) / 720)[:, None, None]).real
optimum = along.max(axis=2).sum(axis=1).max() ** 2

graph = gr.top_block()
tone = analog.sig_source_c(SAMPLE_RATE, analog.GR_COS_WAVE, 10_000, 1)
throttle = blocks.throttle(gr.sizeof_gr_complex, SAMPLE_RATE)
throttle.set_max_noutput_items(SAMPLES_A_READING)  # Or samples pass in bursts that outlast a pattern.
air = blocks.multiply_const_cc(complex(terms[:, 0].sum()))
received = blocks.add_cc()
graph.connect(tone, throttle, air, received)
graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.3), (received, 1))

# The power meter.
power = blocks.complex_to_mag_squared()
graph.connect(received, power, blocks.integrate_ff(SAMPLES_A_READING), zeromq.pub_sink(gr.sizeof_float, 1, endpoint))

graph.start()
powers, due = [], time.monotonic() + 2
try:
    for line in sys.stdin:
        if line.startswith("0x"):
            states = np.unpackbits(np.frombuffer(bytes.fromhex(line[2:]), np.uint8))
            gain = complex(terms[np.arange(256), states].sum())
            air.set_k(gain)
            powers.append(abs(gain) ** 2)
            if time.monotonic() > due:
                level_db, optimum_db = 10 * np.log10([np.mean(powers), optimum])
                print(f"{level_db:+.1f} dB over a random pattern; the optimum is {optimum_db:+.1f} dB", flush=True)
                powers, due = [], time.monotonic() + 2
except KeyboardInterrupt:
    pass
graph.stop()
graph.wait()
