"""Long simulated annealing, written apart from the product, as a yardstick where exhaustive search is out of reach."""

import numba
import numpy as np


@numba.njit(cache=True, fastmath=True)
def _run(direct, terms, worst, sweeps, seed):
    """`direct` is (R, F), and `terms` (N, K, R, F). It raises the sum or the least of the powers."""
    np.random.seed(seed)
    size, levels, receivers, frequencies = terms.shape
    states = np.random.randint(0, levels, size)
    field = direct.copy()
    for n in range(size):
        field += terms[n, states[n]]
    score, best = -np.inf, -np.inf
    for sweep in range(sweeps):
        heat = 3 / size * 0.003 ** (sweep / sweeps)
        for n in range(size):
            now = states[n]
            other = (now + np.random.randint(1, levels)) % levels
            value = np.inf if worst else 0.0
            for r in range(receivers):
                power = 0.0
                for f in range(frequencies):
                    z = field[r, f] + terms[n, other, r, f] - terms[n, now, r, f]
                    power += (z.real**2 + z.imag**2) / frequencies
                value = min(value, power) if worst else value + power
            if np.log(value) - score > heat * np.log(np.random.random()):
                for r in range(receivers):
                    for f in range(frequencies):
                        field[r, f] += terms[n, other, r, f] - terms[n, now, r, f]
                states[n], score = other, np.log(value)
                best = max(best, score)
    return np.exp(best)


def annealed(h0, h, table, worst=False, sweeps=2000, runs=4):
    """The best value of several runs. `table` is (F, N, K), or broadcasts to it."""
    terms = np.ascontiguousarray((h[..., None] * table).transpose(2, 3, 0, 1))
    return max(_run(h0, terms, worst, sweeps, seed) for seed in range(runs))
