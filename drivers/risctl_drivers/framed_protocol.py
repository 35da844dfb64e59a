"""Frames of the `framed` protocol, version 1. docs/reference/framed-protocol.md is the specification."""

import binascii
import struct
from typing import NamedTuple

VERSION = 1
END = b"\xc0"
HELLO, SET, GET = 0x01, 0x02, 0x03
REPLY = 0x80
BOOT, NAK = 0x80, 0xFF
NAK_LENGTH, NAK_TYPE = 1, 2
INFO = struct.Struct(">BHHB")
OVERHEAD_BYTES = 7


class Frame(NamedTuple):
    kind: int
    seq: int
    payload: bytes = b""

    def encode(self) -> bytes:
        body = struct.pack(">BH", self.kind, self.seq) + self.payload
        body += binascii.crc_hqx(body, 0xFFFF).to_bytes(2, "big")
        return END + body.replace(b"\xdb", b"\xdb\xdd").replace(END, b"\xdb\xdc") + END


def decode(escaped: bytes) -> Frame | None:
    """The frame between two END bytes, or None if it is damaged."""
    body = escaped.replace(b"\xdb\xdc", END).replace(b"\xdb\xdd", b"\xdb")
    if len(body) < 5 or binascii.crc_hqx(body, 0xFFFF):
        return None
    return Frame(body[0], int.from_bytes(body[1:3], "big"), body[3:-2])
