"""Drivers against their emulators, and their bytes against the boards' documents."""

import errno
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import serial

from daemons import eventually
from rig import ROOT, compile_c
from risctl.boards import ports
from risctl.boards.registry import create_driver
from risctl.driver import BoardError, BoardSpec, SerialLink, pack
from risctl.emulation.conformance import CHECKS, run_check
from risctl.emulation.emulator import create_firmware
from risctl_drivers import framed_protocol as protocol
from risctl_drivers.generic_format import FrameFormat
from risctl_drivers.opensourceris import OpenSourceRisDriver

BOARDS = {
    "opensourceris": ("opensourceris", {}),
    "framed": ("framed", {"rows": 3, "columns": 5, "bits": 3}),
    "openris": ("openris", {"columns": 32, "bits": 2, "options": {"tiles": [3, 1]}}),
    "generic": ("generic", {}),
    "generic-mute": ("generic", {"rows": 3, "columns": 5, "options": {"prefix": "\xaa\x55", "checksum": "crc16"}}),
}


@pytest.mark.parametrize("board", BOARDS)
def test_conformance(board):
    """The checks with a fault mostly wait for it to pass, so they run side by side, each with its own emulator."""

    def problem(check):
        return check, run_check(BOARDS[board][0], check, **BOARDS[board][1])

    waiting = [check for check in CHECKS if check.startswith(("survives", "never", "repairs"))]
    problems = dict(problem(check) for check in CHECKS if check not in waiting)
    with ThreadPoolExecutor(len(waiting)) as pool:
        problems.update(pool.map(problem, waiting))
    assert problems == dict.fromkeys(CHECKS)


def test_conformance_fails_a_driver_that_trusts_any_ok(monkeypatch):
    monkeypatch.setattr(OpenSourceRisDriver, "_read_back", lambda self, *a, **k: self._shown)
    monkeypatch.setattr(OpenSourceRisDriver, "_expect_pattern", lambda self, digits: None)
    assert "does not show the pattern" in run_check("opensourceris", "never credits a late reply")


def feed(firmware, data):
    return b"".join(firmware.receive(bytes([byte]), False) for byte in data)


@pytest.mark.parametrize(
    ("sent", "reply", "lit"),
    [
        (b"!0x8" + b"0" * 63 + b"\n", b"#OK\n", [0]),
        (b"noise!0X" + b"0" * 63 + b"1\n?pattern\n", b"#OK\n#0X" + b"0" * 63 + b"1\n", [255]),
        (b"!0x" + b"f" * 64 + b"\r\n", b"", []),
        (b"!0x" + b"f" * 63 + b"\n", b"", []),
        (b"!0xff!0x" + b"f" * 64 + b"\n", b"", []),
        (b"!0xff ?SerialNo\n", b"#SerNo:   0\n", []),
    ],
)
def test_the_open_source_ris_parser(sent, reply, lit):
    firmware = create_firmware("opensourceris")
    assert (feed(firmware, sent), np.flatnonzero(firmware.codes).tolist()) == (reply, lit)


def test_the_emulate_command_paces_drops_pipelined_frames_and_takes_faults(spawn):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = spawn("-m", "risctl", "emulate", "opensourceris", "--link", "board", "--show", **pipes)
    with serial.Serial(process.stdout.readline().strip(), timeout=10) as port:
        started = time.monotonic()
        port.write(b"!0x" + b"A" * 64 + b"\n!0x" + b"B" * 64 + b"\n")
        assert port.read(4) == b"#OK\n"
        assert time.monotonic() - started > 68 * 10 / 115200
        port.write(b"?Pattern\n")
        assert port.read(68) == b"#0X" + b"A" * 64 + b"\n"
        assert process.stdout.readline() == f"0x{'A' * 64}\n"
        print("reboot", file=process.stdin, flush=True)
        assert len(port.read_until(b"#READY!\n")) == 95
    process.terminate()
    process.wait(10)
    assert not os.path.lexists("board")


@pytest.mark.parametrize(
    ("options", "frame"),
    [
        ({}, b"\x6c\x60"),
        ({"bit_order": "lsb"}, b"\x39\x09"),
        ({"row_padding": 2, "checksum": "xor8"}, b"\x6c\x18\x74"),
        ({"payload": "hex", "prefix": "P", "suffix": "\n", "checksum": "sum8"}, b"P6C60CC\n"),
        ({"payload": "text", "row_padding": 1}, b"01101100001100"),
        ({"payload": "decimal", "bit_order": "lsb", "prefix": "+", "suffix": "@"}, b"+2361@"),
        ({"bits": 8}, bytes([1, 2, 3, 0, 1, 2])),
    ],
)
def test_generic_frames(options, frame):
    layout = FrameFormat(BoardSpec(None, 2, 3, 2, options))
    assert layout.encode(np.array([1, 2, 3, 0, 1, 2], dtype=np.uint8)) == frame
    assert layout.decode(frame).tolist() == [1, 2, 3, 0, 1, 2]


def test_an_openris_frame_has_the_documented_order(emulate):
    emulator, seen = emulate("openris", bits=2, options={"tiles": [2]}), []
    parse = emulator.firmware.receive
    emulator.firmware.receive = lambda data, busy: seen.append(data) or parse(data, busy)
    driver = create_driver("openris", replace(emulator.firmware.spec, port=emulator.port))
    cells = np.random.default_rng(0).integers(0, 4, (16, 16), dtype=np.uint8)
    driver.connect()
    driver.apply(cells.ravel())
    driver.close()
    rows = [" ".join(" ".join(f"{cells[15 - j, i]:02b}") for j in range(16)) for i in range(16)]
    probe, *frames = seen
    assert frames == [b"02" + ";".join(rows).encode()]
    assert (len(probe), len(probe[2:].replace(b";", b" ").split(b" "))) == (1025, 511)


@pytest.fixture(scope="module")
def c_firmware(tmp_path_factory):
    program, folder = tmp_path_factory.mktemp("firmware") / "host", ROOT / "drivers/firmware"
    flags = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-O2"]
    compile_c(*flags, folder / "host.c", folder / "shift_registers/risframe.c", "-o", program)
    return program


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_framed_driver_against_the_c_firmware(c_firmware, stack, bits):
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    stack.callback(os.close, master)
    stack.callback(os.close, slave)
    board = subprocess.Popen([c_firmware, "9", "31", str(bits)], stdin=master, stdout=master, stderr=subprocess.PIPE)
    stack.enter_context(board)
    stack.callback(board.kill)
    assert protocol.decode(eventually(lambda: time.sleep(0.05) or os.read(slave, 99)).strip(protocol.END)).kind == 0x80
    board.stderr.readline()
    spec, rng = BoardSpec(os.ttyname(slave), 9, 31, bits, {"timeout_ms": 5000}), np.random.default_rng(bits)
    for wrong in (replace(spec, rows=31, columns=9), replace(spec, options={"identity": "other", "timeout_ms": 5000})):
        with pytest.raises(BoardError, match=r"'host'"):
            (driver := create_driver("framed", wrong)).connect()
        driver.close()
    (driver := create_driver("framed", spec)).connect()
    for _ in range(5):
        os.write(slave, rng.bytes(700))  # Noise, and half a frame: the next frame must still get through.
        driver.apply(codes := rng.integers(0, 1 << bits, 9 * 31, dtype=np.uint8))
        assert board.stderr.readline().decode().strip() == "".join(f"{byte:02x}" for byte in pack(codes, bits))
        assert driver._ask(protocol.GET) == b"\x01" + pack(codes, bits)
    for kind, payload, reason in ((protocol.SET, b"\xc0", "01"), (protocol.SET, bytes(999), "01"), (9, b"", "02")):
        with pytest.raises(BoardError, match=f"reason {reason}"):
            driver._ask(kind, payload)
    driver.close()


def test_the_frame_in_the_protocol_page_is_right():
    frame = protocol.Frame(protocol.SET, 7, b"\x80\xc0").encode()
    assert frame.hex(" ").upper() in (ROOT / "docs/reference/framed-protocol.md").read_text()
    assert protocol.decode(frame[1:-1]) == (protocol.SET, 7, b"\x80\xc0")
    assert protocol.decode(frame[1:-1].replace(b"\x80", b"\x81")) is None


def test_open_failures_are_told_apart(emulate, monkeypatch):
    def code(port):
        with pytest.raises(BoardError) as caught:
            SerialLink(port, 115200).open()
        return caught.value.code

    first = SerialLink(emulate().port, 115200)
    first.open()
    assert (code(first.port), code("absent"), code("usb:NONE")) == ("busy", "missing", "missing")
    first.close()
    Path("ttys/ttyUSB977").mkdir(parents=True)
    monkeypatch.setattr(ports, "SYSFS_TTYS", Path("ttys"))
    assert code("/dev/ttyUSB977") == "sandbox"
    # Root is never refused, so these two come from the error numbers alone.
    assert ports.explain_open_failure(first.port, OSError(errno.EPERM, "")).code == "sandbox"
    assert "add the user to group" in str(ports.explain_open_failure(first.port, OSError(errno.EACCES, "")))


def test_a_port_is_found_by_usb_serial_number(monkeypatch, cli):
    from serial.tools.list_ports_common import ListPortInfo

    present = [ListPortInfo(f"/dev/ttyUSB{n}", True) for n in range(3)]
    for port, number in zip(present, ("D3A", "twin", "twin"), strict=True):
        port.serial_number = number
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: present)
    assert ports.resolve("usb:D3A") == ports.identity("usb:D3A") == "/dev/ttyUSB0"
    assert "usb:D3A" in cli("ports").out
    with pytest.raises(BoardError, match="by-path"):
        ports.resolve("usb:twin")


@pytest.mark.unix
def test_a_board_that_stops_reading_cannot_block_a_write(emulate):
    emulator = emulate()
    emulator.fault("stall", 600)
    link = SerialLink(emulator.port, 10**9)
    link.open()
    with pytest.raises(BoardError, match="stopped reading"):
        link.write(bytes(1 << 20))


@pytest.mark.parametrize(("rows", "fits"), [(64, True), (100, False)])
def test_the_sketch_refuses_a_size_that_leaves_an_uno_no_stack(rows, fits):
    folder = ROOT / "drivers/firmware/shift_registers"
    declarations = (folder / "shift_registers.ino").read_text().partition("static void send")[0]
    source = declarations.replace("ROWS = 16, COLUMNS = 16", f"ROWS = {rows}, COLUMNS = 72")
    command = ["c++", "-fsyntax-only", "-DRAMSTART=0x100", "-DRAMEND=0x8FF", f"-I{folder}", "-xc++", "-"]
    result = subprocess.run(command, input=source, text=True, capture_output=True, check=False)
    assert (result.returncode == 0, "too large" in result.stderr) == (fits, not fits)


def test_the_generic_crc_has_the_standard_check_value():
    layout = FrameFormat(BoardSpec(None, 1, 9, 8, {"checksum": "crc16"}))
    assert layout.encode(np.frombuffer(b"123456789", dtype=np.uint8)) == b"123456789\x29\xb1"


@pytest.mark.parametrize(("polarisation", "cell"), [("first", b"1 0"), ("second", b"0 1"), ("both", b"1 1")])
def test_an_openris_polarisation_drives_its_bit(polarisation, cell):
    driver = create_driver("openris", BoardSpec("socket://127.0.0.1:1", 16, 16, 1, {"polarisation": polarisation}))
    assert driver._frame(np.ones(256, dtype=np.uint8), 0) == b"01" + b";".join([b" ".join([cell] * 16)] * 16)
