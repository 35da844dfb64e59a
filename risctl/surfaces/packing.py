"""Codes to bits and bytes, and back."""

from __future__ import annotations  # So that help() shows "Codes", not all that it stands for.

import numpy as np

from risctl.arrays import Codes


def to_bits(codes: Codes, bits: int, lsb_first: bool = False) -> Codes:
    """(N, bits): each code's bits in the order they are sent."""
    spread = np.unpackbits(codes[:, None], axis=1)[:, 8 - bits :]
    return spread[:, ::-1] if lsb_first else spread


def from_bits(stream: Codes, bits: int, lsb_first: bool = False) -> Codes:
    spread = stream.reshape(-1, bits)
    return np.packbits(spread if lsb_first else spread[:, ::-1], axis=1, bitorder="little")[:, 0]


def pack(codes: Codes, bits: int) -> bytes:
    """Codes (N,) of `bits` bits as bytes: the first in the highest bits, and the last byte padded with zeros.

    >>> pack(np.array([3, 0, 1], dtype=np.uint8), 2).hex()
    'c4'
    """
    return np.packbits(codes if bits == 1 else to_bits(codes, bits)).tobytes()


def unpack(data: bytes, bits: int, count: int) -> Codes:
    """The first `count` codes of `bits` bits in bytes from `pack`.

    >>> unpack(bytes.fromhex("c4"), 2, 3).tolist()
    [3, 0, 1]
    """
    return from_bits(np.unpackbits(np.frombuffer(data, dtype=np.uint8))[: count * bits], bits)
