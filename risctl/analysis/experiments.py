"""The paper's experiments on Rayleigh channels, as curves ready to plot."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Literal

import numpy as np

from risctl.arrays import Array, Complexes, Floats, decibels, gaussian
from risctl.beamforming.solver import ALGORITHMS, Solver
from risctl.beamforming.theory import expected_apq, expected_optimal, losses_db
from risctl.calibration.model import model_coefficients

NAMES = {"optimal": "Algorithm 1", "eapq": "EAPQ", "apq": "APQ"}
TABLE_LEVELS = (2, 3, 4, 6, 8)
TABLE_BETAS = (0.2, 0.5, 0.8)
BOOST_SIZES = (16, 64, 256)
MAX_EXHAUSTIVE_BITS = 20


def loss_table(algorithm: str) -> dict[float, list[float]]:
    """Loss in dB by beta_min, for each of TABLE_LEVELS, on the paper's grid of phases from -180 degrees."""
    return {
        beta: [losses_db(model_coefficients(k, 360, beta, rotation_deg=-180 / k))[algorithm] for k in TABLE_LEVELS]
        for beta in TABLE_BETAS
    }


@dataclass(frozen=True)
class Curve:
    panel: str
    name: str
    x: Array
    y: Array
    style: Literal["line", "points", "dashed"] = "line"


@dataclass(frozen=True)
class Subject:
    """What the experiments run on: the paper's models, or one device and the PDA model that describes it."""

    draws: int
    seed: int
    name: str = ""
    coefficients: Complexes | None = None
    model: dict[str, float] = field(default_factory=dict)

    def devices(self, levels: tuple[int, ...], betas: tuple[float, ...]) -> dict[str, Complexes]:
        if self.coefficients is not None:
            return {self.name: self.coefficients}
        return {f"K = {k}, beta_min = {b}": model_coefficients(k, 360, b) for b, k in product(betas, levels)}

    def levels(self, paper: tuple[int, ...]) -> tuple[int, ...]:
        return paper if self.coefficients is None else (self.coefficients.size,)

    def channels(self, size: int, share: int = 1) -> Complexes:
        return gaussian(np.random.default_rng([self.seed, size]), max(2, self.draws // share), size + 1)


def powers(coefficients: Complexes, rows: Complexes) -> dict[str, Floats]:
    solver = Solver(coefficients)
    return {name: np.array([solver.solve(row[0], row[1:], name).power for row in rows]) for name in ALGORITHMS}


def normalised_power(coefficients: Complexes, rows: Complexes) -> dict[str, float]:
    ideal = np.abs(rows).sum(axis=1) ** 2
    return {name: float((values / ideal).mean()) for name, values in powers(coefficients, rows).items()}


def _boosts_db(coefficients: Complexes, rows: Complexes) -> dict[str, Floats]:
    return {NAMES[name]: decibels(p / np.abs(rows[:, 0]) ** 2) for name, p in powers(coefficients, rows).items()}


def _cdf(values: Floats) -> tuple[Floats, Floats]:
    return np.sort(values), np.arange(1, values.size + 1) / values.size


def _search(row: Complexes, coefficients: Complexes) -> float:
    totals = row[:1]
    for terms in row[1:, None] * coefficients:
        totals = (terms[:, None] + totals).ravel()
    return float(np.abs(totals).max() ** 2)


def exhaustive(subject: Subject) -> Iterator[Curve]:
    for name, device in subject.devices((4,), (0.2,)).items():
        size = min(10, int(MAX_EXHAUSTIVE_BITS / math.log2(max(2, device.size))))
        rows, panel = subject.channels(size, share=4), f"{name}, N = {size}"
        for algorithm, boosts in _boosts_db(device, rows).items():
            yield Curve(panel, algorithm, *_cdf(boosts))
        searched = np.array([_search(row, device) / abs(row[0]) ** 2 for row in rows])
        yield Curve(panel, "exhaustive search", *_cdf(decibels(searched)), "dashed")


def boost(subject: Subject) -> Iterator[Curve]:
    for (name, device), size in product(subject.devices((3, 8), (0.2, 0.5)).items(), BOOST_SIZES):
        for algorithm, boosts in _boosts_db(device, subject.channels(size)).items():
            yield Curve(f"{name}, N = {size}", algorithm, *_cdf(boosts))


def percentile(subject: Subject) -> Iterator[Curve]:
    for name, device in subject.devices((3, 8), (0.2, 0.5)).items():
        results = [_boosts_db(device, subject.channels(size)) for size in BOOST_SIZES]
        for algorithm in NAMES.values():
            yield Curve(name, algorithm, np.array(BOOST_SIZES), np.percentile([r[algorithm] for r in results], 1, 1))


def _beside_closed_forms(panel: str, x: Array, cases: list[tuple[Complexes, Complexes]]) -> Iterator[Curve]:
    results = [normalised_power(device, rows) for device, rows in cases]
    for algorithm, label in NAMES.items():
        yield Curve(panel, label, x, np.array([result[algorithm] for result in results]), "points")
    for label, form in (("Algorithm 1, closed form", expected_optimal), ("APQ, closed form", expected_apq)):
        yield Curve(panel, label, x, np.array([form(device) for device, _ in cases]), "dashed")


def elements(subject: Subject) -> Iterator[Curve]:
    sizes = 2 ** np.arange(2, 13)
    for name, device in subject.devices((2, 3, 4), (0.2, 0.8)).items():
        yield from _beside_closed_forms(
            name, sizes, [(device, subject.channels(size, share=5)) for size in sizes.tolist()]
        )


def phase_range(subject: Subject) -> Iterator[Curve]:
    ranges = np.arange(30, 361, 30)
    rows = subject.channels(1024, share=20)
    model = {"beta_min": 0.5} | subject.model
    for levels in subject.levels((2, 3, 4, 8)):
        cases = [(model_coefficients(levels, degrees, **model), rows) for degrees in ranges.tolist()]
        yield from _beside_closed_forms(f"K = {levels}, beta_min = {model['beta_min']:.2g}, N = 1024", ranges, cases)


def expectation_map(subject: Subject) -> Iterator[Curve]:
    """A curve for each beta_min, named by its value."""
    ranges, levels = np.arange(10, 361, 10), subject.levels((3,))[0]
    for (label, form), beta in product((("APQ", expected_apq), ("Algorithm 1", expected_optimal)), np.arange(21) / 20):
        values = [form(model_coefficients(levels, r, **(subject.model | {"beta_min": beta}))) for r in ranges.tolist()]
        yield Curve(f"{label}, K = {levels}", f"{beta:g}", ranges, np.array(values))


@dataclass(frozen=True)
class Experiment:
    run: Callable[[Subject], Iterator[Curve]]
    x: str
    y: str
    log_x: bool = False
    needs_model: bool = False
    map_over: str | None = None


EXPERIMENTS = {
    "exhaustive": Experiment(exhaustive, "SNR boost (dB)", "CDF"),
    "boost": Experiment(boost, "SNR boost (dB)", "CDF"),
    "percentile": Experiment(percentile, "elements N", "1st percentile of SNR boost (dB)", log_x=True),
    "elements": Experiment(elements, "elements N", "normalised power", log_x=True),
    "range": Experiment(phase_range, "phase range R (degrees)", "normalised power", needs_model=True),
    "map": Experiment(expectation_map, "phase range R (degrees)", "expected power", False, True, "beta_min"),
}
