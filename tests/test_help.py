"""`help()` is enough: everything public has a docstring, and its example runs."""

import doctest
import inspect
import pydoc
import re
import time
from typing import get_origin

import numpy as np
import pytest

import risctl
import risctl.driver
from daemons import ANY_PORT
from released.contract import MEASURING, RESULTS, public
from rig import SIM
from risctl.cli import GROUPS
from risctl.emulation.instrument import Instrument

DOCUMENTED = {
    name: thing
    for name, thing in public().items()
    if isinstance(thing, property) or (callable(thing) and getattr(thing, "__module__", "").startswith("risctl"))
}


def test_everything_public_has_a_docstring_with_an_example():
    # The methods of the classes for drivers share their class's example.
    own_example = [name for name in DOCUMENTED if not (name.startswith("risctl.driver.") and name.count(".") == 3)]
    assert [name for name, thing in DOCUMENTED.items() if not thing.__doc__] == []
    assert [name for name in own_example if ">>>" not in DOCUMENTED[name].__doc__] == []


def test_help_shows_array_types_by_their_short_names():
    """A module without `from __future__ import annotations` spells ArrayLike out over many lines."""
    things = {name: thing for name, thing in public(RESULTS + MEASURING).items() if not get_origin(thing)}
    pages = {name: pydoc.render_doc(thing, renderer=pydoc.plaintext) for name, thing in things.items()}
    assert "ArrayLike" in pages["risctl.Solver.solve"]
    assert [name for name, page in pages.items() if re.search(r"_SupportsArray|_NestedSequence|dtype\[", page)] == []


@pytest.mark.unix  # One example dials an ipc socket.
def test_the_examples_run(start, stack):
    daemon = start(SIM | {"profile": "ideal-1bit"}, control={"events": ANY_PORT}, solver={"algorithm": "optimal"})
    names = {"risctl": risctl, "np": np, "time": time, "client": daemon.client, **vars(risctl.driver)}
    names |= {"endpoint": daemon.ready["control"], "estimates_endpoint": daemon.ready["estimates"]}
    vna = Instrument("keysight-pna", lambda frequencies: frequencies / 1e10j, np.linspace(5.4e9, 5.7e9, 13))
    names["vna_address"] = stack.enter_context(vna).address
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name, thing in DOCUMENTED.items():
        daemon.client.resume()
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(thing), dict(names), name, None, None))
    assert runner.tries > 50 and not runner.failures


def test_the_overview_lists_every_command_once_by_task_and_cuts_nothing_short(cli):
    overview = cli("--help").out.partition("Set up:")[2]
    listed = re.findall(r"(?m)^  (\w+)  ", overview)
    assert sorted(listed) == sorted(name for names in GROUPS.values() for name in names)
    assert "..." not in overview + cli("profile --help").out.partition("Commands:")[2]
