"""What the page must know of a surface, until the next reload."""

from contextlib import suppress
from typing import Any

from risctl.beamforming.theory import useful_states
from risctl.errors import InputError
from risctl.estimation.geometry import Aperture
from risctl.surfaces.patterns import NAMED, named
from risctl.surfaces.surface import Surface


def scenery(surface: Surface) -> dict[str, Any]:
    boards = [
        {
            "name": board.name,
            "rows": board.shape[0],
            "columns": board.shape[1],
            "pitch_mm": board.pitch_mm,
            "place": place,
            "groups": board.groups.tolist(),
            "stuck": sorted(board.stuck.items()),
            "profile": board.device.profile.name,
            "frequency_hz": board.device.frequency_hz,
            "labels": board.device.profile.labels,
            "coefficients": [[w.real, w.imag] for w in board.device.coefficients.tolist()],
            "hull": useful_states(board.device.coefficients).tolist(),
        }
        for board, place in zip(surface.boards, _places(surface), strict=True)
    ]
    names = []
    for name in NAMED:
        with suppress(InputError):  # A grouped board cannot show them all.
            named(name, surface)
            names.append(name)
    try:
        Aperture(surface)
    except InputError as error:
        return {"boards": boards, "named": names, "no_beam": str(error).partition(", or pass --")[0]}
    return {"boards": boards, "named": names, "no_beam": None}


def _places(surface: Surface) -> list[tuple[int, int]]:
    """Each board's row and column among the boards. Without positions, they follow one another as their elements do."""
    centres = [board.mounting.position_mm[:2] for board in surface.boards if board.mounting.position_mm]
    if len(set(centres)) < len(surface.boards):
        return [(row, 0) for row in range(len(surface.boards))]
    across, down = sorted({x for x, _ in centres}), sorted({-y for _, y in centres})
    return [(down.index(-y), across.index(x)) for x, y in centres]
