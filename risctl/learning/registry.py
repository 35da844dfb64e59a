"""Finding a strategy's class by the name that a user gives it."""

import sys
import zlib
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from risctl.errors import InputError
from risctl.learning.strategy import Strategy

Factory = Callable[..., Strategy]

BUILT_IN = {
    "learner": "learner:Learner",
    "toggle": "baselines:Toggle",
    "beams": "baselines:Beams",
    "conditional-mean": "baselines:ConditionalMean",
    "random": "baselines:BestRandom",
}
ENTRY_POINTS = "risctl.strategies"
METHODS = ("ask", "tell", "best")


def find_strategy(name: str, folder: Path = Path()) -> Factory:
    """A built-in name, an entry point, or FILE.py:Class, which is run. A relative file is looked for in `folder`."""
    if name in BUILT_IN:
        module, _, member = BUILT_IN[name].partition(":")
        built_in: Factory = getattr(import_module(f"risctl.learning.{module}"), member)
        return built_in
    file, _, member = name.rpartition(":")
    installed = entry_points(group=ENTRY_POINTS)
    if not file.endswith(".py") and name not in installed.names:
        names = ", ".join([*BUILT_IN, *sorted(installed.names)])
        raise InputError(f"no strategy is named {name!r:.80}; give FILE.py:Class, or one of {names}")
    try:
        found: Factory = _from_file(folder / file, member) if file.endswith(".py") else installed[name].load()
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"strategy {name} cannot be loaded: {type(error).__name__}: {error}") from error
    if missing := [method for method in METHODS if not callable(getattr(found, method, None))]:
        raise InputError(f"strategy {name} has no method {missing[0]}; it needs ask, tell and best")
    return found


def _from_file(path: Path, member: str) -> Any:
    if not path.is_file():
        raise InputError(f"strategy file {path} does not exist")
    # The name is ours, so that a file called random.py hides no other module.
    spec = spec_from_file_location(f"risctl_strategy_{zlib.crc32(bytes(path.resolve()))}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    if not hasattr(module, member):
        classes = [name for name, value in vars(module).items() if isinstance(value, type) and hasattr(value, "ask")]
        raise InputError(f"{path} has no class {member!r:.60}; those with an ask are: {', '.join(classes) or 'none'}")
    return getattr(module, member)
