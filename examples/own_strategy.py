"""A strategy to start from: change a random block of elements, and keep the change if the power rises."""

import numpy as np


class Blocks:
    def __init__(self, surface, kind="power", seed=0):
        self.surface = surface
        self.rng = np.random.default_rng(seed)
        self.states = np.zeros(surface.size, dtype=int)
        self.level_db = -np.inf

    def ask(self):
        states = self.states.copy()
        first = self.rng.integers(self.surface.size)
        block = slice(first, first + self.rng.integers(1, 9))
        states[block] = (states[block] + 1) % self.surface.levels[block]
        return states

    def tell(self, states, reading):
        if reading > self.level_db:
            self.states, self.level_db = states, reading

    def best(self):
        return self.states
