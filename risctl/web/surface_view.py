"""What the page must know of a surface, until the next reload."""

from contextlib import suppress
from typing import Any

from risctl.beamforming.theory import useful_states
from risctl.errors import InputError
from risctl.estimation.geometry import Aperture
from risctl.surfaces.patterns import NAMED, named
from risctl.surfaces.surface import Surface
from risctl.web.layout import layout


def surface_view(surface: Surface) -> dict[str, Any]:
    boards = [
        {
            "name": board.name,
            "rows": board.shape[0],
            "columns": board.shape[1],
            "groups": board.groups.tolist(),
            "stuck": [*board.stuck.items(), *((element, None) for element in board.dead)],
            "profile": board.device.profile.name,
            "frequency_hz": board.device.frequency_hz,
            "labels": board.device.profile.labels,
            "coefficients": [[w.real, w.imag] for w in board.device.coefficients.tolist()],
            "hull": useful_states(board.device.coefficients).tolist(),
        }
        for board in surface.boards
    ]
    names = []
    for name in NAMED:
        with suppress(InputError):  # A grouped board cannot show them all.
            named(name, surface)
            names.append(name)
    return {"boards": boards, "layout": layout(surface.boards), "named": names, "no_beam": _why_no_beam(surface)}


def _why_no_beam(surface: Surface) -> str | None:
    try:
        Aperture(surface)
    except InputError as error:
        return str(error).partition(", or pass --")[0]
    return None
