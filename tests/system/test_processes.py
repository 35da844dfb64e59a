"""Ending a command with its children as on macOS, which has no /proc to find them in."""

import socket
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from risctl.system import processes

TURNTABLE = """
import signal, socket, sys, time
line = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda number, _: line.sendall(signal.Signals(number).name.encode() + b"\\n"))
line.sendall(b"turning\\n")
time.sleep(20)
"""


@pytest.mark.parametrize(("interrupted", "signals"), [(False, ["SIGTERM"]), (True, ["SIGINT", "SIGTERM"])])
def test_without_proc_a_wrapper_s_child_is_asked_to_stop_and_then_killed(stack, monkeypatch, interrupted, signals):
    monkeypatch.setattr(processes, "HAS_PROC", False)
    monkeypatch.setattr(processes.Path, "glob", lambda *_: [])
    seen = []  # Each period of grace lasts until the child has told of its signal.
    clock = SimpleNamespace(monotonic=lambda: processes.GRACE_S * len(seen), sleep=time.sleep)
    monkeypatch.setattr(processes, "time", clock)
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    child = [sys.executable, "-Sc", TURNTABLE, str(server.getsockname()[1])]
    wrapper = stack.enter_context(processes.Process(["sh", "-c", '"$@"; true', "sh", *child]))
    line = stack.enter_context(server.accept()[0])
    line.settimeout(10)
    heard = stack.enter_context(line.makefile())
    assert heard.readline() == "turning\n"
    threading.Thread(target=wrapper.end, args=[interrupted], daemon=True).start()
    for name in heard:  # The line ends only when the child has died.
        seen.append(name.strip())
    assert seen == signals
