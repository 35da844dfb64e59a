"""`changes.walk`, compiled by numba."""

import math

import numpy as np

from risctl.arrays import Array, Floats, Ints
from risctl.beamforming import formulas
from risctl.jit_cache import compiled, inlined

trial_value = inlined(formulas.trial_value)


@compiled
def walk(
    terms: Array,
    field: Array,
    states: Ints,
    allowances: Floats,
    kind: int,
    transmitters: int,
    weights: Floats,
    inverse_noise: Floats,
    limits: Floats,
    penalties: Floats,
) -> tuple[float, float]:
    lines, levels, receivers, frequencies = terms.shape
    parts, total = terms.view(np.float32), field.view(np.float32)
    powers, tried, kept = np.zeros(receivers), np.zeros(receivers), np.zeros(receivers)
    gram = np.zeros((receivers + 1, receivers), np.complex128)
    for r in range(receivers):
        for j in range(2 * frequencies):
            powers[r] += np.float64(total[r, j]) ** 2 / frequencies
    present, lost = math.nan, 0.0
    for allowed in allowances:
        changed, warm, lost = False, False, 0.0
        for n in range(lines):
            now, best, choice = states[n], -math.inf, 0
            for k in range(levels):
                if k == now and not math.isnan(present):
                    continue
                penalty, moved = 0.0, False
                for r in range(receivers):
                    # As a difference, single precision is enough beside any direct path.
                    rise = np.float32(0)
                    for j in range(2 * frequencies):
                        step = parts[n, k, r, j] - parts[n, now, r, j]
                        rise += step * (total[r, j] + total[r, j] + step)
                    moved |= rise != 0
                    tried[r] = powers[r] + rise / frequencies
                    penalty += penalties[r] * max(tried[r] - limits[r], 0.0)
                value = trial_value(kind, transmitters, weights, inverse_noise, tried, field, terms, n, now, k, gram)
                if k == now:
                    present = value - penalty
                elif moved and value - penalty > best:
                    best, choice = value - penalty, k
                    for r in range(receivers):
                        kept[r] = tried[r]
            lost += abs(best - present) if best > -math.inf else 0.0
            warm |= allowed[n] > 0
            if best - present > -allowed[n]:
                for r in range(receivers):
                    powers[r] = kept[r]
                    for j in range(2 * frequencies):
                        total[r, j] += parts[n, choice, r, j] - parts[n, now, r, j]
                states[n], present, changed = choice, best, True
        if not (changed or warm):
            break
    return present, lost / lines
