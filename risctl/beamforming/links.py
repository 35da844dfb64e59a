"""What each state of each control line adds to the field at every receiver and frequency."""

import math
from functools import cached_property

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints
from risctl.beamforming.objectives import MAX_FREQUENCIES, MAX_RECEIVERS
from risctl.errors import InputError

MAX_TERMS = 1 << 25
"""Receivers x frequencies x elements x states, of 8 bytes each."""


def check_size(shape: tuple[int, ...], states: int) -> None:
    """`shape` is receivers, frequencies and elements."""
    if shape[0] > MAX_RECEIVERS or shape[1] > MAX_FREQUENCIES:
        raise InputError(
            f"receivers x frequencies is {shape[0]} x {shape[1]}; "
            f"the limits are {MAX_RECEIVERS} receivers and {MAX_FREQUENCIES} frequencies"
        )
    if (terms := math.prod(shape) * states) > MAX_TERMS:
        raise InputError(
            f"receivers x frequencies x elements x states is {terms}, over the limit of {MAX_TERMS}; thin the band"
        )


class Links:
    """`h0` is (R, F), `h` is (R, F, N), and `table` is (F or 1, N or 1, K). `groups` gives each element's line.

    The search works on `terms`, in single precision, where each receiver has a scale of its own: `units`.
    """

    def __init__(
        self, h0: Complexes, h: Complexes, table: Complexes, groups: Ints | None = None, levels: Ints | None = None
    ) -> None:
        self.h0 = h0
        self.h = h
        self.table = table
        self.groups = groups
        check_size(h.shape, table.shape[-1])
        parts = np.ascontiguousarray(h).reshape(len(h), -1).view(np.float64)
        largest = np.maximum(parts.max(axis=1), -parts.min(axis=1))
        if not (largest < 1e100).all() or not (np.abs(h0) < 1e100).all():
            raise InputError("h0 or h has a value that is NaN, infinite or above 1e100")
        peak = np.abs(table).max() or 1.0
        self.units = np.maximum(np.maximum(largest * peak, 1e-12 * np.abs(h0).max(axis=1)), 1e-140)
        scaled = np.multiply(parts, peak / self.units[:, None], out=np.empty(parts.shape, np.float32))
        self._channel = np.ascontiguousarray(scaled.view(np.complex64).reshape(h.shape).transpose(2, 0, 1))
        del scaled  # So that the terms can have its memory: fresh pages cost more than the arithmetic.
        self._reflections = (table / peak).transpose(1, 2, 0).astype(np.complex64, order="C")
        self.terms: Array = self._by_line(self._channel[:, None] * self._reflections[:, :, None])
        """(lines, K, R, F)"""
        self.direct: Array = (h0 / self.units[:, None]).astype(np.complex64)
        self.lines = np.arange(len(self.terms))
        self.levels = np.full(len(self.terms), table.shape[-1]) if levels is None else levels
        self.shares = ((np.arange(table.shape[-1]) < self.levels[:, None]) / self.levels[:, None]).astype(np.float32)
        """(lines, K): how often a random pattern has each state."""

    def field(self, states: Ints) -> Array:
        """(R, F), in `units`."""
        chosen = np.zeros_like(self.shares)
        chosen[self.lines, states] = 1
        return self._mixed(chosen)

    def combined(self, factors: Array) -> Array:
        """(lines, R x F): each line's terms, summed over its states with `factors` (lines or 1, K)."""
        factors = factors if self.groups is None or len(factors) == 1 else factors[self.groups]
        return self._by_line(self._channel * (factors[:, None] @ self._reflections)).reshape(len(self.lines), -1)

    def fields(self, states: Ints) -> Complexes:
        """(R, F), in the channel's own unit and in double precision."""
        return fields_of(self.h0, self.h, self.table, states if self.groups is None else states[self.groups])

    def table_of(self, receiver: int, frequency: int) -> Complexes:
        """(lines, K): one link, as coefficients for a channel of ones."""
        return self._by_line(self.h[receiver, frequency, :, None] * self.table[frequency % len(self.table)])

    @cached_property
    def mean_field(self) -> Array:
        """(R, F) under random patterns, in `units`."""
        return self._mixed(self.shares)

    @cached_property
    def variances(self) -> Floats:
        """(R,): of the field under random patterns, in `units`, as a mean over frequencies."""
        lines, states, receivers, frequencies = self.terms.shape
        parts = self.terms.view(np.float32)
        means = (self.shares[:, None] @ parts.reshape(lines, states, -1)).reshape(lines, receivers, -1)
        squares = self.shares.ravel() @ np.vecdot(parts, parts).reshape(-1, receivers).astype(np.float64)
        variances: Floats = np.maximum(squares - np.vecdot(means, means).sum(axis=0, dtype=np.float64), 0) / frequencies
        return variances

    @cached_property
    def random_powers(self) -> Floats:
        """(R,), in the channel's own unit."""
        powers: Floats = ((np.abs(self.mean_field) ** 2).mean(axis=1) + self.variances) * self.units**2
        return powers

    def _mixed(self, shares: Array) -> Array:
        flat = self.terms.reshape(shares.size, -1).view(np.float32)
        field: Array = self.direct + (shares.ravel() @ flat).view(np.complex64).reshape(self.direct.shape)
        return field

    def _by_line(self, values: Array) -> Array:
        if self.groups is None:
            return values
        order = np.argsort(self.groups, kind="stable")
        return np.add.reduceat(values[order], np.searchsorted(self.groups[order], np.arange(self.groups.max() + 1)))


def fields_of(h0: Complexes, h: Complexes, table: Complexes, states: Ints) -> Complexes:
    """(R, F) for the states of elements, with shapes as for `Links`."""
    if table.shape[1] == 1:  # Summing the elements of each state first is several times faster.
        reflected = (h @ np.eye(table.shape[2], dtype=np.complex128)[states] * table[:, 0]).sum(axis=2)
    else:
        reflected = (h * table[:, np.arange(states.size), states]).sum(axis=2)
    fields: Complexes = h0 + reflected
    return fields
