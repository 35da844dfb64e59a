"""Control a reconfigurable intelligent surface.

The names below and those in `risctl.driver` are the public API. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from risctl.beamforming.objectives import Optimum
    from risctl.beamforming.solver import Solution, Solver
    from risctl.client import Client
    from risctl.errors import CommandError, InputError, NoAnswer, RisctlError
    from risctl.estimation.fitting import Fit
    from risctl.instruments.command import CommandMeter
    from risctl.instruments.visa import VisaMeter
    from risctl.learning.fitting import fit
    from risctl.learning.learner import Learner
    from risctl.measuring.meter_group import MeterGroup
    from risctl.publisher import Publisher
    from risctl.steering import steer
    from risctl.surfaces.surface import Surface

__version__ = "0.1.0"
__all__ = [
    "Client",
    "CommandError",
    "CommandMeter",
    "Fit",
    "InputError",
    "Learner",
    "MeterGroup",
    "NoAnswer",
    "Optimum",
    "Publisher",
    "RisctlError",
    "Solution",
    "Solver",
    "Surface",
    "VisaMeter",
    "fit",
    "steer",
]

# Loaded on first use, so that `risctl status` does not wait for numpy and pydantic.
_HOMES = {
    "Client": "client",
    "CommandError": "errors",
    "CommandMeter": "instruments.command",
    "Fit": "estimation.fitting",
    "InputError": "errors",
    "Learner": "learning.learner",
    "MeterGroup": "measuring.meter_group",
    "NoAnswer": "errors",
    "Optimum": "beamforming.objectives",
    "Publisher": "publisher",
    "RisctlError": "errors",
    "Solution": "beamforming.solver",
    "Solver": "beamforming.solver",
    "Surface": "surfaces.surface",
    "VisaMeter": "instruments.visa",
    "fit": "learning.fitting",
    "steer": "steering",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'risctl' has no attribute {name!r}")
    return getattr(import_module(f"risctl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
