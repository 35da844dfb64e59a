"""Several receivers, and CSI, in one stream."""

import time
import urllib.request
from dataclasses import replace

import numpy as np
import pytest

from daemons import ANY_PORT, OPEN_SOURCE_RIS, eventually
from rig import SIM, gaussian
from risctl import Learner, Publisher, Surface
from risctl.cli.receiver_options import sender
from risctl.config.settings import ReadingsSettings, Settings
from risctl.emulation.emulator import Emulator, create_firmware
from risctl.emulation.receiver import Radio, Receiver
from risctl.errors import InputError
from risctl.messages.reading_wire import Batch
from risctl.service.readings.active_strategy import ActiveStrategy
from risctl.service.readings.dwells import Dwell, split
from risctl.service.readings.saved_learning import SavedLearning
from risctl.service.readings.sender_clock import Span
from risctl.service.readings.senders import Senders
from stream_bench import Bench

NAMES = ["desk", "door"]


def pair(**goal):
    desk = Bench(0.005, delay=0.03, receivers=NAMES, goal={"receivers": 2} | goal)
    return desk, desk.join(period=0.0125, delay=0.12)


def searches(bench):
    return [matcher.searches for matcher in bench.scheduler.matchers]


def test_each_is_matched_by_itself_through_a_silence_and_a_change_of_delay():
    desk, door = pair()
    scheduler = desk.run(7, lambda: min(desk.outcomes["used"], door.outcomes["used"]) > 200).scheduler
    assert [matcher.delay_s for matcher in scheduler.matchers] == pytest.approx([0.03, 0.12], abs=0.005)
    assert min(desk.outcomes["used"], door.outcomes["used"]) > 100
    door.threshold = np.inf
    used = desk.run(3).outcomes["used"]
    assert (desk.run(1).outcomes["used"] > used + 40, scheduler.problem) == (True, "door: no readings")
    door.threshold, door.delay = 0, 0.2
    desk.run(10, lambda: searches(desk)[1] == 2)
    assert (searches(desk), desk.wrong, door.wrong, desk.outcomes["doubtful"]) == ([1, 2], 0, 0, 0)
    scheduler.finish()
    assert [sum(one.outcomes.values()) for one in (desk, door)] == [desk.sent, door.sent]


def test_a_receiver_that_does_not_respond_is_named_and_leaves_the_surface_to_the_other():
    desk, door = pair()
    door.distort = lambda value: 1.0
    desk.run(12, lambda: desk.scheduler.told > 150)
    assert (desk.scheduler.problem.startswith("door: every reading is the same"), desk.loss_db() < 1) == (True, True)


def states(bench):
    return [bench.scheduler.state, *map(bench.scheduler.state_of, bench.scheduler.matchers)]


def test_markers_check_a_nulled_receiver_and_do_not_fill_its_null():
    desk, door = pair(nulls=[1])
    first = len(desk.run(12).latches)
    desk.run(4)
    gains_db = [desk.scheduler.strategy.levels_db(number)[1] for number in (0, 1)]
    assert gains_db[0] > 0 > -10 > gains_db[1]
    assert np.mean(np.abs(door.fields[first:]) ** 2) < 0.1 * np.sum(np.abs(door.channel) ** 2)
    door.delay = 0.17
    desk.run(6, lambda: searches(desk)[1] == 2)
    assert (searches(desk), door.wrong) == ([1, 2], 0)


def test_neither_a_null_alone_nor_a_level_that_was_lost_is_tracking():
    desk = Bench(0.005, delay=0.03, side=3, receivers=NAMES, goal={"receivers": 2, "nulls": [1]})
    door = desk.join(period=0.004, delay=0.05)
    assert states(desk.run(9, lambda: desk.scheduler.told > 250)) == ["tracking"] * 3
    desk.scheduler.learn = lambda: False  # As while a board is unplugged.
    door.distort = lambda value: value + 100
    assert states(desk.run(0.4)) == ["tracking", "tracking", "learning"]
    door.distort, desk.distort = desk.distort, lambda value: value / 100
    assert states(desk.run(0.4)) == ["learning", "learning", "tracking"]
    desk.threshold = np.inf
    assert states(desk.run(2.2)) == ["no readings", "no readings", "tracking"]


@pytest.mark.parametrize(("goal", "first"), [({"nulls": [0, 1]}, 0), ({"nulls": [0]}, 1), ({"weights": [0, 1]}, 1)])
def test_status_is_of_the_first_receiver_served_even_if_all_are_nulled(goal, first):
    scheduler = pair(**goal)[0].scheduler
    assert (scheduler.matcher.number, scheduler.state) == (first, "no readings")


def test_packets_of_one_dwell_are_turned_to_one_another_before_their_mean():
    rng = np.random.default_rng(0)
    true = gaussian(rng, 53) * (np.arange(53) != 26)
    turns = np.exp(1j * (rng.normal(0, 9, (12, 1)) + rng.normal(0, 0.3, (12, 1)) * np.arange(53)))
    packets = (true + 0.2 * gaussian(rng, 12, 53) * (true != 0)) * turns
    readings = [reading for packet in packets for reading in split(packet[None], 0, None, None, 0, 0)]
    told = Dwell(np.zeros(1), readings=readings).reading()
    assert np.std(np.abs(told) - np.abs(true)) < 0.1
    assert np.sum(np.abs(told) ** 2) == pytest.approx(np.sum(np.abs(packets) ** 2) / 12)


def test_each_packet_of_a_message_keeps_its_own_subcarriers():
    packets = np.array([[1, 2j], [np.nan, np.nan], [3, 4j]])
    readings = list(split(packets, 0, None, Span(0, 0), 0.01, 0))
    assert [reading.packet.tolist() for reading in readings] == [[1, 2j], [3, 4j]]


def test_what_was_saved_from_other_subcarriers_is_set_aside():
    surface = Surface.from_profile("ideal-1bit", rows=2, columns=2)
    saved, strategy = Learner(surface, "csi"), ActiveStrategy(Learner, surface, ReadingsSettings(kind="csi"), {})
    saved.tell(states := saved.ask(), np.ones(8, complex))
    strategy.start_from(saved)
    assert [strategy.tell(states, np.ones((1, 12), complex), 0) for _ in range(2)] == ["rejected", "used"]


def test_a_message_finds_its_receiver_or_is_reported():
    one = Batch(np.ones(1))
    senders = Senders(ReadingsSettings(receivers=NAMES, format="gnuradio-stream"))
    assert senders.number(one, [b"door", b""], 0) == 1
    with pytest.raises(InputError, match="names no receiver"):
        senders.number(one, [b""], 0)
    assert (senders.unknown, "desk, door" in senders.problem(2, 1), senders.problem(2, 9)) == (1, True, None)
    unnamed = Senders(ReadingsSettings())
    assert (unnamed.problem(1, 0), "receivers = " in unnamed.problem(2, 0)) == (None, True)
    assert [unnamed.number(replace(one, receiver=name), [], 0) for name in NAMES] == [0, 0]
    assert "receivers = " in unnamed.problem(1, 1)
    unnamed.number(Batch(np.ones((1, 4))), [], 0)
    with pytest.raises(InputError, match="the first had 4"):
        unnamed.number(Batch(np.ones((1, 5))), [], 0)


@pytest.mark.parametrize(
    ("readings", "objective", "words"),
    [
        ({"receivers": ["a", "a"]}, None, "twice"),
        ({"receivers": NAMES, "strategy": "toggle"}, None, "learner"),
        ({"receivers": NAMES}, {"nulls": [2]}, "readings.receivers"),
        ({"receivers": NAMES}, {"objective": "capacity", "noise": 1}, "one message"),
    ],
)
def test_a_config_that_cannot_work_is_refused(readings, objective, words):
    with pytest.raises(InputError, match=words):
        Settings.parse({"readings": readings, "objective": objective, "boards": [SIM]})


def test_a_restart_gives_each_name_its_own_delay_and_forgets_a_null_that_was_lifted(tmp_path):
    desk, _ = pair(nulls=[1])
    scheduler, saved = desk.run(5).scheduler, SavedLearning(tmp_path / "state.json", NAMES)
    for matcher in scheduler.matchers:
        saved.save_timing(matcher.timing, desk.surface, matcher.number)
    saved.save_learner(scheduler.strategy.learner)
    eventually(lambda: not saved.unsaved())
    swapped = SavedLearning(tmp_path / "state.json", NAMES[::-1])
    assert [swapped.timing(desk.surface, n).delay_s for n in (0, 1)] == pytest.approx([0.12, 0.03], abs=0.005)
    assert swapped.learner(desk.surface, scheduler.settings, {"receivers": 2}) is None
    best = saved.learner(desk.surface, scheduler.settings, {"receivers": 2, "weights": [0, 1]}).best()
    door = desk.receivers[1].channel
    assert desk.surface.power(door[0], door[1:], best) > np.sum(np.abs(door) ** 2)


def test_a_daemon_serves_two_streams_of_csi_and_shows_each(start, stack, cli):
    mounting = {"group": [4, 8]}
    publisher = stack.enter_context(Publisher(ANY_PORT))
    surface = Surface.from_profile("opensourceris", 5.53e9, **mounting)
    receiver = Receiver(surface, Radio(kind="csi", receivers=2, rate_hz=200), sender(publisher, True, NAMES))
    board = stack.enter_context(Emulator(create_firmware("opensourceris"), on_latch=receiver.latch))
    daemon = start(
        OPEN_SOURCE_RIS | mounting | {"port": board.port},
        readings={"connect": publisher.endpoint, "kind": "csi", "receivers": NAMES},
        objective={"objective": "worst"},
        recording={"path": "run.sqlite"},
        service={"metrics": "127.0.0.1:0"},
    )
    publisher.send_reading(csi=[1j, 1j], receiver="attic")

    def readings():
        return time.sleep(0.1) or daemon.client.status()["readings"]

    daemon.client.push([0] * 256)
    with receiver:
        eventually(lambda: readings()["counters"]["held"] > 40)
        assert readings()["counters"]["timing"] == 0
        daemon.client.resume()
        eventually(lambda: min(one["used"] for one in readings()["receivers"]) > 60, 60)
        text = cli("status --endpoint", daemon.ready["control"]).out
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{daemon.ready['metrics']}/metrics") as page:
            assert 'risctl_readings_receiver_level_db{receiver="door"}' in page.read().decode()
    assert ("receiver door" in text, "'attic'" in text, readings()["unknown_receivers"]) == (True, True, 1)
    daemon.stop()
    recording = daemon.config.with_name("run.sqlite")
    cli("export -o run.npz", recording)
    with np.load("run.npz") as export:
        assert (set(export["receiver"]), export["csi"].shape[1]) == (set(NAMES), 53)
    assert "receiver 1 is door" in cli("fit", recording).err
