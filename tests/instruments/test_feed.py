"""`risctl feed`, and the readings that a Publisher sends."""

import json
import subprocess

import numpy as np
import pytest
import zmq

from daemons import ANY_PORT
from rig import RISCTL
from risctl import InputError, Publisher
from risctl.instruments import log_lines


def oai(ue, rsrp, count=32):
    return f"UE RNTI {ue} CU-UE-ID 1 in-sync PH 52 dB PCMAX 20 dBm, average RSRP {rsrp} ({count} meas)"


def srsran(*ues):
    return json.dumps({"timestamp": 1.5, "cells": [{"cell_metrics": {"pci": 1}, "ue_list": list(ues)}]})


def read(find, texts, kind="power", linear=False, ue=None):
    warnings = []
    reader = log_lines.LineReader(find, kind, linear, ue, warnings.append)
    return [reader.read(text) for text in texts], warnings


@pytest.fixture
def subscriber(stack):
    socket = stack.enter_context(zmq.Context.instance().socket(zmq.SUB))
    socket.linger, socket.rcvtimeo = 0, 20_000
    socket.subscribe("")
    socket.bind(ANY_PORT)
    return socket


def test_oai_no_measurement_is_no_reading_and_ues_are_never_mixed():
    log = [
        oai("aaaa", 0, 0),
        f"\x1b[32m{oai('1df5', -90)}\x1b[0m",
        oai("beef", -70),
        oai("beef", -71),
        oai("1df5", -88, 10),
    ]
    values, warnings = read(log_lines.by_regex(log_lines.OAI), log)
    assert values == [None, -90, None, None, -88]
    assert len(warnings) == 1 and "skipping UE beef, and following 1df5" in warnings[0]
    assert read(log_lines.by_regex(log_lines.OAI), log, ue="0xBEEF")[0] == [None, None, -70, -71, None]
    assert read(log_lines.by_regex(log_lines.OAI), [log[1].replace("1df5", "00a1")], ue="0xA1")[0] == [-90]


@pytest.mark.parametrize("ue", ["17922", "4602", "0x4602"])
def test_srsran_follows_the_ue_wherever_it_stands_in_the_list(ue):
    one, two = {"rnti": 17921, "pusch_snr_db": 10}, {"rnti": 17922, "pusch_snr_db": 20.5}
    log = [srsran(one, two), srsran(two, one), srsran(one, {"rnti": 17922}), srsran(), "{broken", "[" * 9999]
    assert read(log_lines.by_key(log_lines.SRSRAN_KEY), log, ue=ue)[0] == [20.5, 20.5, None, None, None, None]


def test_what_is_ambiguous_or_no_number_gives_no_reading():
    texts = ["-41.5 dBm", "1 2", "nan", "-inf", "ready", "1+2j", "1e999"]
    assert read(log_lines.whole_line, texts)[0] == [-41.5] + [None] * 6
    assert read(log_lines.whole_line, ["100", "0", "-3"], linear=True)[0] == [20, None, None]
    texts = ['{"rx": {"p": 1}, "tx": {"p": 2}}', '{"p": true}', '{"p": null}', '{"p": [1, 2]}', 'log: {"p": "-3"}']
    values, warnings = read(log_lines.by_key("p"), texts)
    assert values == [None, None, None, None, -3] and "holds 2 readings" in warnings[0]
    assert read(log_lines.by_key("rx.p"), texts[:1])[0] == [1]
    assert read(log_lines.by_key("p"), texts[3:4], "complex")[0] == [1 + 2j]
    with pytest.raises(InputError, match="2 groups"):
        log_lines.by_regex(r"(\d+) (\d+)")


def test_feed_sends_each_reading_and_counts(subscriber, spawn):
    endpoint = subscriber.last_endpoint.decode()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    feed = spawn(*RISCTL[1:], "feed", "--preset", "oai", "--connect", "--endpoint", endpoint, **pipes)
    feed.stdin.write("\n".join(["starting", oai("1df5", -90), oai("1df5", 0, 0), oai("1df5", -89), ""]))
    feed.stdin.close()
    assert [subscriber.recv_json() for _ in range(2)] == [{"power_db": -90}, {"power_db": -89}]
    assert "2 of 4 lines gave a reading; 2 sent" in feed.stdout.read() and feed.wait() == 0


def test_feed_with_no_daemon_empties_its_pipe_and_fails():
    text = "-40\n" + "x" * 3_000_000 + "\n-41\n-4"
    done = subprocess.run([*RISCTL, "feed", "--endpoint", ANY_PORT], input=text, text=True, capture_output=True)
    assert done.returncode == 1 and "2 of 2 lines gave a reading; 0 sent" in done.stdout
    assert "no daemon listened" in done.stderr and "1 lines were dropped" in done.stderr
    assert "the last line, '-4', was dropped" in done.stderr


def test_a_publisher_sends_a_time_only_if_given(subscriber):
    with Publisher(subscriber.last_endpoint.decode(), bind=False, topic="rx") as publisher:
        while not publisher.send_reading(np.float32(-41.5), wait=False):
            subscriber.poll(10)
        publisher.send_reading(response=1 - 2j, time=5)
        for bad in ({}, {"power_db": 1j}, {"power_db": np.nan}, {"power_db": "1"}, {"power_db": 1, "response": 1}):
            with pytest.raises(InputError):
                publisher.send_reading(**bad)
    assert subscriber.recv_multipart() == [b"rx", b'{"power_db": -41.5}']
    assert json.loads(subscriber.recv_multipart()[1]) == {"response": [1, -2], "time": 5}
