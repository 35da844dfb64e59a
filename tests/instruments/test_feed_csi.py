"""CSI from an ESP32 and from nexmon, and the sources of `risctl feed` other than standard input."""

import asyncio
import json
import os
import re
import select
import signal
import socket
import struct
import subprocess

import numpy as np
import pytest
import serial
import zmq
from aiohttp import web

from daemons import ANY_PORT, eventually
from risctl.emulation.esp32 import FULL_SCALE, csi_line
from risctl.errors import RisctlError
from risctl.instruments import feed_sources
from risctl.instruments.feed_preset import choose_preset
from risctl.instruments.feed_reader import BROKEN, FOREIGN, MARKED, FeedReader

IMPATIENT = "import risctl.cli, risctl.instruments.feed_sources as s; s.REPEAT_S = 0.05; risctl.cli.main()"
ONE, TWO = "02:00:00:00:00:0a", "02:00:00:00:00:0b"


def band(size, first, last, rubbish=0):
    """In order of frequency. Each live subcarrier's real part is its number."""
    numbers = np.arange(size) - size // 2
    return np.where((abs(numbers) >= first) & (abs(numbers) <= last), numbers + 7j, rubbish)


def esp32_line(form, values, secondary=0, mac=ONE, rssi=-52):
    numbers = [str(int(part)) for value in values for part in (value.imag, value.real)]
    radio = f"{mac},{rssi},11,1,4,0,1,1,1,1,0,0,-97,2,6,{secondary},2504852,0,1554,0"
    return {
        "esp-csi": f'CSI_DATA,7,{radio},{len(numbers)},1,"[{",".join(numbers)}]"',
        "tool": f"CSI_DATA,AP,{radio},0,2.69,384,[{' '.join(numbers)} ]",
        "c6": f'CSI_DATA,7,{mac},{rssi},11,-96,32,4,11,372852,47,0,{len(numbers)},0,"[{",".join(numbers)}]"',
    }[form].encode()


def nexmon_packet(values, mac=ONE, rssi=-60, chain=0, chip=0x65):
    data = values if isinstance(values, bytes) else np.fft.ifftshift(values).view(float).astype("<i2").tobytes()
    address = bytes.fromhex(mac.replace(":", ""))
    return struct.pack("<HbB6s4H", 0x1111, rssi, 0x11, address, 0, chain, 0xE02A, chip) + data


def reader(preset, kind="csi", ue=None, everyone=False):
    return FeedReader(choose_preset(preset, None, None), kind, False, ue, everyone, print)


@pytest.mark.parametrize("form", ["esp-csi", "tool", "c6"])
@pytest.mark.parametrize("secondary", [0, 1, 2])
def test_an_esp32s_subcarriers_come_in_order_of_frequency_with_dead_ones_zero(form, secondary):
    sent, right = band(64, 1, 26, rubbish=1), band(64, 1, 26)
    if secondary == 0:
        sent = np.fft.ifftshift(sent)
        right[33] = 0
    sent[:2] = 101 - 48j
    if form == "esp-csi":
        sent = np.append(sent, np.ones(128))
    (reading,) = reader("esp32").read(b"I (532) wifi: " + esp32_line(form, sent, secondary))
    assert (reading.ue, reading.value) == (ONE, -52) and reading.csi.tolist() == right.tolist()


def test_the_emulators_line_has_the_shape_and_the_level_of_its_channel():
    channel = band(53, 1, 26)
    weak, strong = (reader("esp32").read(csi_line(gain * channel, 10).encode())[0] for gain in (1, 10))
    assert (weak.ue, strong.value - weak.value) == (ONE, 20)
    channel[27] = 0
    assert np.allclose(strong.csi[6:59], channel * FULL_SCALE / abs(channel).max(), atol=0.75)


def test_a_c6_and_a_c5_at_40_mhz():
    assert reader("esp32").read(esp32_line("c6", band(128, 2, 58)))[0].csi.tolist() == band(128, 2, 58).tolist()
    sent = np.fft.ifftshift(band(117, 2, 58))
    assert reader("esp32").read(esp32_line("c6", sent))[0].csi.tolist() == band(117, 2, 58).tolist()


@pytest.mark.parametrize(("size", "first", "last"), [(64, 1, 26), (128, 2, 58), (256, 2, 122)])
def test_nexmons_rubbish_is_masked(size, first, last):
    (reading,) = reader("nexmon").read(nexmon_packet(band(size, first, last, rubbish=30_000)))
    right = band(size, first, last)
    right[size // 2 + 2] *= size == 64
    assert (reading.ue, reading.value) == (ONE, -60) and reading.csi.tolist() == right.tolist()


def test_nexmons_packed_floats_antennas_and_older_header():
    for chip, word in [(0x6A, 0b100000000011_000000000101_111111), (0x03, 0b100000011_000000101_11111)]:
        assert reader("nexmon").read(nexmon_packet(struct.pack("<I", word) * 64, chip=chip))[0].csi[40] == -1.5 + 2.5j
    every, values = reader("nexmon", everyone=True), band(64, 1, 26)
    names = [every.read(nexmon_packet(values, chain=chain))[0].ue for chain in (0, 0x1D, 0x1D00)]
    assert names == [ONE, f"{ONE}/5.3", f"{ONE}/5.3"]
    assert every.read(nexmon_packet(values, rssi=0x11))[0].value is None


def test_a_sender_is_chosen_by_its_address_and_its_rssi_can_go_alone():
    lines = [esp32_line("tool", band(64, 1, 26), mac=mac, rssi=rssi) for mac, rssi in [(ONE, -50), (TWO, -70)]]
    chosen = reader("esp32", "power", ue=TWO.upper())
    assert [(r.value, r.csi) for line in lines for r in chosen.read(line)] == [(-70, None)]


@pytest.mark.parametrize("preset", ["esp32", "nexmon"])
def test_cut_foreign_and_oversized_packets_are_counted(preset):
    def make(values, **keys):
        return esp32_line("tool", values, **keys) if preset == "esp32" else nexmon_packet(values, **keys)

    whole, packets = make(band(64, 1, 26)), reader(preset)
    bad = [whole[:-9], whole[:90] + whole[120:], make(band(512, 1, 26)), b"hello"]
    bad += [make(band(64, 1, 26), rssi=0), make(np.zeros(64, complex))]
    assert not any(map(packets.read, bad)) and packets.skipped == {BROKEN: 3, FOREIGN: 1, MARKED: 2}
    assert not packets.read(whole.replace(b" -26 ", b" " + b"9" * 400 + b" ") + b"\0" * (preset == "nexmon"))
    rng = np.random.default_rng(0)
    for _ in range(500):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.integers(256)
        assert all(np.isfinite(reading.csi).all() for reading in packets.read(bytes(damaged)))


@pytest.fixture
def feed(stack, spawn):
    """Starts `risctl feed`, and gives the process, its first note and the socket that it sends to."""
    subscriber = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
    subscriber.linger, subscriber.rcvtimeo = 0, 20_000
    subscriber.subscribe("")
    subscriber.bind(ANY_PORT)

    def start(*options):
        daemon = ["--connect", "--endpoint", subscriber.last_endpoint.decode()]
        process = spawn("-c", IMPATIENT, "feed", *daemon, *options, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        return process, process.stderr.readline(), subscriber

    return start


def test_feed_listens_on_loopback_and_passes_on_each_sender_under_its_name(feed):
    process, said, subscriber = feed("--preset", "nexmon", "--from", "udp://:0", "--all")
    port = int(re.fullmatch(r"listening on udp://127\.0\.0\.1:(\d+)\n", said)[1])
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        values = band(256, 3, 122)  # Its bytes include those of line ends.
        for packet in (bytes(60_000), nexmon_packet(values), nexmon_packet(values, TWO, -70)):
            sender.sendto(packet, ("127.0.0.1", port))
    for name, level in [(ONE, -60), (TWO, -70)]:
        pairs = values.view(float).reshape(-1, 2).tolist()
        assert subscriber.recv_json() == {"receiver": name, "power_db": level, "csi": pairs}
    process.send_signal(signal.SIGINT)
    assert "2 of 3 packets gave a reading" in process.stdout.read() and process.wait() == 0


def test_feed_reads_an_esp32_on_a_serial_port_and_fails_when_it_is_unplugged(feed):
    import pty

    board, port = pty.openpty()
    process, said, subscriber = feed("--preset", "esp32", "--from", os.ttyname(port), "--receiver", "desk")
    assert "921600 baud" in said
    os.write(board, b"\xff\x00boot\r\n" + esp32_line("esp-csi", band(64, 1, 26), 1) + b"\r\n")
    message = subscriber.recv_json()
    assert (message["receiver"], message["power_db"], message["csi"][6]) == ("desk", -52, [-26, 7])
    os.close(board), os.close(port)
    assert process.wait() == 1 and "was lost" in process.stderr.read()


def test_a_modem_is_asked_again_and_again(monkeypatch):
    import pty

    monkeypatch.setattr(feed_sources, "REPEAT_S", 0)
    modem, port = pty.openpty()
    source = iter(feed_sources.Source(os.ttyname(port), 115_200, choose_preset("csq", None, None).request, print))
    for _ in range(2):
        assert select.select([modem], [], [], 10)[0] and os.read(modem, 7) == b"AT+CSQ\r"
        os.write(modem, b"+CSQ: 17,99\n")
        assert next(source) == b"+CSQ: 17,99\n"
    os.close(modem), os.close(port)


def test_the_tail_of_a_line_that_began_before_the_port_was_opened_is_no_reading(stack, monkeypatch):
    port = stack.enter_context(serial.serial_for_url("loop://", timeout=0.05))
    port.write(b"1.5\n-41.5\n")
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: port)
    assert next(iter(feed_sources.Source("loop://", 9600, "", print))) == b"-41.5\n"


def test_only_a_backlog_is_dropped_from_its_oldest_and_a_last_object_needs_no_newline(stack, monkeypatch):
    ours, theirs = os.pipe()
    stack.callback(os.close, ours)
    monkeypatch.setattr(feed_sources, "input_for_a_thread", lambda: ours)
    monkeypatch.setattr(feed_sources, "READ_BYTES", 4)
    monkeypatch.setattr(feed_sources, "MAX_BACKLOG_BYTES", 8)
    source = feed_sources.Source("-", 0, "", print)
    with open(theirs, "wb", buffering=0) as program:
        for _ in range(5):
            program.write(b"-40\n")
            assert next(iter(source)) == b"-40\n"
        program.write(b"-41\n-42\n-43\n{  }")
    eventually(lambda: source.dropped == 2)
    assert list(source) == [b"-43\n", b"{  }"]


def test_feed_subscribes_to_srsrans_websocket_and_again_after_a_restart(feed):
    requests = []

    async def serve(request):
        connection = web.WebSocketResponse()
        await connection.prepare(request)
        requests.append(await connection.receive_json())
        await connection.send_json(requests[-1])
        ue = {"rnti": 0x4601, "pusch_snr_db": 20 + len(requests)}
        await connection.send_str(json.dumps({"cells": [{"ue_list": [ue]}]}, indent=2))
        await connection.close()
        return connection

    def listen(port):
        process, _, subscriber = feed("--preset", "srsran", "--from", f"ws://127.0.0.1:{port}", "--all")
        messages = [subscriber.recv_json() for _ in range(2)]
        process.kill()
        return messages

    async def run():
        app = web.Application()
        app.router.add_get("/", serve)
        await (runner := web.AppRunner(app)).setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        try:
            return await asyncio.to_thread(listen, runner.addresses[0][1])
        finally:
            await runner.cleanup()

    assert asyncio.run(run()) == [{"receiver": "4601", "power_db": level} for level in (21, 22)]
    assert requests[0] == {"cmd": "metrics_subscribe"}


def test_a_source_that_cannot_be_opened_is_named(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        problems = {
            f"udp://127.0.0.1:{taken.getsockname()[1]}": "no other program",
            "udp://127.0.0.1": "needs a host and a port",
            str(tmp_path / "ttyUSB0"): "does not exist",
        }
        for address, problem in problems.items():
            with pytest.raises(RisctlError, match=problem):
                list(feed_sources.Source(address, 9600, "", print))
