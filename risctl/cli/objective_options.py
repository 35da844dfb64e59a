"""The options that say what is wanted of several receivers and frequencies."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from risctl.cli.options import numbers
from risctl.errors import InputError

if TYPE_CHECKING:
    from risctl.arrays import Floats
    from risctl.beamforming.objectives import Objective, Optimum
    from risctl.surfaces.surface import Surface

SUBCARRIERS = 16
"""Of simulated CSI."""


class ObjectiveName(StrEnum):
    power = "power"
    worst = "worst"
    rate = "rate"
    capacity = "capacity"


@dataclass
class Goal:
    objective: Annotated[
        ObjectiveName | None, Option(help="Raise the summed power, the worst receiver's, the rate, or MIMO capacity.")
    ] = None
    weights: Annotated[
        str | None, Option(metavar="W,W", help="One for each receiver. With worst, a higher one gets less power.")
    ] = None
    nulls: Annotated[str | None, Option(metavar="R,R", help="The receivers to keep dark, counting from 0.")] = None
    null_db: Annotated[
        float | None, Option(min=-300, max=0, help="Their level against random patterns; -40 unless given.")
    ] = None
    noise: Annotated[float | None, Option(min=0, help="Its linear power, for rate and capacity.")] = None
    transmitters: Annotated[
        int | None, Option(min=1, max=64, help="For MIMO: each receiving antenna has so many links in a row.")
    ] = None

    def arguments(self, has_nulls: bool = False) -> dict[str, Any]:
        """For `Surface.optimise`. `has_nulls` says that other options name some."""
        if self.null_db is not None and not (self.nulls or has_nulls):
            raise InputError(
                "--null-db goes with a null: name a receiver to keep dark with --nulls, or in steer --null-deg"
            )
        if self.noise is not None and self.objective not in (ObjectiveName.rate, ObjectiveName.capacity):
            raise InputError("--noise goes with --objective rate or capacity")
        return self.given()

    def given(self) -> dict[str, Any]:
        """As keys of [objective], which may have the rest."""
        nulls = numbers("--nulls", self.nulls)
        if nulls and not all(number.is_integer() for number in nulls):
            raise InputError(f"--nulls {self.nulls}: give the receivers' numbers, counting from 0")
        given = {
            "objective": self.objective and self.objective.value,
            "weights": numbers("--weights", self.weights),
            "nulls": nulls and [int(number) for number in nulls],
            "null_db": self.null_db,
            "noise": self.noise,
            "transmitters": self.transmitters,
        }
        return {key: value for key, value in given.items() if value is not None}


def band_of(text: str | None, count: int) -> "Floats | None":
    """The frequencies that `--band LOW:HIGH` stands for."""
    from risctl.logs.channel_options import even_band

    return None if text is None else even_band(text, count)


def subcarriers_hz(surface: "Surface", count: int = SUBCARRIERS) -> "Floats":
    """For CSI in a simulated room: across a Wi-Fi channel of 20 MHz, at the surface's frequency."""
    import numpy as np

    return (surface.boards[0].device.frequency_hz or 0) + np.linspace(-10e6, 10e6, count)


def misses(found: "Optimum", objective: "Objective") -> list[str]:
    return [f"null {n} reached {found.depths_db[n]:.1f} dB, not {objective.null_db:g} dB" for n in found.missed]


def proof(
    objective: "Objective", value: float, upper_bound: float | None, exact: bool, confirmed: bool = False
) -> tuple[str, str]:
    """A row of a result, which says how sure it is that no pattern does better.

    A search proves things of a model. They hold for the link only if readings have `confirmed` that model.
    """
    from risctl.arrays import decibels

    name = "least power" if objective.minimises else objective.name
    if exact:
        verdict = "proven best" if confirmed else "best for the model, which is not confirmed"
    elif upper_bound is None or value <= 0:
        verdict = "not proven best"
    elif objective.formula.is_rate:
        verdict = f"not proven best; no pattern exceeds {upper_bound:.4g}"
    else:
        verdict = f"not proven best; no pattern is more than {decibels(upper_bound / value):.2f} dB better"
    return f"objective: {name}", f"{value:.4g} bit/s/Hz, " * objective.formula.is_rate + verdict
