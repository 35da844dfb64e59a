"""Starting real daemons on ports of their own. The tests use this too."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w
import zmq

from risctl.cli.child_daemon import ChildDaemon

ANY_PORT = "tcp://127.0.0.1:*"
OPEN_SOURCE_RIS = {"name": "wall", "driver": "opensourceris", "profile": "opensourceris", "frequency_hz": 5.53e9}


def write_config(path: Path, boards: list[dict[str, Any]], **sections: dict[str, Any]) -> Path:
    control = {"bind": ANY_PORT} | sections.get("control", {})
    inlet = {} if "readings" in sections else {"estimates": {"bind": ANY_PORT}}
    path.write_text(tomli_w.dumps({**inlet, **sections, "control": control, "boards": boards}))
    return path


def raw_publisher(endpoint: str = ANY_PORT, kind: int = zmq.XPUB) -> tuple[zmq.Socket, str]:
    """A bound socket that drops nothing. An XPUB's first `recv` waits for its subscriber."""
    socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.sndhwm, socket.rcvtimeo = 0, 0, 20_000
    socket.bind(endpoint)
    return socket, socket.last_endpoint.decode()


def resident_mb(daemon: ChildDaemon) -> float:
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())[1]) * 1024 / 1e6


def eventually(condition: Callable[[], Any], timeout_s: float = 15) -> Any:
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"not true within {timeout_s} s"
        time.sleep(0.01)
    return result
