"""The way that Windows drives a port, through pyserial's calls alone, taken here on a pty."""

import numpy as np
import pytest

from daemons import eventually
from risctl.boards.registry import create_driver
from risctl.driver import BoardError, BoardSpec
from risctl.system import serial_ports


def test_without_descriptors_patterns_are_confirmed_and_a_lost_board_is_noticed(emulate, stack, monkeypatch):
    monkeypatch.setattr(serial_ports, "HAS_DESCRIPTORS", False)
    board = emulate()
    driver = create_driver("opensourceris", BoardSpec(board.port, rows=16, columns=16, bits=1))
    stack.callback(driver.close)
    driver.connect()
    assert driver.descriptor() is None
    for codes in np.random.default_rng(0).integers(2, size=(5, 256), dtype=np.uint8):
        assert not driver.begin_apply(codes)
        driver.apply(codes)
        assert np.array_equal(board.codes, codes)
    board.fault("unplug", 60)
    with pytest.raises(BoardError, match="lost"):
        eventually(driver.check, 2)
