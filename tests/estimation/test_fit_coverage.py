"""A fit claims no more than its patterns can tell."""

import numpy as np
import pytest

from rig import gaussian
from risctl import InputError, Surface, fit
from risctl.arrays import decibels

KINDS = ["response", "power_db"]


def measured(surface, truth, states, kind, noise=0.0):
    fields = truth[0] + surface.coefficients[np.arange(surface.size), states] @ truth[1:]
    fields = fields + noise * gaussian(np.random.default_rng(9), len(states))
    return {kind: fields if kind == "response" else decibels(abs(fields) ** 2)}


def scene(profile, rows, columns, count, levels=2, seed=0, **mounting):
    rng = np.random.default_rng(seed)
    surface = Surface.from_profile(profile, rows=rows, columns=columns, **mounting)
    states = rng.integers(0, levels, (count, surface.group_count))[:, surface.groups]
    return surface, gaussian(rng, surface.size + 1), states


@pytest.mark.parametrize("kind", KINDS)
def test_repeats_do_not_vouch_for_each_other(kind):
    surface, truth, states = scene("ideal-1bit", 8, 8, 12)
    states = np.tile(states, (20, 1))
    found = fit(surface.coefficients, states, **measured(surface, truth, states, kind, 0.01))
    assert found.patterns == 12 and found.explained < 0.3
    assert "12 distinct patterns for 64 elements" in found.warnings[0]
    with pytest.raises(InputError, match="2 distinct patterns"):
        fit(surface.coefficients, states[::6], **measured(surface, truth, states[::6], kind))


@pytest.mark.parametrize("kind", KINDS)
def test_a_pattern_that_was_held_for_long_weighs_as_one(kind):
    surface, truth, states = scene("ideal-1bit", 4, 4, 80)
    readings = measured(surface, truth, states, kind, 0.3)[kind]
    rows = np.append(np.arange(80), np.full(500, 3))
    once, held = (fit(surface.coefficients, states[at], **{kind: readings[at]}) for at in (rows[:80], rows))
    assert (held.explained, held.baseline_db) == pytest.approx((once.explained, once.baseline_db), abs=1e-3)
    assert held.best(surface).states.tolist() == once.best(surface).states.tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [1, 2, 3, 4])
def test_a_surface_with_few_patterns_is_fitted_from_their_repeats(kind, columns):
    surface, truth, states = scene("ideal-1bit", 1, columns, 64)
    found = fit(surface.coefficients, states, **measured(surface, truth, states, kind, 0.001))
    assert found.best(surface).power == pytest.approx(surface.solve(truth[0], truth[1:]).power, rel=0.05)
    assert not found.warnings


def test_one_element_at_a_time_with_repeats_gives_the_channel():
    surface, truth, _ = scene("ideal-1bit", 4, 4, 1)
    states = np.repeat(np.eye(17, 16, dtype=int), 4, axis=0)
    found = fit(surface.coefficients, states, **measured(surface, truth, states, "response", 1e-4))
    assert found.h == pytest.approx(truth[1:], abs=0.01)
    assert "no pattern is spare" in found.warnings[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("profile", "levels"), [("ideal-1bit", 2), ("ideal-2bit", 4)])
@pytest.mark.parametrize("group", [(1, 1), (2, 1)])
def test_idle_elements_stay_as_measured_for_any_solver(kind, profile, levels, group):
    surface, truth, states = scene(profile, 4, 4, 120, levels, group=group)
    states[:, 8:] = np.tile([1, levels - 1, 0, levels // 2], 2)
    found = fit(surface.coefficients, states, **measured(surface, truth, states, kind))
    for best in (found.best(surface), surface.solve(found.h0, found.h)):
        assert best.states[8:].tolist() == states[0, 8:].tolist()
        assert best.power == pytest.approx(surface.power(truth[0], truth[1:], best.states), rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_states_never_shown_are_used_only_where_the_readings_predict_them(seed):
    surface, truth, states = scene("ideal-2bit", 2, 4, 100, seed=seed)
    for kind in KINDS:
        found = fit(surface.coefficients, states, **measured(surface, truth, states, kind))
        best = found.best(surface)
        assert (best.states.max() > 1) == (kind == "response")
        assert best.power == pytest.approx(surface.power(truth[0], truth[1:], best.states), rel=0.03)


def test_the_saved_channel_replays_as_the_printed_pattern_or_says_not(cli):
    surface, truth, states = scene("ideal-1bit", 4, 4, 80)
    states[:, 8:] = 1
    np.savez("r.npz", states=states, **measured(surface, truth, states, "power_db"))
    board = "--rows 4 --columns 4 --json --profile"
    printed = cli(f"fit r.npz -o h.npy {board} ideal-1bit").json["states"]
    assert printed[8:] == [1] * 8 and cli(f"replay h.npy {board} ideal-1bit").json["states"] == printed
    assert "replay gives another pattern" in cli(f"fit r.npz -o h.npy {board} ideal-2bit").err


def test_progress_runs_to_its_total():
    surface, truth, states = scene("ideal-1bit", 2, 4, 40)
    calls = []
    fit([1, -1], states, progress=lambda *call: calls.append(call), **measured(surface, truth, states, "power_db"))
    assert calls == [(done + 1, len(calls)) for done in range(len(calls))] and len(calls) > 100


def test_a_poor_fit_points_to_the_highest_reading(cli):
    surface, truth, states = scene("ideal-1bit", 8, 8, 12)
    readings = measured(surface, truth, states, "power_db")
    np.savez("r.npz", states=states, **readings)
    shown = cli("fit r.npz --profile ideal-1bit --rows 8 --columns 8").out
    assert "not to be trusted" in shown
    assert shown.endswith(np.packbits(states[readings["power_db"].argmax()]).tobytes().hex().upper() + "\n")
