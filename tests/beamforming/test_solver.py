"""The solver against exhaustive search, on both kernels."""

import threading

import numpy as np
import pytest

from rig import exhaustive, gaussian
from risctl import Solver

both_kernels = pytest.mark.parametrize("kernel", ["numpy", "numba"])


def rounding(row, table):
    """The power that is left when the terms cancel exactly."""
    return (1e-14 * np.abs(row[1:, None] * table).sum()) ** 2


def power_of(h0, h, table, states):
    return abs(h0 + (h * np.broadcast_to(table, (len(h), table.shape[-1]))[np.arange(len(h)), states]).sum()) ** 2


SETS = {
    "random": lambda rng, n, k: gaussian(rng, k),
    "limited range": lambda rng, n, k: rng.uniform(0.2, 1, k) * np.exp(1j * np.linspace(-1, 1, k)),
    "roots of unity": lambda rng, n, k: np.exp(2j * np.pi * np.arange(k) / k),
    "duplicates": lambda rng, n, k: rng.choice(gaussian(rng, 3), k),
    "near duplicates": lambda rng, n, k: rng.choice(gaussian(rng, 3), k) + 2e-16 * gaussian(rng, k),
    "off state": lambda rng, n, k: rng.permutation(np.append(gaussian(rng, k - 1), 0)),
    "collinear": lambda rng, n, k: gaussian(rng, 1) + rng.normal(size=k) * gaussian(rng, 1),
    "nearly vertical": lambda rng, n, k: rng.normal(size=k) * np.exp(0.5j * np.pi),
    "origin outside": lambda rng, n, k: 10 + gaussian(rng, k),
    "lattice": lambda rng, n, k: np.round(gaussian(rng, k)),
    "per element": lambda rng, n, k: gaussian(rng, n, k),
    "per element lattice": lambda rng, n, k: np.round(gaussian(rng, n, k) / 2),
    "tiny": lambda rng, n, k: 1e-12 * gaussian(rng, k),
}
CHANNELS = {
    "rayleigh": lambda rng, n: gaussian(rng, n + 1),
    "no direct path": lambda rng, n: np.append(0, gaussian(rng, n)),
    "zeros": lambda rng, n: gaussian(rng, n + 1) * rng.integers(0, 2, n + 1),
    "tied": lambda rng, n: rng.integers(1, 3, n + 1) * 1j ** rng.integers(0, 4, n + 1),
    "coinciding": lambda rng, n: np.append(gaussian(rng, 1), np.full(n, gaussian(rng, 1))),
    "evenly spread": lambda rng, n: np.append(0, np.exp(2j * np.pi * np.arange(n) / n)),
    "tiny": lambda rng, n: 1e-12 * gaussian(rng, n + 1),
    "mixed sizes": lambda rng, n: gaussian(rng, n + 1) * 10.0 ** rng.integers(-12, 7, n + 1),
    "dominant h0": lambda rng, n: np.append(1e4 * gaussian(rng, 1), gaussian(rng, n)),
    "dominant element": lambda rng, n: np.append(gaussian(rng, n), 1e4 * gaussian(rng, 1)),
}


@both_kernels
@pytest.mark.parametrize("kind", SETS)
def test_optimal_matches_exhaustive_search(kernel, kind):
    rng = np.random.default_rng(1)
    for name, channel in CHANNELS.items():
        for n, k in [(1, 1), (4, 1), (1, 5), (11, 2), (7, 3), (6, 4), (4, 8), (2, 256)] * 3:
            table, row = SETS[kind](rng, n, k), channel(rng, n)
            solution = Solver(table, kernel=kernel).solve(row[0], row[1:])
            best = pytest.approx(exhaustive(row[0], row[1:], table), rel=1e-11, abs=rounding(row, table))
            assert power_of(row[0], row[1:], table, solution.states) == best, (name, n, k)
            assert solution.power == best


@pytest.mark.parametrize("channel", CHANNELS)
def test_kernels_agree_on_large_surfaces(channel):
    rng = np.random.default_rng(2)
    cases = [(kind, n, 4) for kind in SETS for n in (40, 300, 3000)]
    for kind, n, k in [*cases, ("roots of unity", 500, 256), ("random", 100_000, 4), ("per element", 20_000, 3)]:
        table, row = SETS[kind](rng, n, k), CHANNELS[channel](rng, n)
        fast, plain = (Solver(table, kernel=name).solve(row[0], row[1:]).power for name in ("numba", "numpy"))
        assert fast == pytest.approx(plain, rel=1e-10, abs=rounding(row, table)), (kind, n)


@both_kernels
@pytest.mark.parametrize("shape", [(5,), (1500, 5)])
@pytest.mark.parametrize("h0", [0, 1 - 2j])
def test_quantisers_follow_their_definitions(kernel, shape, h0):
    rng = np.random.default_rng(3)
    table, h = gaussian(rng, *shape), gaussian(rng, 1500)
    error = np.angle(table) + np.angle(h)[:, None] - np.angle(h0)
    expected = {
        "eapq": np.argmax(np.abs(table) * np.cos(error), axis=1),
        "apq": np.argmin(np.abs((error + np.pi) % (2 * np.pi) - np.pi), axis=1),
    }
    for algorithm, states in expected.items():
        solution = Solver(table, kernel=kernel).solve(h0, h, algorithm)
        assert solution.states.tolist() == states.tolist()
        assert solution.power == pytest.approx(power_of(h0, h, table, states))


def test_apq_never_picks_an_off_state():
    assert Solver([0, -1]).solve(1, [1, -1], "apq").states.tolist() == [1, 1]


@both_kernels
@pytest.mark.parametrize("algorithm", ["optimal", "eapq", "apq"])
@pytest.mark.parametrize(
    ("h0", "h", "message"),
    [
        (np.nan, [1, 1], "h0 is NaN"),
        (complex(0, np.inf), [1, 1], "h0 is NaN or infinite"),
        (1, [1, np.inf], r"h\[1\]"),
        (1, [complex(1, np.nan), 1], r"h\[0\]"),
        (1, [1, 1, 1], r"shape \(2,\)"),
        (1, [[1, 1]], "shape"),
        (1, [], "shape"),
        (1, ["1", "2"], "complex numbers"),
        ([1, 2], [1, 1], "one complex number"),
        (1e200, [1, 1], "overflows"),
    ],
)
def test_bad_channels_are_named(kernel, algorithm, h0, h, message):
    with pytest.raises(ValueError, match=message):
        Solver([[0, 1], [0, -1]], kernel=kernel).solve(h0, h, algorithm)


@pytest.mark.parametrize("table", [[], 1, [[[1]]], [1, np.nan], [[1, 2], [3]], np.ones(257), None])
def test_bad_coefficients_are_refused(table):
    with pytest.raises(ValueError, match="coefficients"):
        Solver(table)


def test_unknown_algorithm_lists_the_choices():
    with pytest.raises(ValueError, match="optimal, eapq, apq"):
        Solver([1, -1]).solve(1, [1], "best")


def test_kernel_is_used_when_present_unless_switched_off(monkeypatch):
    monkeypatch.delenv("RISCTL_KERNEL", raising=False)
    assert Solver([1, -1]).kernel == "numba"
    monkeypatch.setenv("RISCTL_KERNEL", "numpy")
    assert Solver([1, -1]).kernel == "numpy"


def test_threads_share_a_solver_and_results_are_not_overwritten():
    rng = np.random.default_rng(4)
    solver, rows = Solver(gaussian(rng, 4), kernel="numba"), gaussian(rng, 100, 6000)[:, ::2]
    rows.flags.writeable = False
    expected = [solver.solve(1, row).states.tolist() for row in rows]
    found = [[], []]
    threads = [threading.Thread(target=out.extend, args=((solver.solve(1, row) for row in rows),)) for out in found]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [[solution.states.tolist() for solution in out] for out in found] == [expected, expected]
