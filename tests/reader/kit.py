"""Takes the owner's secret from a kit: "The recovery kit" in docs/format-catalog.md."""

import contextlib
import unicodedata

from argon2.low_level import Type, hash_secret_raw  # type: ignore[import]  # 21.1 has no annotations.

import gcm_siv
from encoding import Cursor, checked_base32, require

PREFIX = "dhtfs-kit:"


def owner_secret(text: str, passphrase: bytes) -> bytes:
    """`text` must end with the kit. Unlike dhtfs, this does not search for the kit's end."""
    _, prefix, digits = "".join(text.lower().split()).partition(PREFIX)
    require(bool(prefix), "the file is not a recovery kit")
    data = checked_base32(digits, PREFIX.encode(), "kit")
    header = Cursor(data)
    version = header.fixed(1)
    require(version == 1, f"unknown kit version {version}")
    memory, passes, lanes = header.fixed(4), header.fixed(4), header.fixed(4)
    require(1 <= passes <= 16 and 1 <= lanes <= 16 and 8 * lanes <= memory <= 262_144, "the kit's cost is out of range")
    salt = header.take(16)
    with contextlib.suppress(UnicodeDecodeError):
        passphrase = unicodedata.normalize("NFC", passphrase.decode()).encode()
    key = hash_secret_raw(passphrase, salt, passes, memory, lanes, hash_len=32, type=Type.ID, version=0x13)
    contents = gcm_siv.decrypt(key, data[header.offset :], data[: header.offset], "wrong passphrase: the kit")
    return Cursor(contents).take(32)
