"""A reading for each of a list of patterns, saved as it comes and resumed from its file."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from risctl.arrays import Array, Ints
from risctl.logs.sounding_file import SoundingFile
from risctl.measuring.bench import Bench


def read_series(
    bench: Bench,
    patterns: Ints | Sequence[Ints],
    file: SoundingFile | None,
    progress: Callable[[int, int], None] | None,
    check_shape: Callable[[Array], object],
    positions: Sequence[str] = (),
    move: Callable[[str], object] | None = None,
) -> Array:
    """(patterns, receivers, frequencies): what `file` holds already, and then readings of the rest.

    With `move`, each pattern has one of `positions`. Nobody knows where an earlier run left off, so it moves first.
    """
    taken = file.readings if file else []
    if taken:
        check_shape(taken[0])
        bench.spec = bench.spec.with_shape(taken[0].shape)
    for position, rows in groupby(range(len(taken), len(patterns)), lambda row: positions[row] if move else ""):
        if move:
            move(position)
        for _, unix_time, reading in bench.read_each(patterns[row] for row in rows):
            if not taken:
                check_shape(reading)
            if file:
                file.add(reading, unix_time)
            else:
                taken.append(reading)
            if progress:
                progress(len(taken), len(patterns))
    return np.array(taken)
