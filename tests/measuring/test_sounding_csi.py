"""Sounding, fitting and tracking from packets that each have a phase and a slope of their own."""

from pathlib import Path

import numpy as np
import pytest

from objectives import capacity
from rig import SIM
from risctl import CommandMeter, InputError, MeterGroup, RisctlError, Surface, fit
from risctl.estimation.designs import design
from risctl.instruments.command import parse_readings
from risctl.instruments.simulated import simulated_meter
from risctl.simulation.fading import multipath
from risctl.simulation.world import ReceiverModel, World

BOARD = SIM | {"profile": "opensourceris", "frequency_hz": 5.53e9, "rows": 4, "columns": 8}
OPTIONS = "--profile opensourceris --frequency 5.53e9 --rows 4 --columns 8"
SURFACE = Surface.from_profile("opensourceris", 5.53e9, rows=4, columns=8)
PATTERNS = design(SURFACE, "csi", 128, 0)
TRUTH = multipath(np.random.default_rng(0), 4, 12, 33, 4)
DEAD = [0, 6]


def packets(channel, patterns=PATTERNS):
    world = World(SURFACE, [channel], ReceiverModel("csi"))
    read = np.array([world.read(states) for states in patterns])
    read[..., DEAD] = 0
    return read


@pytest.mark.parametrize("direct", [0, 15])
def test_one_antenna_is_fitted_with_or_without_a_direct_channel(direct):
    channel = TRUTH[:1] * np.append(direct, np.ones(32))
    found = fit(SURFACE, PATTERNS, response=packets(channel)[:, 0], kind="csi")
    assert found.explained > 0.9 and not found.warnings and not found.h[:, DEAD].any()
    world = World(SURFACE, [np.delete(channel, DEAD, axis=1)], ReceiverModel())
    assert np.mean(abs(world.field(found.optimise(SURFACE).states)) ** 2) > 0.97 * world.optimal_powers().mean()


def test_packets_that_ignore_the_patterns_explain_nothing():
    for others in (design(SURFACE, "csi", 128, 1), 0 * PATTERNS):
        assert fit(SURFACE, PATTERNS, response=packets(TRUTH[:1], others), kind="csi").explained < 0.05


def test_a_sounding_for_capacity_resumes_and_its_files_give_the_same_pattern(running, cli):
    client, goal = running(BOARD).client, {"objective": "capacity", "noise": 0.3, "transmitters": 2}
    meter = simulated_meter(client, TRUTH, "csi", 20, 0)
    with pytest.raises(KeyboardInterrupt):
        client.sound(meter, kind="csi", save="s.csv", progress=lambda done, _: done == 20 and interrupt())
    result = client.sound(meter, kind="csi", save="s.csv", **goal)
    best = SURFACE.optimise(TRUTH[..., 0], TRUTH[..., 1:], **goal)
    assert result.resumed == 20 and result.confirmed
    assert capacity(client.simulate(TRUTH[..., 0], TRUTH[..., 1:]), 0.3) > 0.99 * best.value
    cli("export s.csv -o s.npz")
    for name in ("s.csv", "s.npz"):
        found = cli(f"fit {name} {OPTIONS} --objective capacity --noise 0.3 --transmitters 2 --json").json
        assert found["states"] == result.states.tolist()
        assert found["effective_rank"] == pytest.approx(best.effective_rank, abs=0.05)


def interrupt():
    raise KeyboardInterrupt


def test_track_saves_packets_and_goes_on_from_them(running, cli):
    line = f"track --simulate --kind csi --frequencies 4 --save t.csv --json {running(BOARD).option}"
    cli(f"{line} --readings 64")
    assert cli(f"{line} --readings 4").json["resumed"] == 64
    assert '""kind"": ""csi""' in Path("t.csv").read_text()


def test_a_simulated_room_gives_packets(running, cli):
    found = cli(f"sound --simulate --kind csi --room --frequencies 4 --json {running(BOARD).option}").json
    assert found["confirmed"] and found["measured_gain_db"] > 1


def test_a_command_prints_a_packet_or_a_message_with_its_level():
    assert parse_readings("3,-4,0,0", "csi").tolist() == [3 - 4j, 0]
    assert parse_readings('{"csi": [[3, -4], [0, 0]], "power_db": -20}', "csi") == pytest.approx([0.06 - 0.08j, 0])
    for wrong in ('{"csi": [[0, 0]], "power_db": 0}', '{"csi": [[1, 0]], "power_db": "x"}', '{"rssi": 1}', "{"):
        with pytest.raises(RisctlError, match="a packet is like"):
            parse_readings(wrong, "csi")


def test_what_cannot_work_is_refused_at_once(running):
    client = running(BOARD).client
    with pytest.raises(InputError, match="at least 4 values"):
        client.sound(lambda: [1j, 1], kind="csi")
    with pytest.raises(InputError, match="needs the phases"):
        client.sound(lambda: [1.0, 2.0], objective="capacity", noise=1)
    with pytest.raises(InputError, match="for responses"):
        fit(SURFACE, PATTERNS, power_db=np.ones(128), kind="csi")
    with pytest.raises(InputError, match="separate radios"):
        MeterGroup([CommandMeter(["radio"], kind="csi")] * 2)
