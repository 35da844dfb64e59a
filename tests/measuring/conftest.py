import json
from contextlib import ExitStack

import pytest

from daemons import write_config
from rig import Daemon


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """`running(board)` gives a daemon that holds nothing. The tests of a file share one for each board."""
    daemons = {}
    with ExitStack() as stack:

        def running(board):
            if (key := json.dumps(board)) not in daemons:
                config = write_config(tmp_path_factory.mktemp("running") / "daemon.toml", [board])
                daemons[key] = stack.enter_context(Daemon(config))
            daemons[key].client.resume()
            return daemons[key]

        yield running
