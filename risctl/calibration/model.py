"""The paper's model of a device: a grid of phases with phase-dependent amplitude (PDA)."""

from dataclasses import dataclass

import numpy as np

from risctl.arrays import Complexes, Floats
from risctl.errors import InputError, import_lab


def phase_grid(levels: int, phase_range: float) -> Floats:
    """Equal steps across the range, or round the whole circle where the range allows it. Radians."""
    span = min(phase_range, 2 * np.pi * (levels - 1) / levels)
    return np.linspace(-span / 2, span / 2, levels)


def amplitude(phases: Floats, beta_min: float, alpha: float, phi: float) -> Floats:
    amplitudes: Floats = (1 - beta_min) * ((np.sin(phases - phi) + 1) / 2) ** alpha + beta_min
    return amplitudes


def model_coefficients(
    levels: int,
    phase_range_deg: float = 360,
    beta_min: float = 1,
    alpha: float = 1.6,
    phi_deg: float = 90,
    rotation_deg: float = 0,
) -> Complexes:
    phases = phase_grid(levels, np.radians(phase_range_deg)) + np.radians(rotation_deg)
    coefficients: Complexes = amplitude(phases, beta_min, alpha, np.radians(phi_deg)) * np.exp(1j * phases)
    return coefficients


@dataclass(frozen=True)
class ModelFit:
    beta_min: float
    alpha: float
    phi_deg: float
    rms_residual: float


def fit_model(coefficients: Complexes) -> ModelFit:
    """The PDA curve nearest to measured coefficients, by least squares on linear amplitude."""
    if coefficients.size < 4:
        raise InputError(f"the PDA model has 3 parameters, so fitting it needs 4 states; got {coefficients.size}")
    optimize = import_lab("scipy.optimize", "Fitting the PDA model")

    def residual(parameters: Floats) -> Floats:
        return amplitude(np.angle(coefficients), *parameters) - np.abs(coefficients)

    bounds = ([0, 0.01, -np.inf], [1, 20, np.inf])
    starts = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    best = min(
        (optimize.least_squares(residual, [0.3, 1.6, phi], bounds=bounds) for phi in starts), key=lambda r: r.cost
    )
    beta_min, alpha, phi = map(float, best.x)
    return ModelFit(beta_min, alpha, float(np.degrees(phi) % 360), float(np.sqrt(np.mean(best.fun**2))))


def fit_relative_model(states: Complexes) -> tuple[dict[str, float], float]:
    """The keys of the [model] nearest to states that are known up to a scale and an offset, in either order.

    Also the RMS miss, as a share of the states' spread.
    """
    optimize = import_lab("scipy.optimize", "Fitting the PDA model")
    centred = (states - states.mean()) / states.std()

    def residual(parameters: Floats, target: Complexes) -> Floats:
        model = model_coefficients(len(target), *parameters)
        model -= model.mean()
        return np.asarray(target - model * np.vdot(model, target) / np.vdot(model, model)).view(np.float64)

    bounds = ([10, 0, 0.1, -np.inf], [360 - 360 / len(states), 1, 10, np.inf])
    fits = [
        optimize.least_squares(residual, [200, 0.5, 1.6, phi], bounds=bounds, x_scale=[90, 1, 2, 90], args=(target,))
        for target in (centred, centred[::-1])
        for phi in (0, 90, 180, 270)
    ]
    best = min(fits, key=lambda fit: fit.cost)
    best.x[3] %= 360
    keys = dict(zip(("phase_range_deg", "beta_min", "alpha", "phi_deg"), best.x.round(2).tolist(), strict=True))
    return keys, float(np.sqrt(2 * best.cost / len(states)))
