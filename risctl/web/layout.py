"""Where each board lies in the picture: to one scale and as mounted, less the empty space between boards."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from risctl.arrays import Floats
from risctl.surfaces.board import Board

MAX_ASPECT = 12
"""A single row of many elements would be too thin to click."""
TOUCHING_MM = 1e-6
UNKNOWN_PITCH_MM = 1000


def layout(boards: Sequence[Board]) -> dict[str, Any]:
    """Lengths are shares of the picture's width. A board's `tier` counts the captions that need room above it."""
    sizes = _sizes(boards)
    places = [board.mounting.position_mm for board in boards]
    centres = np.array([(place[0], -place[1]) for place in places if place])
    mounted = len(np.unique(centres, axis=0)) == len(boards)
    if not mounted:
        row, column = np.divmod(np.arange(len(boards)), math.ceil(math.sqrt(len(boards))))
        centres = np.column_stack([column, row]) * sizes.max(axis=0)
    corners = _spread(centres, sizes) - sizes / 2
    corners = np.column_stack([_packed(corners[:, axis], sizes[:, axis]) for axis in (0, 1)])
    tops, bottoms = corners[:, 1], corners[:, 1] + sizes[:, 1]
    tiers = np.zeros(len(boards), dtype=int)
    for at in np.argsort(tops):
        tiers[at] = tiers[bottoms <= tops[at] + TOUCHING_MM].max(initial=-1) + 1
    width, height = (corners + sizes).max(axis=0)
    boxes = [
        dict(zip(("left", "top", "width", "height"), box, strict=True), tier=tier)
        for box, tier in zip((np.hstack([corners, sizes]) / width).tolist(), tiers.tolist(), strict=True)
    ]
    return {"mounted": mounted or len(boards) == 1, "height": float(height / width), "boxes": boxes}


def _sizes(boards: Sequence[Board]) -> Floats:
    """Width and height. With no pitch at all they are far too large, so that `_spread` makes the boards touch."""
    usual = float(np.mean([board.pitch_mm for board in boards if board.pitch_mm] or [(UNKNOWN_PITCH_MM,)]))
    sizes = np.array([np.multiply(board.shape[::-1], board.pitch_mm or usual) for board in boards], dtype=float)
    widened: Floats = np.maximum(sizes, sizes[:, ::-1] / MAX_ASPECT)
    return widened


def _spread(centres: Floats, sizes: Floats) -> Floats:
    """Far enough apart that no board hides another."""
    first, second = np.triu_indices(len(sizes), 1)
    room = np.abs(centres[first] - centres[second]) / ((sizes[first] + sizes[second]) / 2)
    spread: Floats = centres / room.max(axis=1).min(initial=1)
    return spread


def _packed(starts: Floats, lengths: Floats) -> Floats:
    """From 0, without the stretches that no board covers."""
    order = np.argsort(starts)
    reached = np.maximum.accumulate((starts + lengths)[order])
    gaps = np.maximum(starts[order][1:] - reached[:-1], 0)
    packed: Floats = starts - starts.min()
    packed[order[1:]] -= np.cumsum(gaps)
    return packed
