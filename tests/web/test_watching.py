"""The daemon's list of present problems, and how status and watch show it."""

import time
from types import SimpleNamespace

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually
from rig import SIM, channel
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
    assert listed(daemon)[down]["since"] == first[down]["since"]
    eventually(lambda: daemon.board(1)["counters"]["errors"] > 1)
    assert daemon.board(1)["faults"] == 1
    for text in (cli(f"status {daemon.option}").out, cli(f"watch --count 1 {daemon.option}").out):
        assert all(one["text"] in text and one["advice"] in text for one in listed(daemon).values())

    daemon.publisher.close()
    eventually(lambda: "start it again" in listed(daemon)["stopped", "estimates"]["advice"])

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
