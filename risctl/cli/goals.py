"""The options that say what is wanted of several receivers and frequencies."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

from typer import Option

from risctl.cli.options import numbers
from risctl.errors import InputError


class ObjectiveName(StrEnum):
    power = "power"
    worst = "worst"
    rate = "rate"


@dataclass
class Goal:
    objective: Annotated[
        ObjectiveName | None, Option(help="Raise the receivers' summed power, the worst one's, or their rate.")
    ] = None
    weights: Annotated[str | None, Option(metavar="W,W", help="One for each receiver.")] = None
    nulls: Annotated[str | None, Option(metavar="R,R", help="The receivers to keep dark, counting from 0.")] = None
    null_db: Annotated[
        float | None, Option(min=-300, max=0, help="Their level against random patterns; -40 unless given.")
    ] = None
    noise: Annotated[float | None, Option(min=0, help="Its linear power, for --objective rate.")] = None

    def arguments(self) -> dict[str, Any]:
        """Those that were given, for `Surface.optimise`."""
        nulls = numbers("--nulls", self.nulls)
        if nulls and not all(number.is_integer() for number in nulls):
            raise InputError(f"--nulls {self.nulls}: give the receivers' numbers, counting from 0")
        given = {
            "objective": self.objective and self.objective.value,
            "weights": numbers("--weights", self.weights),
            "nulls": nulls and [int(number) for number in nulls],
            "null_db": self.null_db,
            "noise": self.noise,
        }
        return {key: value for key, value in given.items() if value is not None}
