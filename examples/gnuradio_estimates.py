"""A GNU Radio flowgraph that feeds risctl. The daemon's config needs format = "gnuradio-stream" under [estimates].

Usage, with the Python that has GNU Radio: python3 gnuradio_estimates.py [ESTIMATES_ENDPOINT]
"""

import cmath
import sys
import time

from gnuradio import blocks, gr, zeromq

LENGTH = 1 + 256  # h0, then each element. This is the sink's Vec Length.
endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"

graph = gr.top_block()
estimator = blocks.vector_source_c([cmath.exp(0.7j * n) for n in range(LENGTH)], True, LENGTH)  # Yours goes here.
throttle = blocks.throttle(gr.sizeof_gr_complex * LENGTH, 100)
throttle.set_max_noutput_items(1)  # Or vectors leave in bursts, of which only the last is used.
graph.connect(estimator, throttle, zeromq.pub_sink(gr.sizeof_gr_complex, LENGTH, endpoint))
graph.start()
time.sleep(3)
graph.stop()
graph.wait()
