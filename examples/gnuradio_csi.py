"""GNU Radio's OFDM channel estimator closes the loop. Set kind = "csi" and format = "gnuradio-stream" under [readings].

At the bench, keep the receiver and put your SDR's source before it. Here frames pass through a made-up channel of
three taps, which follows the patterns that an emulated Open Source RIS prints. With the Python that has GNU Radio:

    risctl emulate opensourceris --link board --show | python3 gnuradio_csi.py [READINGS_ENDPOINT]
"""

import sys
import time

import numpy as np
from gnuradio import analog, blocks, digital, fft, filter, gr, zeromq

FRAMES_A_SECOND = 50
FFT, PREFIX = 64, 16
FRAME, GAP = 5 * (FFT + PREFIX), 240  # Two symbols for sync, one of header and two of data; then silence.
endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"

# What the air would do, by tap and element: each tap is a plane wave. State 1 turns the phase by about 180 degrees.
rows, columns = np.divmod(np.arange(256), 16)
waves = [(1, 0.9, -0.4), (0.5, -1.3, 0.7), (0.25, 0.2, 1.9)]  # Amplitude, and radians from row to row and across.
terms = np.array([size * np.exp(1j * (down * rows + across * columns)) for size, down, across in waves])
terms /= np.linalg.norm(terms)  # A random pattern receives a power of about 1.

gr.logging().set_default_level(gr.log_levels.warn)  # Or each frame that is lost gets two lines.
graph = gr.top_block()
packets = blocks.stream_to_tagged_stream(gr.sizeof_char, 1, 8, "packet_length")
sender = digital.ofdm_tx(FFT, PREFIX, "packet_length")
spaced = blocks.stream_mux(gr.sizeof_gr_complex, [FRAME, GAP])
pace = blocks.throttle(gr.sizeof_gr_complex * (FRAME + GAP), FRAMES_A_SECOND)
pace.set_max_noutput_items(1)  # A whole frame at once: on the air, it is much shorter than a pattern.
air = filter.fir_filter_ccc(1, terms.sum(axis=1))
antenna = blocks.add_cc()
graph.connect(blocks.vector_source_b(range(8), True), packets, sender, blocks.tag_gate(gr.sizeof_gr_complex), spaced)
graph.connect(blocks.null_source(gr.sizeof_gr_complex), (spaced, 1))
graph.connect(spaced, blocks.stream_to_vector(gr.sizeof_gr_complex, FRAME + GAP), pace)
graph.connect(pace, blocks.vector_to_stream(gr.sizeof_gr_complex, FRAME + GAP), air, antenna)
graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.5), (antenna, 1))

# The receiver: GNU Radio's rx_ofdm as far as the header. The block ofdm_rx keeps the channel's tag to itself.
timing = digital.ofdm_sync_sc_cfb(FFT, PREFIX)
mixer = blocks.multiply_cc()
frames = digital.header_payload_demux(3, FFT, PREFIX, "frame_length", "", True)
estimator = digital.ofdm_chanest_vcvc(sender.sync_words[0], sender.sync_words[1], 1)
graph.connect(antenna, timing, analog.frequency_modulator_fc(-2 / FFT), (mixer, 1))
graph.connect(antenna, blocks.delay(gr.sizeof_gr_complex, FFT + PREFIX), mixer, frames)
graph.connect((timing, 1), (frames, 1))
graph.connect(frames, fft.fft_vcc(FFT, True, (), True), estimator)
graph.connect((frames, 1), blocks.null_sink(gr.sizeof_gr_complex * FFT))
graph.connect(estimator, zeromq.pub_sink(gr.sizeof_gr_complex, FFT, endpoint, 100, True))  # True passes the tags.

bpsk = digital.constellation_bpsk().base()
carriers = sender.occupied_carriers
equalizer = digital.ofdm_equalizer_simpledfe(FFT, bpsk, carriers, sender.pilot_carriers, sender.pilot_symbols)
header = digital.packet_header_ofdm(carriers, 1, "packet_length", "frame_length", "packet_num", 1, 1)
parser = digital.packet_headerparser_b(header.formatter())
equalized = digital.ofdm_frame_equalizer_vcvc(equalizer.base(), PREFIX, "frame_length", True, 1)
serial = digital.ofdm_serializer_vcc(FFT, carriers, "frame_length")
graph.connect(estimator, equalized, serial, digital.constellation_decoder_cb(bpsk), parser)
graph.msg_connect(parser, "header_data", frames, "header_data")

graph.start()
powers, due = [], time.monotonic() + 2
try:
    for pattern in (line[2:] for line in sys.stdin if line.startswith("0x")):
        taps = terms @ (1 - 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex(pattern), np.uint8)))
        air.set_taps(taps)
        powers.append(np.sum(abs(taps) ** 2))
        if time.monotonic() > due:
            print(f"{10 * np.log10(np.mean(powers)):+.1f} dB over a random pattern", flush=True)
            powers, due = [], time.monotonic() + 2
except KeyboardInterrupt:
    pass
graph.stop()
graph.wait()
