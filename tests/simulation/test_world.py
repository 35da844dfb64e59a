"""The simulated world must be what it says, or comparisons in it prove nothing."""

import numpy as np
import pytest

from daemons import eventually
from rig import SIM
from risctl import Surface, steer
from risctl.arrays import decibels, gaussian
from risctl.emulation.receiver import Radio, Receiver
from risctl.simulation import rooms
from risctl.simulation.fading import interpolated
from risctl.simulation.rooms import Room
from risctl.simulation.world import ReceiverModel, World

SURFACE = Surface.from_profile("opensourceris", 5.53e9)
OFF = np.zeros(256, dtype=int)


def test_the_floor_ignores_the_direct_channel_and_the_jitter_is_in_db():
    rng = np.random.default_rng(0)
    channel = np.append(1000, gaussian(rng, 256))
    part = np.mean([SURFACE.power(0, channel[1:], states) for states in rng.integers(0, 2, (2000, 256))])

    def readings(*model):
        world = World(SURFACE, [channel], ReceiverModel(*model))
        return np.array([world.read(OFF) for _ in range(1000)])

    assert readings("complex", 10, 0).var() == pytest.approx(part / 10, rel=0.12)
    assert readings("power", 300, 0.5).std() == pytest.approx(0.5, rel=0.1)
    assert set(readings("power", 300, 0, 1)) == {round(decibels(SURFACE.power(1000, channel[1:], OFF)))}


def test_each_frequency_is_reflected_as_the_profile_says_there():
    band, channel = np.array([5.3e9, 5.6e9]), gaussian(np.random.default_rng(0), 1, 2, 257)
    field = World(SURFACE, [channel], ReceiverModel(), frequencies_hz=band).field(OFF + 1)
    for hertz, row, found in zip(band, channel[0], field[0], strict=True):
        there = Surface.from_profile("opensourceris", hertz)
        assert abs(found) ** 2 == pytest.approx(there.power(row[0], row[1:], OFF + 1))


def test_with_dead_walls_a_room_is_the_line_of_sight_that_steer_knows(monkeypatch):
    monkeypatch.setattr(rooms, "WALL_REFLECTION", (0, 0))
    monkeypatch.setattr(rooms, "BLOCKED_SHARES", (0, 0, 0))
    room = Room(SURFACE, 1)
    h, known = room.channel(0.7)[0, 0, 1:], steer(SURFACE, tx_m=room.tx_m, rx_m=room.rx_m(0.7)[0]).h
    assert h / h[0] == pytest.approx(known / known[0])
    assert np.linalg.norm(room.rx_m(0.7) - room.rx_m(0.698)) == pytest.approx(0.002)


def test_rooms_have_strong_direct_channels_blocked_hops_and_something_to_gain():
    gains, direct, in_sight = [], [], []
    for seed in range(40):
        room = Room(SURFACE, seed)
        world = World(SURFACE, room.walk(0), ReceiverModel())
        h0, h = world.channel[0, 0, 0], world.channel[0, 0, 1:]
        known = steer(SURFACE, tx_m=room.tx_m, rx_m=room.rx_m()[0]).h
        gains.append(decibels(world.optimal_powers() / world.random_powers()).item())
        direct.append(abs(h0) ** 2 > SURFACE.solve(0, h).power)
        in_sight.append(abs(np.vdot(known, h) / np.linalg.norm(known) / np.linalg.norm(h)) ** 2)
    assert min(gains) > 2.5 and np.median(gains) < 10 and 0.25 < np.mean(direct) < 0.8
    assert np.median(in_sight) > 0.8 and 0.1 < np.mean(np.array(in_sight) < 0.3) < 0.5


def test_a_turning_path_keeps_its_size_between_rows():
    found = list(interpolated([np.exp([2j * row]) for row in range(3)], 2.5))
    assert np.ravel(found) == pytest.approx(np.exp(0.8j * np.arange(6)))


def test_the_emulated_receiver_can_be_in_a_room_and_jump_to_another():
    receiver = Receiver(SURFACE, Radio(room=True, seed=4), None)
    assert receiver.channel == pytest.approx(Room(SURFACE, 4).channel().ravel())
    receiver.jump()
    assert receiver.channel == pytest.approx(Room(SURFACE, 5).channel().ravel())


def test_the_emulated_receiver_walks_and_options_that_contradict_a_room_are_refused(cli):
    with Receiver(SURFACE, Radio(room=True, walk_m_s=1), lambda *_: None) as receiver:
        eventually(lambda: not np.allclose(receiver.channel, Room(SURFACE, 0).channel().ravel()))
    for options, words in (("--walk-m-s 1", "goes with --room"), ("--room --half-life-s 1", "leave out")):
        assert words in cli(f"emulate opensourceris --receiver tcp://127.0.0.1:* {options}", code=2).err


def test_a_simulated_sounding_finds_the_room(start, cli):
    small = {"rows": 3, "columns": 4}
    daemon = start(SIM | small | {"profile": "opensourceris", "frequency_hz": 5.53e9})
    found = cli(f"sound {daemon.option} --simulate --room --seed 2 --kind complex --snr-db 80 --json").json
    surface = Surface.from_profile("opensourceris", 5.53e9, **small)
    channel = Room(surface, 2).channel().ravel()
    assert np.ravel(found["states"]).tolist() == surface.solve(channel[0], channel[1:]).states.tolist()
    assert "goes with --simulate" in cli("sound --room -- echo 1", code=2).err
