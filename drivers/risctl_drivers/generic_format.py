"""The frame of a home-built board, as its config describes it."""

import binascii
import operator
from functools import reduce
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from risctl.driver import BoardSpec, Codes, InputError
from risctl.surfaces.packing import from_bits, to_bits
from risctl_drivers.serial_options import SerialOptions

MAX_DECIMAL_BITS = 8192


class Options(SerialOptions):
    bits: int | None = Field(None, ge=1, le=8)
    bit_order: Literal["msb", "lsb"] = "msb"
    row_padding: int = Field(0, ge=0, le=1024)
    payload: Literal["raw", "hex", "text", "decimal"] = "raw"
    prefix: str = ""
    suffix: str = ""
    checksum: Literal["none", "sum8", "xor8", "crc16"] = "none"
    reply: str = ""
    reply_length: int = Field(0, ge=0, le=4096)
    echo: Literal["none", "frame", "packed", "packed-reversed"] = "none"
    boot_ms: float = Field(0, ge=0, le=30_000)
    gap_ms: float = Field(0, ge=0, le=10_000)
    refresh_ms: float = Field(500, ge=0)

    @field_validator("prefix", "suffix", "reply")
    @classmethod
    def _one_byte_a_character(cls, text: str) -> str:
        if any(ord(character) > 255 for character in text):
            raise ValueError("each character is one byte, so write other bytes as \\u0000 to \\u00FF")
        return text

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.reply and self.reply_length:
            raise ValueError("give reply or reply_length, not both")
        if self.echo != "none" and (self.reply or self.reply_length):
            raise ValueError("the echo is the reply, so leave out reply and reply_length")
        if self.payload == "decimal" and not self.suffix:
            raise ValueError("a decimal payload varies in length, so it needs a suffix")
        return self


class FrameFormat:
    def __init__(self, spec: BoardSpec) -> None:
        self.options = options = Options.parse(spec.options, "options.")
        self._bits = options.bits or spec.bits
        if self._bits < spec.bits:
            raise InputError(f"options.bits: the profile's codes need {spec.bits} bits")
        self._rows = spec.rows
        self._row_bits = spec.columns * self._bits
        self._total_bits = spec.rows * (self._row_bits + options.row_padding)
        if options.payload == "decimal" and self._total_bits > MAX_DECIMAL_BITS:
            raise InputError(f"options.payload: a decimal number carries at most {MAX_DECIMAL_BITS} bits")
        self._lsb = options.bit_order == "lsb"
        self._order: Literal["little", "big"] = "little" if self._lsb else "big"
        self.prefix, self.suffix, self.reply = (
            t.encode("latin-1") for t in (options.prefix, options.suffix, options.reply)
        )
        highest = np.full(spec.rows * spec.columns, (1 << self._bits) - 1, dtype=np.uint8)
        self.longest = len(self.encode(highest))
        self.reply_bytes = len(self.reply or self.echo(highest)) or options.reply_length

    def _stream(self, codes: Codes) -> Codes:
        stream = codes if self._bits == 1 else to_bits(codes, self._bits, self._lsb).ravel()
        if not self.options.row_padding:
            return stream
        padded = np.zeros((self._rows, self._row_bits + self.options.row_padding), dtype=np.uint8)
        padded[:, : self._row_bits] = stream.reshape(self._rows, -1)
        return padded.ravel()

    def echo(self, codes: Codes) -> bytes:
        """What the board must send back for these codes; empty if no echo is required."""
        if self.options.echo in ("none", "frame"):
            return self.encode(codes) if self.options.echo == "frame" else b""
        packed = np.packbits(self._stream(codes), bitorder=self._order).tobytes()
        return packed if self.options.echo == "packed" else packed[::-1]

    def encode(self, codes: Codes) -> bytes:
        stream = self._stream(codes)
        packed = np.packbits(stream, bitorder=self._order).tobytes()
        match self.options.payload:
            case "raw":
                body = packed + self._checksum(packed)
            case "hex":
                body = (packed + self._checksum(packed)).hex().upper().encode()
            case "text":
                body = self._with_hex_checksum((stream + ord("0")).tobytes())
            case "decimal":
                number = int.from_bytes(packed, self._order) >> (0 if self._lsb else -stream.size % 8)
                body = self._with_hex_checksum(str(number).encode())
        return self.prefix + body + self.suffix

    def decode(self, frame: bytes) -> Codes | None:
        """The codes in a frame, or None if it is not exactly a frame."""
        body = frame[len(self.prefix) : len(frame) - len(self.suffix)]
        body = body[: len(body) - len(self._checksum(b"")) * (1 if self.options.payload == "raw" else 2)]
        try:
            if self.options.payload == "text":
                stream: Codes = np.frombuffer(body, dtype=np.uint8) & np.uint8(1)
            else:
                if self.options.payload == "hex":
                    body = bytes.fromhex(body.decode())
                elif self.options.payload == "decimal":
                    number = int(body) << (0 if self._lsb else -self._total_bits % 8)
                    body = number.to_bytes((self._total_bits + 7) // 8, self._order)
                stream = np.unpackbits(np.frombuffer(body, dtype=np.uint8), bitorder=self._order)[: self._total_bits]
            rows = stream.reshape(self._rows, self._total_bits // self._rows)[:, : self._row_bits]
        except (ValueError, OverflowError):
            return None
        codes = from_bits(rows, self._bits, self._lsb)
        return codes if self.encode(codes) == frame else None

    def _with_hex_checksum(self, text: bytes) -> bytes:
        return text + self._checksum(text).hex().upper().encode()

    def _checksum(self, data: bytes) -> bytes:
        match self.options.checksum:
            case "none":
                return b""
            case "sum8":
                return bytes([sum(data) & 255])
            case "xor8":
                return bytes([reduce(operator.xor, data, 0)])
            case "crc16":
                return binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "big")
