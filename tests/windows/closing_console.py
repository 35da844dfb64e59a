"""Runs risctl, and closes its console once a file named `close` appears, in the way that Windows does."""

import ctypes
import os
import threading
import time

from risctl.cli import main

CTRL_CLOSE_EVENT = 2
ALLOWED_S = 5


def close():
    while not os.path.exists("close"):
        time.sleep(0.02)
    handlers = threading.Thread(target=ctypes.windll.kernelbase.CtrlRoutine, args=[CTRL_CLOSE_EVENT], daemon=True)
    handlers.start()
    handlers.join(ALLOWED_S)
    os._exit(99)


threading.Thread(target=close, daemon=True).start()
main()
