"""Finding a strategy's class by the name that a user gives it."""

import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module, invalidate_caches
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from risctl.errors import InputError
from risctl.learning.guard import Fault, Guard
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
IMPORT_LIMIT_S = 30.0
"""Enough for a large library on a small computer, and well within systemd's 90 s for a start."""

_folders: list[str] = []
_neighbours: list[str] = []
"""What strategy files have added to `sys.path`, and what the last one added to `sys.modules` from its folder."""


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
    path = (folder / os.path.expanduser(file)).absolute()
    if file.endswith(".py") and not os.path.isfile(path):
        raise InputError(f"strategy file {path} does not exist, or this user may not read it")
    load = partial(_from_file, path, member) if file.endswith(".py") else installed[name].load
    try:
        found: Factory = Guard().call(load, IMPORT_LIMIT_S, "move slow work into the class")
    except Fault as fault:
        raise InputError(f"strategy {name} cannot be loaded: it {fault}") from fault
    if missing := [method for method in METHODS if not callable(getattr(found, method, None))]:
        raise InputError(f"strategy {name} has no method {missing[0]}; it needs ask, tell and best")
    return found


def _from_file(path: Path, member: str) -> Any:
    # The name is ours, so that a file called random.py hides no other module.
    module = ModuleType(f"risctl_strategy_{zlib.crc32(bytes(path))}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    with _importing_from(path.parent):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))  # Cached bytecode could miss a quick edit.
    if not hasattr(module, member):
        classes = [name for name, value in vars(module).items() if isinstance(value, type) and hasattr(value, "ask")]
        raise Fault(f"has no class {member!r:.60}; those with an ask are: {', '.join(classes) or 'none'}")
    return getattr(module, member)


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Let a file import the modules beside it, afresh: they may have been edited, or be another file's namesakes."""
    while _neighbours:
        sys.modules.pop(_neighbours.pop(), None)
    # After the installed packages, which it must not hide, and before the folders of earlier files.
    installed = [entry for entry in sys.path if entry not in _folders]
    _folders[:] = [entry for entry in dict.fromkeys([str(folder), *_folders]) if entry not in installed]
    sys.path[:] = installed + _folders
    invalidate_caches()
    before = set(sys.modules)
    try:
        yield
    finally:
        for name in set(sys.modules) - before:
            top = name.partition(".")[0]
            file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
            if top not in before and (file == folder / f"{top}.py" or file.is_relative_to(folder / top)):
                _neighbours.append(name)
