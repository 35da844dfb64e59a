"""A daemon as a child process that cannot outlive its parent. The demo runs one."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from risctl.errors import RisctlError
from risctl.system import input_for_a_thread
from risctl.system.processes import OWN_GROUP

START_S = 120


class ChildDaemon:
    """Its state and log lie beside its config. `ready` is its "ready" log line, with the endpoints it bound."""

    def __init__(self, config: Path, environment: Mapping[str, str] | None = None) -> None:
        self.config = config
        self.log_path = config.with_suffix(".log")
        self.ready: dict[str, Any] = {}
        foreign = ("RISCTL_", "NOTIFY_SOCKET", "WATCHDOG_")
        inherited = {k: v for k, v in os.environ.items() if k == "RISCTL_KERNEL" or not k.startswith(foreign)}
        own = {"STATE_DIRECTORY": str(config.parent), "RISCTL_SERVICE__LOG_FORMAT": "json"}
        with open(self.log_path, "wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, "run", str(config)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=inherited | own | dict(environment or {}),
                **OWN_GROUP,
            )

    def __enter__(self) -> Self:
        try:
            deadline = time.monotonic() + START_S
            while not (found := [line for line in self.log() if line["event"] == "ready"]):
                if self.process.poll() is not None or time.monotonic() > deadline:
                    raise RisctlError(
                        f"the daemon did not start: {self.log_path.read_text('utf-8', 'replace')[-2000:]}"
                    )
                time.sleep(0.01)
        except BaseException:
            self.stop()
            raise
        self.ready = found[0]
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def log(self) -> list[dict[str, Any]]:
        lines = self.log_path.read_text("utf-8", "replace").split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def stop(self) -> None:
        assert self.process.stdin
        self.process.stdin.close()  # Windows has no SIGTERM to send.
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(3)
        self.process.kill()
        self.process.wait()


def _stop_with_parent(pipe: int) -> None:
    os.read(pipe, 1)  # Returns when the parent's end of the pipe closes, however it died.
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    from risctl.cli import main

    threading.Thread(target=_stop_with_parent, args=[input_for_a_thread()], daemon=True).start()
    main()
