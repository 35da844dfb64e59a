"""`risctl feed`, and the readings that a Publisher sends."""

import json
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
import zmq

from daemons import ANY_PORT
from rig import RISCTL
from risctl import InputError, Publisher
from risctl.instruments.feed_preset import choose_preset
from risctl.instruments.feed_reader import FeedReader
from risctl.learning.reading import ReadingSpec


def oai(ue, rsrp, count=32):
    return f"UE RNTI {ue} CU-UE-ID 1 in-sync PH 52 dB PCMAX 20 dBm, average RSRP {rsrp} ({count} meas)"


def srsran(*ues):
    return json.dumps({"timestamp": 1.5, "cells": [{"cell_metrics": {"pci": 1}, "ue_list": list(ues)}]})


def read(texts, preset=None, regex=None, key=None, kind="power", linear=False, ue=None):
    """For each line its reading or None, and the warnings."""
    warnings = []
    reader = FeedReader(choose_preset(preset, regex, key), kind, linear, ue, False, warnings.append)
    return [next((reading.value for reading in reader.read(text.encode())), None) for text in texts], warnings


def levels(text, preset=None, **options):
    return [value for value in read(text.splitlines(), preset, **options)[0] if value is not None]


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
    values, warnings = read(log, "oai")
    assert values == [None, -90, None, None, -88]
    assert len(warnings) == 1 and "skipping UE beef, and following 1df5" in warnings[0]
    assert read(log, "oai", ue="0xBEEF")[0] == [None, None, -70, -71, None]
    assert read([log[1].replace("1df5", "00a1")], "oai", ue="0xA1")[0] == [-90]


@pytest.mark.parametrize("ue", ["17922", "4602", "0x4602"])
def test_srsran_follows_the_ue_wherever_it_stands_in_the_list(ue):
    one, two = {"rnti": 17921, "pusch_snr_db": 10}, {"rnti": 17922, "pusch_snr_db": 20.5}
    log = [srsran(one, two), srsran(two, one), srsran(one, {"rnti": 17922}), srsran(), "{broken", "[" * 9999]
    assert read(log, "srsran", ue=ue)[0] == [20.5, 20.5, None, None, None, None]


def test_what_is_ambiguous_or_no_number_gives_no_reading():
    texts = ["-41.5 dBm", "1 2", "nan", "-inf", "ready", "1+2j", "1e999"]
    assert read(texts)[0] == [-41.5] + [None] * 6
    assert read(["100", "0", "-3"], linear=True)[0] == [20, None, None]
    texts = ['{"rx": {"p": 1}, "tx": {"p": 2}}', '{"p": true}', '{"p": null}', '{"p": [1, 2]}', 'log: {"p": "-3"}']
    values, warnings = read(texts, key="p")
    assert values == [None, None, None, None, -3] and "holds 2 readings" in warnings[0]
    assert read(texts[:1], key="rx.p")[0] == [1]
    assert read(texts[3:4], key="p", kind="complex")[0] == [1 + 2j]
    with pytest.raises(InputError, match="2 groups"):
        read([], regex=r"(\d+) (\d+)")


def row(rnti, snr, rsrp):
    return (
        f"   1 {rnti} |  15 1.0   26   2.1k  3  0   0%   0 | {snr:>5} {rsrp:>5}   1   27   5.1k  3  0   0%  0  61n  14"
    )


def test_srsran_gives_the_same_in_each_of_its_forms_and_nothing_when_idle():
    periods = [(26.4, -24.5), (0.0, -99.9000015258789), (-3.5, -23.8), (99.9, 0.0)]
    ues = [{"rnti": 0x460A, "pusch_snr_db": a, "pusch_rsrp_db": b, "ta": None, "note": "}"} for a, b in periods]
    reports = [{"ue_list": [{"ue_container": ue}]} for ue in ues]
    printed = [("26.4", "-24.5"), ("n/a", "n/a"), ("-3.5", "-23.8"), ("99.9", "ovl")]
    indented = [json.dumps(report, indent=2) for report in reports]
    forms = [
        "\n".join(map(json.dumps, reports)),
        "\n".join([indented[0][:60], *indented]),
        "".join(indented),
        "\n".join(f"the gNB's JSON: {report}" for report in reports),
        "\n".join([" pci rnti | cqi (%) | pusch  rsrp", *(row("460a", *pair) for pair in printed)]),
        "\n".join(f"UE pci=1 rnti=0x460a metrics: cqi=9 pusch_snr_db={a} pusch_rsrp_db={b} ri=1" for a, b in printed),
    ]
    for text in forms:
        for ue in (None, "460A", "17930"):
            assert levels(text, "srsran", ue=ue) == [26.4, -3.5]
        assert levels(text, "srsran", key="pusch_rsrp_db") == [-24.5, -23.8]
    assert levels(forms[4], "srsran", key="pucch_snr_db") == []


def station(number, level):
    return f"Station 02:00:00:00:00:0{number} (on wlan0)\n\tsignal:  \t{level} [-6, -7] dBm\n\tlast ack signal:-9 dBm\n"


@pytest.mark.parametrize(
    ("preset", "text", "right"),
    [
        (None, "-52.5\n9.91E+37\n-999\n-inf\n-200.0\n-32768\n9999\n0\n60", [-52.5, 0, 60]),
        ("csq", "AT+CSQ\n+CSQ: 17,99\nOK\n+CSQ: 99,99\n+CSQ:31,0\n+CSQ: 1", [-79, -51]),
        ("qrsrp", "+QRSRP: -81,-84,-32768,-32768,NR5G\n+QRSRP: -99,-99,-140,-140,LTE", [-81]),
        ("qrsrp", "+QRSRP: -32768,-80,-80,-80\n+QRSRP: -140,-80,-80,-80\n+QRSRP: -79,-80,-80,-80", [-79]),
        ("iw", "".join(station(1, level) for level in (-58, 71, 0, -128, -57)), [-58, -57]),
        ("iw", station(1, -41) + station(2, -77) * 4 + station(1, -42), [-41, -42]),
        ("iw", "Connected to 02:00:00:00:00:01 (on wlan0)\n\tsignal: -48 dBm\n\tsignal avg: -50 dBm", [-48]),
        ("oai", "UE ID 0 RNTI 3a1c (1/1) PH 31 dB PCMAX 22 dBm, average RSRP -80 (16 meas)", [-80]),
        ("oai", f"{oai('3a1c', 0)}\n{oai('3a1c', -80)}", [-80]),
    ],
)
def test_each_preset_gives_its_levels_and_none_of_its_marks(preset, text, right):
    assert levels(text, preset) == right


def test_a_linear_power_may_be_tiny_but_no_mark():
    assert levels("1e-25\n9.91e37", linear=True) == [-250]


def test_the_only_ue_is_followed_to_its_new_rnti():
    old, new = oai("3a1c", -80), oai("77d2", -70)
    for leaving in ("[NR_MAC] Remove NR rnti 0x3a1c", oai("3a1c", 0, 0).replace("in-sync", "out-of-sync")):
        values, warnings = read([old, leaving, new, new], "oai")
        assert values == [-80, None, -70, -70] and "3a1c has left; following 77d2" in warnings[0]
        assert read([old, leaving, new], "oai", ue="3a1c")[0] == [-80, None, None]
        assert read([old, new, old, leaving, new, new, new], "oai")[0][3:] == [None] * 4
    assert read([old, new, new, new, old, new], "oai")[0] == [-80, None, None, -70, -80, None]
    assert read([old, *[oai("3a1c", 0, 0), new] * 4], "oai")[0][1:] == [None] * 8
    one, idle, two = {"rnti": 1, "pusch_snr_db": 10}, {"rnti": 1}, {"rnti": 2, "pusch_snr_db": 20}
    assert read([srsran(one), srsran(idle, two), srsran(two)], "srsran")[0] == [10, None, 20]
    assert read([srsran(one), srsran(one, {"rnti": 2}), srsran(two)], "srsran")[0] == [10, 10, None]


def test_a_reading_with_no_name_is_not_taken_for_the_followed_ones():
    texts = ['{"ue": "A", "p": -40}', '{"p": -70}', '{"ue": "A", "p": -41}']
    assert read(texts, key="p")[0] == read(texts, key="p", ue="A")[0] == [-40, None, -41]


def test_a_receivers_name_keeps_its_capitals_unless_it_is_an_rnti():
    reader = FeedReader(choose_preset(None, None, "p"), "power", False, None, True, print)
    lines = [json.dumps({"ue": name, "p": -40}).encode() for name in ("A", "B2", "460A")]
    assert [reader.read(line)[0].ue for line in lines] == ["A", "B2", "460a"]


def test_a_preset_of_ones_own(tmp_path):
    path = tmp_path / "radio.toml"
    path.write_text("format = 1\nregex = ['q=(\\d+)']\nmarks = [255]\nstep_db = 0.5\noffset_db = -100")
    assert levels("q=10\nq=255", str(path)) == [-95]
    path.write_text("format = 1\nmark = [255]")
    with pytest.raises(InputError, match="did you mean marks"):
        levels("", str(path))
    with pytest.raises(InputError, match="none of csq, esp32"):
        levels("", "srsRAN")


def test_with_no_match_feed_shows_a_line_and_what_it_sought_and_advises_no_option_that_was_given():
    command = [*RISCTL, "feed", "--endpoint", ANY_PORT, "--preset", "srsran"]
    done = subprocess.run(command, input="ok\ngNB started\nok\n", text=True, capture_output=True)
    assert done.returncode == 1 and "'gNB started'" in done.stderr and "pusch_snr_db" in done.stderr
    assert "--preset" not in done.stderr
    assert "--ue" not in read([oai("1df5", -90)], "oai", ue="beef")[1][0]


def test_feed_sends_each_reading_and_counts(subscriber, spawn):
    endpoint = subscriber.last_endpoint.decode()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    feed = spawn(*RISCTL[1:], "feed", "--preset", "oai", "--connect", "--endpoint", endpoint, **pipes)
    feed.stdin.write("\n".join(["starting", oai("1df5", -90), oai("1df5", 0, 0), oai("1df5", -89), ""]))
    feed.stdin.close()
    assert [subscriber.recv_json() for _ in range(2)] == [{"power_db": -90}, {"power_db": -89}]
    said = feed.stdout.read()
    assert "2 of 4 lines gave a reading; 2 sent" in said and "1 marked as no reading" in said and feed.wait() == 0


def test_feed_with_no_daemon_empties_its_pipe_and_fails():
    text = "-40\n" + "x" * 3_000_000 + "\n-41\n-4"
    impatient = "from risctl.cli import feed_command, main; feed_command.FIRST_WAIT_S = 0.05; main()"
    command = [sys.executable, "-c", impatient, "feed", "--endpoint", ANY_PORT]
    done = subprocess.run(command, input=text, text=True, capture_output=True)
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


@pytest.mark.parametrize("level", [-32768.0, -999.0, 999.0, 9.91e37, -300.0, -200.0, 0.0, 60.0])
def test_a_script_may_give_any_level_but_a_mark(level):
    with nullcontext() if -300 <= level <= 60 else pytest.raises(InputError, match="no reading"):
        assert ReadingSpec(shape=(1, 1)).check(level) == level
