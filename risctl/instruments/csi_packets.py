"""The CSI of Wi-Fi chips: an ESP32's lines, and nexmon_csi's packets.

Each gives subcarriers from the lowest frequency up, with zeros for those that carry nothing, so that a delay is a
straight line in phase. A packet that is cut or has an unknown size raises ValueError or OverflowError.
csiread gives the same values, but refuses Espressif's own lines, and must be told nexmon's chip and bandwidth.
"""

import re
import struct

import numpy as np

from risctl.arrays import Complexes
from risctl.instruments.log_lines import Found

LIVE = {53: (1, 26), 57: (1, 26), 64: (1, 26), 117: (2, 58), 128: (2, 58), 245: (2, 122), 256: (2, 122)}
"""By a packet's number of values, the first and last live subcarrier on each side of DC, from IEEE 802.11."""

LEGACY_VALUES = 64
"""The legacy training field, which comes first in each packet of the older ESP32s."""
ESP32_LEN_AT = {23: -2, 24: -1, 13: -2}
"""Where `len` is, by the number of fields before the data: esp-csi, ESP32-CSI-Tool, and esp-csi on a C5 or C6."""
ESP32_SECONDARY_CHANNEL_AT = 16
_ESP32_LINE = re.compile(r'([^\[]*),"?\[([-\d, ]*)\]')
_MAC = re.compile(r"(?:[0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}")

NEXMON_HEADER = struct.Struct("<2sbx6s2xH2xH")
"""Magic, RSSI, the sender's address, core and stream, and chip."""
NEXMON_MAGIC = b"\x11\x11"
NEXMON_FLOATS = {0x0003: (9, 5), 0xDEAD: (9, 5), 0x006A: (12, 6), 0xE834: (12, 6)}
"""Bits of mantissa and exponent on the 4358 and 4366c0. The others send int16. The chips' numbers are CSIKit's."""


def esp32(line: str) -> list[Found]:
    if "CSI_DATA," not in line:
        return []
    match = _ESP32_LINE.match(line.rpartition("CSI_DATA,")[2])
    if not match or len(fields := match[1].split(",")) not in ESP32_LEN_AT or not _MAC.fullmatch(fields[1]):
        raise ValueError
    numbers = np.array(match[2].replace(",", " ").split(), dtype=np.int16)
    is_older = len(fields) > ESP32_SECONDARY_CHANNEL_AT
    legacy_only = is_older and numbers.size == 2 * LEGACY_VALUES  # `len` then still counts the other fields.
    if numbers.size != int(fields[ESP32_LEN_AT[len(fields)]]) and not legacy_only:
        raise ValueError
    imaginary, real = numbers.reshape(-1, 2).T
    values = (real + 1j * imaginary)[: LEGACY_VALUES if is_older else None]
    if values.size not in LIVE:
        raise ValueError
    if is_older:
        dc_first = fields[ESP32_SECONDARY_CHANNEL_AT] == "0"
    else:  # Their lines do not give the order. An odd number has no guard bands; else see where those lie.
        beside = np.array([-3, -2, 2, 3])
        dc_first = values.size % 2 == 1 or sum(abs(values[beside])) > sum(abs(values[values.size // 2 + beside]))
    values[:2] = 0  # A fault of the chip puts other data in the first four bytes.
    return [Found(fields[2], fields[1], _masked(np.fft.fftshift(values) if dc_first else values))]


def nexmon(packet: bytes) -> list[Found]:
    if not packet.startswith(NEXMON_MAGIC):
        return []
    if len(packet) - NEXMON_HEADER.size not in (4 * 64, 4 * 128, 4 * 256):
        raise ValueError
    _, rssi, address, chain, chip = NEXMON_HEADER.unpack_from(packet)
    data = packet[NEXMON_HEADER.size :]
    if chip in NEXMON_FLOATS:
        values = _unpacked(data, *NEXMON_FLOATS[chip])
    else:
        values = np.frombuffer(data, "<i2").astype(float).view(complex)
    if values.size > LEGACY_VALUES:
        values[2] = 0  # In real packets the rubbish at DC reaches this far.
    chain = chain >> 8 or chain  # Some routers swap its bytes.
    sender = address.hex(":") + (f"/{chain & 7}.{chain >> 3}" if chain else "")  # Each antenna has its own channel.
    has_rssi = not packet.startswith(2 * NEXMON_MAGIC)
    return [Found(str(rssi) if has_rssi else "", sender, _masked(np.fft.fftshift(values)))]


def _unpacked(data: bytes, mantissa_bits: int, exponent_bits: int) -> Complexes:
    """From its top, a word has the real part, the imaginary part and their exponent. Each part has a sign bit."""
    words = np.frombuffer(data, "<u4").astype(np.int64)
    half = 1 << (exponent_bits - 1)
    exponent = (words + half) % (2 * half) - half
    parts = np.array([words >> (exponent_bits + mantissa_bits), words >> exponent_bits])
    sign = 1 << (mantissa_bits - 1)
    real, imaginary = np.where(parts & sign, -1, 1) * (parts % sign)
    return np.asarray((real + 1j * imaginary) * 2.0**exponent)


def _masked(values: Complexes) -> Complexes:
    first, last = LIVE[values.size]
    from_dc = np.abs(np.arange(values.size) - values.size // 2)
    return np.where((first <= from_dc) & (from_dc <= last), values, 0)
