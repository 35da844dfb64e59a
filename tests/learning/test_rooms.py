"""The learner in rooms: paths, walks, its memory, its direction, and what it says of a receiver."""

import json
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from risctl import InputError, Learner, Surface, steer
from risctl.arrays import decibels, gaussian
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World
from rooms import gain_db, surface, traced

SURFACE = surface(16)
CASES = traced(16, least_db=7)


def world(number=0, on=SURFACE, channel=None, **receiver):
    return World(on, [CASES[number]["h"].astype(complex) if channel is None else channel], ReceiverModel(**receiver))


def run(learner, read, readings):
    for _ in range(readings):
        states = learner.ask()
        if (reading := read(states)) is not None:
            learner.tell(states, reading)
    return learner


def loss_db(link, states):
    return decibels(link.optimal_powers().mean() / np.mean(abs(link.field(states)) ** 2))


def losses_db(readings, on=SURFACE, cases=range(3), hint=lambda n: None, **receiver):
    links = [world(n, on, **receiver) for n in cases]
    learners = [Learner(on, link.receiver.kind, tx_m=hint(n)) for n, link in zip(cases, links, strict=True)]
    return [loss_db(link, run(one, link.read, readings).best()) for one, link in zip(learners, links, strict=True)]


def board(profile="opensourceris", **mounting):
    return Surface.from_profile(profile, 5.3e9, **{"rows": 16, "columns": 16, "pitch_mm": (20, 13)} | mounting)


def with_stuck_elements():
    stuck = ",".join(f"{{element={n},state=1}}" for n in range(0, 256, 17))
    Path("p.toml").write_text(
        f'format=1\nname="p"\nrows=16\ncolumns=16\nstuck=[{stuck}]\nmodel={{levels=3,phase_range_deg=240,beta_min=0.5}}'
    )
    return board("p.toml", rotate=180)


def two_boards():
    return Surface([board(rows=8, position_mm=(0, y, 0)).boards[0] for y in (52, -52)])


@pytest.mark.parametrize("receiver", [{}, {"step_db": 1}, {"kind": "complex"}], ids=str)
def test_it_focuses_in_32_readings(receiver):
    assert np.median(losses_db(32, cases=range(5), **receiver)) < 0.6


@pytest.mark.parametrize(
    "make",
    [
        lambda: board("ideal-2bit"),
        lambda: board(group=[2, 1]),
        lambda: board(pitch_mm=(30, 9)),
        with_stuck_elements,
        two_boards,
    ],
    ids=["four states", "groups", "a wrong pitch", "turned and stuck", "two boards"],
)
def test_paths_serve_any_surface(make):
    assert np.median(losses_db(48, make())) < 0.7


def test_readings_that_come_in_batches_are_not_taken_for_a_threshold():
    link, learner = world(), Learner(SURFACE)
    for _ in range(4):
        batch = [learner.ask() for _ in range(32)]
        for states in batch:
            learner.tell(states, link.read(states))
    assert np.median([loss_db(link, learner.ask()) for _ in range(32)]) < 1


def test_a_wrong_hint_only_costs_time():
    assert np.median(losses_db(48, hint=lambda n: (-0.2, 0.1, 0.15))) < 0.7


def test_paths_are_found_in_patterns_that_it_did_not_ask_for():
    link, learner = world(), Learner(SURFACE)
    for states in np.random.default_rng(0).integers(0, 2, (64, 256)):
        learner.tell(states, link.read(states))
    assert loss_db(link, learner.best()) < 0.5


def test_scrambled_wiring_is_learned_nearly_as_fast_as_without_paths():
    h = CASES[3]["h"].astype(complex)
    link = world(channel=np.append(h[0], np.random.default_rng(0).permutation(h[1:])))
    assert loss_db(link, run(Learner(SURFACE), link.read, 400).best()) < 1


@pytest.mark.parametrize("seed", [0, 5])
def test_it_follows_a_walk_and_settles_after_it(seed):
    room = Room(SURFACE, seed)
    link = World(SURFACE, [room.channel(0.004 * np.clip(n - 64, 0, 150)) for n in range(215)], ReceiverModel())
    learner, shown = run(Learner(SURFACE), link.read, 64), []
    run(learner, lambda states: (shown.append(loss_db(link, states)), link.read(states))[1], 500)
    assert np.mean(shown[:150]) < 1.8 and np.mean(shown[-50:]) < 0.5 and learner.state == "tracking"


def walked(seed, standing, readings):
    """The learner, and the losses of the patterns shown, on a walk of 2 mm a reading."""
    room = Room(SURFACE, seed)
    channels = (room.channel(0.002 * max(n - standing, 0)) for n in count())
    link, shown = World(SURFACE, channels, ReceiverModel()), []
    learner = run(Learner(SURFACE), link.read, standing)
    run(learner, lambda states: (shown.append(loss_db(link, states)), link.read(states))[1], readings)
    return learner, shown


def test_a_path_is_found_while_the_receiver_walks_through_fades():
    learner, shown = walked(1, standing=0, readings=300)
    assert (np.mean(shown[-60:]) < 4.5, learner.problem) == (True, None)


def test_a_walk_that_checks_are_slow_to_confirm_is_not_given_up():
    assert np.mean(walked(8, standing=100, readings=200)[1][100:]) < 3


def test_a_slow_walk_beside_a_weak_direct_channel_is_left_to_the_elements():
    room = Room(SURFACE, 29)
    link = World(SURFACE, (room.channel(0.0005 * max(n - 60, 0)) for n in count()), ReceiverModel(), 3)
    learner, shown = Learner(SURFACE, seed=3, tx_m=room.tx_m), []
    run(learner, lambda states: (shown.append(loss_db(link, states)), link.read(states))[1], 700)
    assert np.mean(shown[300:]) < 1.1  # The walk's one wave loses 1.4 dB here.


def test_a_deaf_receiver_whose_level_wanders_is_named_with_that():
    learner, rng = Learner(board(rows=8, columns=8)), np.random.default_rng(0)
    for n in range(700):
        learner.tell(learner.ask(), 5 * np.sin(n / 9) + 0.3 * rng.normal())
        assert learner.state == "learning"
    assert "do not respond" in learner.problem and "keep it still" in learner.problem


@pytest.mark.parametrize(("before", "after"), [(0, 3), (3, 1), (1, 4)])
def test_a_jump_is_not_taken_for_a_walk_and_the_gain_is_right_after_it(before, after):
    learner, h = run(Learner(SURFACE), world(before).read, 64), CASES[after]["h"].astype(complex)
    link = world(channel=h * np.linalg.norm(CASES[before]["h"][1:]) / np.linalg.norm(h[1:]))
    run(learner, link.read, 220)
    assert loss_db(link, learner.best()) < 1 and learner.state == "tracking"
    assert learner.level_db - learner.gain_db == pytest.approx(decibels(link.random_powers().item()), abs=2)


def after_a_jump(seed, readings):
    """For each reading: the losses of the pattern shown and of the best, and whether it was tracking."""
    link = World(SURFACE, [Room(SURFACE, seed).channel()], ReceiverModel(), seed)
    learner = run(Learner(SURFACE, seed=seed), link.read, 100)
    link.follow([Room(SURFACE, seed + 100).channel()])
    rows = []
    for _ in range(readings):
        learner.tell(states := learner.ask(), link.read(states))
        rows.append((loss_db(link, states), loss_db(link, learner.best()), learner.state == "tracking"))
    return np.transpose(rows)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_jump_that_looks_like_a_walk_is_not_called_tracking(seed):
    _, best_db, tracking = after_a_jump(seed, 50)
    assert (best_db[16:] > 3).any() and not (tracking * (best_db > 3))[16:].any()


@pytest.mark.parametrize("seed", [1, 7])
def test_a_lost_focus_is_not_the_best_once_a_new_one_is_read(seed):
    shown_db, best_db, _ = after_a_jump(seed, 50)
    lately_db = np.median(np.lib.stride_tricks.sliding_window_view(shown_db, 12), axis=1)
    found = lately_db < 3
    assert best_db[0] > 6 and found.any() and (best_db[11:][found] < 3).all()


@pytest.mark.parametrize("seed", range(3))
def test_wild_readings_do_not_keep_it_from_a_focus(seed):
    link, rng = world(seed), np.random.default_rng(seed)
    learner = run(Learner(SURFACE), lambda x: link.read(x) + (rng.random() < 0.05) * rng.uniform(20, 40), 100)
    assert loss_db(link, learner.best()) < 0.7 and learner.problem is None


def test_a_meter_that_only_warms_up_is_never_tracking():
    learner, rng = Learner(SURFACE), np.random.default_rng(0)
    for n in range(330):
        learner.tell(learner.ask(), -50 - np.exp(-n / 150) + 0.02 * rng.normal())
        assert learner.state == "learning"
    assert "do not respond" in learner.problem


@pytest.mark.parametrize("step_db", [0, 1])
def test_saturation_is_named_and_rounding_is_not(step_db):
    link = world(2, step_db=step_db)
    ceiling = round(decibels(link.optimal_powers().item()) - 7)
    assert f"saturates at {ceiling}.0" in run(Learner(SURFACE), lambda x: min(link.read(x), ceiling), 130).problem
    assert run(Learner(SURFACE), link.read, 130).problem is None


def test_beams_reach_a_receiver_that_reports_no_random_pattern():
    link = world(0)
    least = decibels(link.optimal_powers().item()) - 7
    learner = run(Learner(SURFACE), lambda x: level if (level := link.read(x)) > least else None, 300)
    assert loss_db(link, learner.best()) < 1


def test_a_path_that_is_dropped_among_readings_at_a_floor_leaves_a_learner_that_works():
    link = World(SURFACE, [traced(16, least_db=6)[8]["h"].astype(complex)], ReceiverModel(), 8)
    floor = decibels(link.optimal_powers().item()) - 0.4 * gain_db(link)
    learner = run(Learner(SURFACE, seed=8), lambda x: max(link.read(x), floor), 400)
    assert learner.level_db >= floor - 1e-6


def test_little_to_gain_is_said_and_the_receiver_is_not_blamed():
    h = CASES[0]["h"].astype(complex)
    link = world(channel=np.append(6 * np.abs(h[1:]).sum(), h[1:]))
    assert run(Learner(SURFACE), link.read, 200).problem.startswith("there is under 1 dB to gain")


@pytest.mark.parametrize("zeros", [range(21), range(50, 200)], ids=["at first", "from a focus on"])
def test_complex_readings_of_0_are_named_and_do_no_harm(zeros):
    link, learner = (
        world(on=(small := board(rows=8, columns=8)), channel=Room(small, 1).channel(), kind="complex"),
        Learner(small, "complex"),
    )
    for n in range(200 if zeros.start else 110):
        learner.tell(states := learner.ask(), link.read(states) * (n not in zeros))
    assert "same reading" in learner.problem if zeros.start else loss_db(link, learner.best()) < 1


def located(tx_m, rx_m, on=SURFACE, scatter=0):
    h = steer(on, tx_m=tx_m, rx_m=rx_m).h + scatter * gaussian(np.random.default_rng(0), on.size)
    return run(Learner(on, tx_m=tx_m), world(on=on, channel=np.append(100j, h)).read, 450 if scatter else 64)


def test_the_direction_is_that_of_the_receiver():
    learner = located((0.4, 0.1, 0.8), (-1, 0.5, 2))
    assert learner.direction() == pytest.approx((-26.6, 12.6), abs=2) and learner.status()["direction_note"] is None


def test_a_mirror_image_that_fits_as_well_is_named():
    learner = located((0, 0, 30), (10, 0, 20))
    with pytest.warns(UserWarning, match="mirror image"):
        assert abs(learner.direction()[0]) == pytest.approx(26.6, abs=2)


def test_no_direction_is_given_where_no_path_stands_out_or_without_the_transmitter():
    learner = located((0.4, 0.1, 0.8), (-1, 0.5, 2), scatter=4)
    assert learner.direction() is None and "no path stands out" in learner.status()["direction_note"]
    assert run(Learner(SURFACE), world().read, 48).direction() is None


def test_one_element_shows_no_direction():
    link = world(on=(one := board(rows=1, columns=1)), channel=Room(one, 1).channel())
    learner = run(Learner(one, tx_m=(0.3, 0.1, 1)), link.read, 90)
    assert learner.direction() is None and "one control line" in learner.status()["direction_note"]


def test_a_saved_focus_is_shown_at_once_and_confirmed_by_a_few_readings():
    link = world()
    learner = run(Learner(SURFACE, tx_m=CASES[0]["tx"], max_probe_db=1), link.read, 64)
    learner.save("learned.json")
    loaded = Learner.load("learned.json", board(name="renamed"))
    assert (loaded.best().tolist(), loaded.state) == (learner.best().tolist(), "learning")
    assert loss_db(link, loaded.ask()) < 1 and run(loaded, link.read, 16).state == "tracking"
    assert loaded.direction() == pytest.approx(learner.direction(), abs=1)
    assert loaded.gain_db == pytest.approx(learner.gain_db, abs=2.5)


def test_a_saved_focus_of_another_room_is_set_aside():
    run(Learner(SURFACE), world(0).read, 64).save("learned.json")
    link, loaded = world(3), Learner.load("learned.json", SURFACE)
    for _ in range(150):
        assert run(loaded, link.read, 1).state == "learning" or loss_db(link, loaded.best()) < 3
    assert loaded.state == "tracking"


def test_several_links_and_their_objective_are_saved():
    small, h = Surface.from_profile("ideal-1bit", rows=4, columns=4), gaussian(np.random.default_rng(0), 2, 3, 16)
    learner = run(Learner(small, "complex", weights=np.array([0, 1])), lambda x: 3 + h @ (1 - 2 * x), 60)
    learner.save("learned.json")
    loaded = Learner.load("learned.json", small)
    assert loaded.channel()[1] == pytest.approx(learner.channel()[1]) and (loaded.best() == learner.best()).all()
    with pytest.raises(InputError, match="from complex readings"):
        Learner.load("learned.json", small, kind="power")
    with pytest.raises(InputError, match="has 2 receivers, not 3"):
        Learner.load("learned.json", small, receivers=3, weights=None)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:-40], "not valid JSON"),
        (lambda text: "[]", "not a file that Learner.save wrote"),
        (lambda text: text.replace('"risctl_learner": 1', '"risctl_learner": 2'), "upgrade"),
        (lambda text: text.replace('"real": [', '"real": [1, '), "damaged"),
        (lambda text: text.replace('"real": [', '"real": [NaN, '), "real|JSON"),
        (lambda text: text.replace('"tx_m"', '"tx"'), "tx"),
        (lambda text: json.dumps(json.loads(text) | {"receivers": []}), "learned.json"),
    ],
)
def test_a_damaged_file_is_named(damage, words):
    run(Learner(SURFACE), world().read, 12).save(path := Path("learned.json"))
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=words):
        Learner.load(path, SURFACE)


@pytest.mark.parametrize(
    "other", [{"flip": "horizontal"}, {"rows": 8, "columns": 32}, {"profile": "ideal-1bit"}], ids=str
)
def test_a_file_for_another_surface_is_refused(other):
    Learner(SURFACE).save("learned.json")
    with pytest.raises(InputError, match="another surface"):
        Learner.load("learned.json", board(**other))


@pytest.mark.parametrize("readings", [40, 200], ids=["paths", "elements"])
def test_what_is_saved_later_is_what_was_known_when_it_was_asked_for(readings):
    link = world()
    learner = run(Learner(SURFACE), link.read, readings)
    learner.save("then.json")
    write = learner._writer()
    run(learner, link.read, 20).limit(max_probe_db=1)
    write(Path("later.json"))
    assert Path("later.json").read_text() == Path("then.json").read_text()
