"""Pattern files, and the commands that talk to a daemon."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from daemons import OPEN_SOURCE_RIS
from rig import SIM, channel
from risctl import InputError, Surface
from risctl.surfaces.pattern_files import read_patterns

SURFACE = Surface.from_profile("ideal-1bit")
BOOK = np.random.default_rng(0).integers(0, 2, (3, 16, 16))
HEX = [np.packbits(grid).tobytes().hex().upper() for grid in BOOK]
CELLS = np.empty(3, dtype=object)
CELLS[:] = list(BOOK * 1.0)
FILES = {
    "lines.txt": lambda p: p.write_text("".join(f"!0x{digits} [{n}]\r\n" for n, digits in enumerate(HEX))),
    "book.csv": lambda p: p.write_text("".join(f"{n};{digits};[[0, 10, 90]]\n" for n, digits in enumerate(HEX))),
    "RIS_patterns.json": lambda p: p.write_text(
        json.dumps(
            {"PATTERNS": [{"ID": str(n + 1), "DESC": "", "HEX": f"0x{digits}"} for n, digits in enumerate(HEX)]}
        ),
        encoding="utf-16",
    ),
    "grids.csv": lambda p: np.savetxt(p, BOOK.reshape(-1, 16), "%d", ","),
    "export.csv": lambda p: p.write_text(
        f"source,wire_ms,{','.join(f'state{n}' for n in range(256))}\n"
        + "".join(f"push,,{','.join(map(str, grid.ravel()))}\n" for grid in BOOK)
    ),
    "stack.npy": lambda p: np.save(p, BOOK),
    "last.mat": lambda p: savemat(p, {"P": np.moveaxis(BOOK, 0, -1)}),
    "cells.mat": lambda p: savemat(p, {"patterns": {"best": CELLS}, "S21": np.ones(3) * 1j}),
}


@pytest.mark.parametrize("name", FILES)
def test_pattern_files(name):
    FILES[name](Path(name))
    assert [pattern.states.tolist() for pattern in read_patterns(name, SURFACE)] == BOOK.reshape(3, -1).tolist()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"0x{HEX[0]}\n0x{HEX[1][1:]}\n", "line 2: the pattern has 63 hex digits"),
        (f"{HEX[0]}\n{HEX[1][:-1]}G\n", "line 2: 'G' is not a hex digit"),
        ("0,1\n1,0\n", "2 x 2 states"),
        (("1," * 15 + "2\n") * 16, "element 15 has state 2"),
    ],
)
def test_one_bad_pattern_refuses_the_file(text, words):
    Path("book.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read_patterns("book.txt", SURFACE)


def test_push_names_hex_and_codebooks_reach_the_board(start, emulate, cli):
    emulator = emulate()
    remote = start(OPEN_SOURCE_RIS | {"port": emulator.port}).option
    cli(f"push left-half {remote}")
    assert np.packbits(emulator.codes).tobytes() == b"\xff\x00" * 16
    cli(f"push 0x8{'0' * 63} {remote}")
    assert np.flatnonzero(emulator.codes).tolist() == [0]
    FILES["RIS_patterns.json"](Path("book.json"))
    assert "--dwell" in cli(f"push book.json {remote}", code=2).err
    cli(f"push book.json --id 2 {remote}")
    assert emulator.codes.tolist() == BOOK[1].ravel().tolist()
    times, names, _ = zip(*map(str.split, cli(f"push book.json --dwell 0.05 {remote}").out.splitlines()), strict=True)
    assert names == ("1", "2", "3") and float(times[2]) - float(times[0]) >= 0.1
    assert emulator.codes.tolist() == BOOK[2].ravel().tolist()
    emulator.fault("unplug", 600)
    assert "not confirmed by wall" in cli(f"push all-off --timeout 2 {remote}", code=1).err
    assert "down, pattern unknown" in cli(f"status {remote}").out


def test_status_watch_hold_resume_and_identify(start, cli):
    daemon = start(SIM | {"name": "[red]\x1b[2J"})
    daemon.send(channel(6))
    daemon.settled(1)
    assert cli(f"hold {daemon.option}").out == "held\n"
    assert cli(f"status --json {daemon.option}").json["mode"] == "held"
    assert cli(f"resume {daemon.option}").out == "tracking\n"
    assert cli(f"watch --count 1 {daemon.option}").out.endswith("; [red]?[2J up\n")
    assert "top right corner\n0 0 3\n0 0 0\n" in cli(f"identify --dwell 0 {daemon.option}").out
    assert daemon.client.status()["mode"] == "tracking"
    assert "is the daemon running" in cli("status --endpoint ipc://nobody --timeout 0.1", code=1).err
    assert "finite" in cli("status --timeout nan", code=2).err


def test_a_named_pattern_that_groups_cannot_show_is_refused():
    surface = Surface.from_profile("ideal-1bit", rows=2, columns=2, group="columns")
    assert read_patterns("left-half", surface)[0].states.tolist() == [1, 0, 1, 0]
    for name in ("top-half", "chessboard"):
        with pytest.raises(InputError, match="whole columns"):
            read_patterns(name, surface)


def test_a_file_behind_a_closed_folder_is_not_called_missing(monkeypatch):
    def refuse(path, *_, **__):  # The tests may run as root, whom no folder keeps out.
        raise PermissionError(13, "Permission denied")

    surface = Surface.from_profile("ideal-1bit")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="Permission denied"):
        patch.setattr("os.stat", refuse)
        patch.setattr("builtins.open", refuse)
        read_patterns("closed/park.txt", surface)
