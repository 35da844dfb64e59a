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
    door = OPEN_SOURCE_RIS | {"name": "door", "port": str(port)}
    daemon = start(SIM, door, estimates={"bind": ANY_PORT, "silent_after_s": 0.3}, solver={"max_age_ms": 60_000})
    down, waiting, rejected = ("board_down", "board door"), ("waiting", "estimates"), ("rejected", "estimates")
    stopped, first = ("stopped", "estimates"), listed(daemon)
    assert set(first) == {down, waiting} and "risctl push" in first[waiting]["advice"]
    assert "plug the board in" in first[down]["advice"] and began < first[down]["since"] < time.time() + 0.01

    daemon.client.push([0] * 6, "wall")
    assert set(listed(daemon)) == {down}  # A daemon that is driven by pushes waits for nothing.
    daemon.client.resume()

    config = daemon.config.read_text()
    daemon.config.write_text(f"nonsense = 1\n{config}")
    cli(f"reload {daemon.option}", code=2)
    assert "nonsense" in listed(daemon)["reload", "reload"]["text"]
    daemon.config.write_text(config)
    daemon.client.reload()

    daemon.send(channel(3))
    daemon.send(channel(262), time=1)
    daemon.settled(2)
    eventually(lambda: daemon.client.status()["estimates"]["state"] == "silent")
    eventually(lambda: set(listed(daemon)) == {down, rejected, ("stale", "estimates"), stopped})
    silent_s = daemon.client.status()["estimates"]["last_age_s"]
    last_message = time.time() - silent_s
    assert listed(daemon)[stopped]["since"] < last_message + 0.01
    assert listed(daemon)[down]["since"] == first[down]["since"]
    eventually(lambda: daemon.board(1)["counters"]["errors"] > 1)
    assert daemon.board(1)["faults"] == 1
    for text in (cli(f"status {daemon.option}").out, cli(f"watch --count 1 {daemon.option}").out):
        assert all(one["text"] in text and one["advice"] in text for one in listed(daemon).values())

    daemon.publisher.close()
    eventually(lambda: "start it again" in listed(daemon)[stopped]["advice"])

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
