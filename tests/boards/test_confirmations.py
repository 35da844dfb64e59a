"""What counts as a board's confirmation, on the ordinary write path and on the short one."""

import select
import socket
from dataclasses import replace

import numpy as np
import pytest

from daemons import OPEN_SOURCE_RIS, eventually, write_config
from risctl.boards.registry import create_driver
from risctl.driver import BoardError, BoardSpec, InputError
from risctl.emulation.conformance import run_check
from risctl_drivers.framed_protocol import REPLY, SET, Frame

CODES = np.array([1, 2, 3, 0, 1, 2], dtype=np.uint8)
DECIMAL = {"payload": "decimal", "bit_order": "lsb", "prefix": "+", "suffix": "\n"}
EAGER = {
    "opensourceris": ("opensourceris", {}),
    "framed": ("framed", {"bits": 3}),
    "generic": ("generic", {}),
    "generic-echo": ("generic", {"options": {"prefix": "P", "echo": "frame"}}),
    "openris": ("openris", {"columns": 32, "bits": 2, "options": {"tiles": [3, 1]}}),
}


@pytest.fixture
def connect(stack):
    def connect(name, emulator, **options):
        spec = emulator.firmware.spec
        driver = create_driver(name, replace(spec, port=emulator.port, options={**spec.options, **options}))
        stack.callback(driver.close)
        driver.connect()
        return driver

    return connect


def readable(driver):
    return select.select([driver.descriptor()], [], [], 10)[0]


@pytest.mark.parametrize(
    ("echo", "answer", "confirms"),
    [
        ("frame", b"+2361\n", True),
        ("frame", b"T=21.5\r\n+2361\r\nT=21.6", True),
        ("frame", b"+2360\n", False),
        ("frame", b"bad +2361\n", False),
        ("frame", b"T=21.5\n", False),
        ("packed", b"\x39\x09", True),
        ("packed", b"\x09\x39", False),
        ("packed-reversed", b"\x09\x39", True),
    ],
)
def test_only_the_right_echo_confirms(emulate, connect, echo, answer, confirms):
    emulator = emulate("generic", rows=2, columns=3, bits=2, options=DECIMAL | {"echo": echo})
    emulator.firmware.receive = lambda data, busy: answer if data == b"\n" else b""
    driver = connect("generic", emulator, timeout_ms=5000 if confirms else 60)
    assert driver.confirms
    if confirms:
        driver.apply(CODES)
    else:
        with pytest.raises(BoardError, match="no expected reply"):
            driver.apply(CODES)


def test_a_nack_is_no_ack(emulate, connect):
    emulator = emulate("generic", rows=2, columns=3, bits=2, options=DECIMAL | {"reply": "nack\n"})
    with pytest.raises(BoardError, match="no expected reply"):
        connect("generic", emulator, reply="ack\n", timeout_ms=60).apply(CODES)


@pytest.mark.parametrize(("echo", "check"), [("packed", "delivers every bit"), ("frame", "never credits a late reply")])
def test_conformance_with_an_echo(echo, check):
    assert run_check("generic", check, rows=4, columns=4, bits=2, options=DECIMAL | {"echo": echo}) is None


def test_check_warns_of_reply_length_and_an_echo_excludes_it(cli, tmp_path):
    def check(**options):
        board = OPEN_SOURCE_RIS | {"driver": "generic", "port": "loop://", "options": options}
        return cli("check", write_config(tmp_path / "c.toml", [board], solver={"kernel": "numpy"})).err

    assert "boards[0].options.reply_length: any 4 bytes" in check(reply_length=4)
    assert "reply_length" not in check(echo="packed")
    with pytest.raises(InputError, match="leave out reply"):
        create_driver("generic", BoardSpec("loop://", 1, 1, 1, {"echo": "frame", "reply_length": 4}))


@pytest.mark.parametrize("board", EAGER)
def test_a_frame_begun_early_is_sent_once_and_still_needs_its_reply(emulate, connect, board):
    name, keys = EAGER[board]
    emulator = emulate(name, **keys)
    driver, spec = connect(name, emulator), emulator.firmware.spec
    patterns = np.random.default_rng(0).integers(0, 1 << spec.bits, (4, spec.rows * spec.columns), dtype=np.uint8)
    driver.apply(patterns[0])
    latched = []
    emulator._on_latch = latched.append
    for codes in patterns[1:3]:
        assert driver.begin_apply(codes) and readable(driver)
        driver.apply(codes)
        assert np.array_equal(emulator.codes, codes)
    assert len(latched) == 2 * len(spec.options.get("tiles", [1]))
    emulator.fault("deaf", 60)
    assert driver.begin_apply(patterns[3])
    with pytest.raises(BoardError):
        driver.apply(patterns[3])


@pytest.mark.parametrize(("name", "stray"), [("generic", b"OK\n"), ("openris", b"a")])
def test_a_reply_from_before_the_frame_confirms_nothing(emulate, connect, name, stray):
    emulator = emulate(name)
    driver, codes = connect(name, emulator, timeout_ms=300), np.ones(256, dtype=np.uint8)
    driver.apply(0 * codes)
    emulator.fault("deaf", 60)
    emulator._transport.write(stray)
    assert readable(driver) and not driver.begin_apply(codes)
    with pytest.raises(BoardError):
        driver.apply(codes)


@pytest.mark.unix
def test_a_mute_board_leaves_nobody_waiting_for_a_reply(emulate, connect):
    emulator, codes = emulate("generic", options={"prefix": "P"}), np.ones(256, dtype=np.uint8)
    assert not connect("generic", emulator).begin_apply(codes)
    eventually(lambda: emulator.codes.all())


def test_openris_does_not_connect_while_another_client_has_the_server(emulate, stack):
    emulator = emulate("openris")
    driver = create_driver("openris", replace(emulator.firmware.spec, port=emulator.port))
    stack.callback(driver.close)
    with socket.create_connection(("127.0.0.1", int(emulator.port.rpartition(":")[2]))) as other:
        other.sendall(b"01" + b" ".join([b"1"] * 512))
        assert other.recv(1) == b"a"
        with pytest.raises(BoardError, match="one client at a time"):
            driver.connect()
    driver.connect()
    assert emulator.codes.all()


@pytest.mark.parametrize(("name", "options"), [("framed", {}), ("opensourceris", {"verify": True})])
def test_a_repeat_of_the_last_reply_confirms_nothing(emulate, connect, name, options):
    emulator = emulate(name)
    driver, codes = connect(name, emulator, **options), np.ones(256, dtype=np.uint8)
    driver.apply(0 * codes)
    stale = Frame(SET | REPLY, driver._seq).encode() if name == "framed" else b"#OK\n"
    emulator.fault("deaf", 60)
    assert driver.begin_apply(codes)
    emulator._transport.write(stale)
    with pytest.raises(BoardError, match="no reply"):
        driver.apply(codes)
