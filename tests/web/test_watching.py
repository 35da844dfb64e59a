"""The daemon's list of present problems, and how status, watch and the page show it and the receivers."""

import time
from threading import Event, Thread
from types import SimpleNamespace

import pytest
from test_page import browse, expect, shoot  # noqa: F401

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually
from rig import SIM, channel
from risctl import Publisher
from risctl.service import problems


def listed(daemon):
    return {(one["code"], one["place"]): one for one in daemon.client.status()["problems"]}


def test_a_newer_problem_hides_no_older_one_and_each_ends_with_its_cause(start, emulate, cli, tmp_path):
    port, began = tmp_path / "port", time.time()
    daemon = start(
        SIM, OPEN_SOURCE_RIS | {"name": "door", "port": str(port)}, estimates={"bind": ANY_PORT, "silent_after_s": 0.3}
    )
    down, waiting, rejected = ("board_down", "board door"), ("waiting", "estimates"), ("rejected", "estimates")
    first = listed(daemon)
    assert set(first) == {down, waiting} and "risctl push" in first[waiting]["advice"]
    assert "plug the board in" in first[down]["advice"] and began < first[down]["since"] < time.time() + 0.01

    daemon.send(channel(3))
    eventually(lambda: daemon.client.status()["estimates"]["state"] == "silent")
    eventually(lambda: set(listed(daemon)) == {down, rejected, ("stopped", "estimates")})
    assert listed(daemon)[down]["since"] == pytest.approx(first[down]["since"], abs=0.1)
    eventually(lambda: daemon.board(1)["counters"]["errors"] > 1)
    assert daemon.board(1)["faults"] == 1
    for text in (cli(f"status {daemon.option}").out, cli(f"watch --count 1 {daemon.option}").out):
        assert all(one["text"] in text and one["advice"] in text for one in listed(daemon).values())

    port.symlink_to(emulate().port)
    eventually(lambda: down not in listed(daemon))
    assert daemon.board(1)["faults"] == 1


def test_one_rejected_message_is_soon_over_but_those_of_a_slow_sender_are_not(monkeypatch):
    clock, counters = SimpleNamespace(now=0), {"rejected": 0}
    monkeypatch.setattr(problems, "time", SimpleNamespace(monotonic=lambda: clock.now))
    judge = problems.Problems(None, None, dict)

    def holds(at, more=0):
        clock.now = at
        counters["rejected"] += more
        return judge._rose_lately("rejected", counters)

    assert [holds(0), holds(1, 1), holds(4), holds(9)] == [False, True, True, False]
    assert [holds(11, 1), holds(20), holds(21, 1), holds(30), holds(50)] == [True, True, True, True, False]
    assert [holds(900, 1), holds(910)] == [True, False]


def test_the_page_shows_slow_receivers_their_csi_and_that_they_stop(start, stack, browse):  # noqa: F811
    publisher = stack.enter_context(Publisher(ANY_PORT))
    keys = {"kind": "csi", "receivers": ["desk", "<b>door"], "silent_after_s": 0.05}
    daemon = start(readings={"connect": publisher.endpoint} | keys)
    page, _ = browse(daemon.ready["control"], width=360)
    expect(page.locator("#problems")).to_contain_text("Start their sender")

    def send_slowly():
        while not stop.wait(0.3):
            publisher.send_reading(csi=[1, 0, 10j, 0.1], receiver="desk")

    def between_readings():
        status = daemon.client.status()
        readings = status["readings"]
        desk = readings["receivers"][0]
        return readings["link"] == "receiving" and readings["last_age_s"] > 0.1 and desk["band"] and status

    stack.callback((stop := Event()).set)
    Thread(target=send_slowly, daemon=True).start()
    status = eventually(between_readings)
    desk, door = status["readings"]["receivers"]
    assert (desk["band"], door["band"]) == ({"indices": [0, 2, 3], "power_db": [0, 20, -20]}, None)
    assert [one["place"] for one in status["problems"] if one["code"] == "stopped"] == ["receiver <b>door"]
    expect(page.locator("#band")).to_be_visible()
    expect(page.locator("#level-key")).to_contain_text("desk<b>door")
    shoot(page, "csi")

    stop.set()
    expect(page.locator("#problems")).to_contain_text("Readings: the sender is connected, but silent")
    expect(page.locator("#facts")).to_contain_text("desk: no readings for")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("section").first).to_have_css("background-color", "rgb(37, 42, 49)")
    page.locator("#profiles").scroll_into_view_if_needed()
    expect(page.locator("#problems")).to_be_in_viewport()
