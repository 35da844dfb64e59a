"""Algorithm 1 without a full sort, and EAPQ, compiled by numba. docs/reference/method.md explains the bound.

Angles are integers, 2**32 to the turn, so a crossing's angle is one exact addition and its bin is one shift.
"""

import math
import threading
from typing import Any

import numpy as np

from risctl.arrays import Array, Complexes, Floats, Ints
from risctl.beamforming.hull import Hulls
from risctl.jit_cache import compiled

TURN = 1 << 32
MAX_BIN_BITS = 11
INSERTION_SORT_LIMIT = 48


@compiled
def _element_angles(parts: Floats, keys: Array) -> None:
    """The angle of each re/im pair, good to about 2e-9 rad, in a loop that vectorises where atan2 would not."""
    for n in range(parts.size // 2):
        x, y = parts[2 * n], parts[2 * n + 1]
        ax, ay = abs(x), abs(y)
        low, high = (ax, ay) if ax < ay else (ay, ax)
        upper = low > 0.41421356237309503 * high
        t = (low - high if upper else low) / (low + high if upper else high)
        t = t if abs(t) < 1 else 0.0
        q = t * t
        q2 = q * q
        series = (1 - q * (1 / 3)) + q2 * (
            (1 / 5 - q * (1 / 7))
            + q2 * ((1 / 9 - q * (1 / 11)) + q2 * ((1 / 13 - q * (1 / 15)) + q2 * (1 / 17 - q * (1 / 19))))
        )
        angle = t * series + (math.pi / 4 if upper else 0.0)
        angle = math.pi / 2 - angle if ax < ay else angle
        angle = math.pi - angle if x < 0 else angle
        angle = -angle if y < 0 else angle
        keys[n] = np.int32(angle * (0.9999999995 * TURN / (2 * math.pi)))


@compiled
def _fill_bins(h: Complexes, keys: Array, edges: Complexes, offsets: Array, shift: Any, bins: Complexes) -> None:
    """Add each crossing's step to its bin. The second half of `bins` takes the crossings past one turn."""
    bins[:] = 0
    if len(edges) == 1:
        for j in range(edges.shape[1]):
            edge, offset = edges[0, j], offsets[0, j]
            for n in range(h.size):
                bins[(keys[n] + offset) >> shift] += h[n] * edge
    else:
        for n in range(h.size):
            for j in range(edges.shape[1]):
                bins[(keys[n] + offsets[n, j]) >> shift] += h[n] * edges[n, j]


@compiled
def _norm(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@compiled
def _sort(items: Array, spare: Array) -> None:
    """Sort by the upper 32 bits, in linear time."""
    if items.size <= INSERTION_SORT_LIMIT:
        for i in range(1, items.size):
            item, j = items[i], i
            while j > 0 and items[j - 1] > item:
                items[j] = items[j - 1]
                j -= 1
            items[j] = item
        return
    source, target, places = items, spare[: items.size], spare[-256:]
    for digit in range(4):
        shift, mask = np.uint64(32 + 8 * digit), np.uint64(255)
        places[:] = 0
        for item in source:
            places[(item >> shift) & mask] += np.uint64(1)
        place = np.uint64(0)
        for value in range(256):
            places[value], place = place, place + places[value]
        for item in source:
            bucket = (item >> shift) & mask
            target[places[bucket]] = item
            places[bucket] += np.uint64(1)
        source, target = target, source


@compiled
def _gather(keys: Array, offsets: Array, shift: Any, live: Array, items: Array) -> int:
    """List the crossings in live bins as angle << 32 | element << 8 | edge. Returns their number."""
    count = 0
    shared = len(offsets) == 1
    for j in range(offsets.shape[1]):
        offset = offsets[0, j]
        for n in range(keys.size):
            key = np.uint64(np.uint32(keys[n] + (offset if shared else offsets[n, j])))
            if live[key >> shift]:
                items[np.uint64(count)] = key << np.uint64(32) | np.uint64(n << 8 | j)
                count += 1
    return count


@compiled
def _best_total(
    h0: complex, h: Complexes, first: Complexes, edges: Complexes, offsets: Array, words: Array, sums: Complexes
) -> complex:
    size, crossings, shared = h.size, h.size * edges.shape[1], len(edges) == 1
    bits = 4
    while bits < MAX_BIN_BITS and 1 << (2 * bits) < 4 * crossings:
        bits += 1
    count, shift = 1 << bits, np.uint64(32 - bits)
    bins, totals, live = sums[: 2 * count], sums[2 * count : 3 * count + 1], sums[4 * count :].view(np.uint8)
    keys = words[:size].view(np.uint32)[:size]
    items, spare = words[size : size + crossings], words[size + crossings :]

    _element_angles(h.view(np.float64), keys.view(np.int32))
    _fill_bins(h, keys, edges, offsets, shift, bins)

    total = 0j
    if shared:
        for n in range(size):
            total += h[n]
        total *= first[0]
    else:
        for n in range(size):
            total += h[n] * first[n]
    total += h0
    for b in range(count):
        total -= bins[count + b]
        bins[b] += bins[count + b]
    best, best_norm = total, _norm(total)
    for b in range(count):
        totals[b] = total
        total += bins[b]
        if _norm(total) > best_norm:
            best, best_norm = total, _norm(total)
    totals[count] = total

    # The totals inside a bin lie in a triangle over the chord between its edges, at most `rise` chords high.
    reach, rise = math.sqrt(best_norm), 0.501 * math.tan(math.pi / count)
    for b in range(count):
        top = math.sqrt(max(_norm(totals[b]), _norm(totals[b + 1]))) + rise * math.sqrt(_norm(bins[b]))
        live[b] = top > reach

    items = items[: _gather(keys, offsets, shift, live, items)]
    _sort(items, spare)
    for item in items:
        b, n, j = item >> (shift + np.uint64(32)), (item >> np.uint64(8)) & np.uint64(0xFFFFFF), item & np.uint64(255)
        totals[b] += h[n] * (edges[0, j] if shared else edges[n, j])
        if _norm(totals[b]) > best_norm:
            best, best_norm = totals[b], _norm(totals[b])
    return best


@compiled
def _project(h0: complex, direction: complex, h: Complexes, table: Complexes, scores: Floats, states: Ints) -> float:
    """Choose each element's state by its projection on `direction`, and return the power."""
    turn = direction.conjugate() / abs(direction) if direction != 0 else 1 + 0j
    total = 0j
    if len(table) == 1:
        # State by state, so that the inner loop vectorises; in blocks, so that it stays in cache.
        for start in range(0, h.size, 1024):
            parts, chosen = h[start : start + 1024].view(np.float64), states[start : start + 1024]
            scores[: chosen.size] = -np.inf
            chosen[:] = 0
            for k in range(table.shape[1]):
                w = table[0, k] * turn
                for n in range(chosen.size):
                    score, before, state = parts[2 * n] * w.real - parts[2 * n + 1] * w.imag, scores[n], chosen[n]
                    chosen[n] = k if score > before else state
                    scores[n] = score if score > before else before
        for n in range(h.size):
            total += h[n] * table[0, np.uint64(states[n])]
    else:
        for n in range(h.size):
            turned, before, state = h[n] * turn, -np.inf, 0
            for k in range(table.shape[1]):
                score = (turned * table[n, k]).real
                state = k if score > before else state
                before = score if score > before else before
            states[n] = state
            total += h[n] * table[n, state]
    return _norm(h0 + total)


@compiled
def _solve(
    h0: complex,
    h: Complexes,
    exact: bool,
    table: Complexes,
    first: Complexes,
    edges: Complexes,
    offsets: Array,
    words: Array,
    sums: Complexes,
    states: Ints,
) -> float:
    direction = _best_total(h0, h, first, edges, offsets, words, sums) if exact else h0
    return _project(h0, direction, h, table, sums.view(np.float64), states)


class _Buffers(threading.local):
    """Scratch space, kept between calls. Each thread has its own because the kernel runs without the GIL."""

    def __init__(self) -> None:
        self.words = np.empty(0, dtype=np.uint64)
        self.sums = np.empty(5 << MAX_BIN_BITS, dtype=np.complex128)


_buffers = _Buffers()


class Compiled:
    """The kernel, bound to one table of coefficients."""

    def __init__(self, table: Complexes, first: Complexes, hulls: Hulls) -> None:
        offsets = np.minimum(np.rint(hulls.angles * (TURN / (2 * np.pi))), TURN).astype(np.uint64)
        self._tables = (table, np.ascontiguousarray(first), hulls.edges, offsets)
        self._words_per_element = 1 + 2 * hulls.edges.shape[1]

    def solve(self, h0: complex, h: Complexes, exact: bool) -> tuple[Ints, float]:
        """States and power. The power is NaN where the kernel cannot answer."""
        states = np.empty(h.size, dtype=np.intp)
        if h.size >= 1 << 24:  # A crossing's record has 24 bits for its element.
            return states, math.nan
        if not h.flags.carray:  # The kernel needs it contiguous, and numba would compile again for a read-only array.
            h = h.copy()
        words, needed = _buffers.words, h.size * self._words_per_element + 256
        if exact and words.size < needed:
            words = _buffers.words = np.empty(needed, dtype=np.uint64)
        return states, _solve(h0, h, exact, *self._tables, words, _buffers.sums, states)
