"""The OpenRIS server, written from its documented behaviour."""

import re

import numpy as np

from risctl.driver import BoardSpec, Firmware, HangUp, Reset
from risctl_drivers.openris import SIDE, pair_for_one, parse_options

FRAME_BYTES = 1025


class OpenRisFirmware(Firmware):
    tcp = True

    def __init__(self, spec: BoardSpec) -> None:
        super().__init__(spec)
        self._options = parse_options(spec)

    def boot(self) -> bytes:
        return b""

    def receive(self, data: bytes, busy: bool) -> bytes:
        if len(data) != FRAME_BYTES:
            return b""
        tokens = [token for token in re.split(rb"[ ;]", data[2:]) if token]
        if not all(token.isdigit() for token in [data[:2], *tokens]) or int(data[:2]) > 3:
            raise Reset  # The real server's process ends.
        if len(tokens) < 2 * SIDE * SIDE:
            raise HangUp(b"b")
        number = int(data[:2]) or 3
        if number in self._options.tiles:
            values = np.array([token != b"0" for token in tokens], dtype=np.uint8).reshape(SIDE, SIDE, 2)
            cells = (2 * values[..., 0] + values[..., 1]).T[::-1]
            grid, at = self.codes.reshape(SIDE, -1).copy(), SIDE * self._options.tiles.index(number)
            grid[:, at : at + SIDE] = cells // pair_for_one(self._options, self.spec.bits)
            self.codes = grid.ravel()
        return b"a"
