"""Integers, byte strings and base32, as the notation tables of the format pages give them."""

import base64
import hashlib
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class ReadError(Exception):
    """Something is missing, damaged or unknown."""


def require(condition: bool, cause: str) -> None:
    if not condition:
        raise ReadError(cause)


def checked_base32(text: str, context: bytes, what: str) -> bytes:
    """Decodes `data ‖ first 4 bytes of SHA-256(context ‖ data)`, ignoring punctuation."""
    digits = "".join(filter(str.isalnum, text))
    try:
        raw = base64.b32decode(digits + "=" * (-len(digits) % 8), casefold=True)
    except ValueError:
        raise ReadError(f"the {what} is not base32") from None
    data, checksum = raw[:-4], raw[-4:]
    require(hashlib.sha256(context + data).digest()[:4] == checksum, f"the {what} fails its checksum")
    return data


class Cursor:
    """Reads fields from the front of a byte string. Its `number` is LEB128, as in manifests."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.offset = 0

    def at_end(self) -> bool:
        return self.offset == len(self.data)

    def finish(self) -> None:
        require(self.at_end(), "bytes follow the last field")

    def take(self, length: int) -> bytes:
        require(self.offset + length <= len(self.data), "the data ends within a field")
        self.offset += length
        return self.data[self.offset - length : self.offset]

    def fixed(self, length: int) -> int:
        return int.from_bytes(self.take(length), "little")

    def number(self, bits: int = 64) -> int:
        value = self.varint()
        require(value >> bits == 0, f"a number exceeds {bits} bits")
        return value

    def varint(self) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.fixed(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise ReadError("a number is longer than 10 bytes")

    def signed(self) -> int:
        zigzag = self.number()
        return (zigzag >> 1) ^ -(zigzag & 1)

    def string(self) -> bytes:
        return self.take(self.number())

    def id(self) -> bytes:
        return self.take(32)

    def items(self, item: Callable[[], T]) -> list[T]:
        return [item() for _ in range(self.number())]


class BincodeCursor(Cursor):
    """A cursor whose `number` is bincode's `uint`, as in the catalog and the kit."""

    def varint(self) -> int:
        first = self.fixed(1)
        require(first <= 253, f"unknown integer prefix {first}")
        return first if first < 251 else self.fixed(2 << (first - 251))
