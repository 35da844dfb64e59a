"""Turns the table of `risctl emulate --turntable angle.txt`. Yours would drive a motor, and exit once it stops."""

import sys
from pathlib import Path

Path("angle.txt").write_text(sys.argv[1])
