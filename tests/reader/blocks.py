"""Block ids and sealed chunks: "Block ids" and "Sealing" in docs/format.md."""

import hashlib
import struct

import zstandard

import gcm_siv
from encoding import ReadError, require

PIECE_LENGTH = 16 << 10
MAX_CHUNK = 4 << 20
TRAILER = struct.Struct("<IBB")
CODEC_PLAIN = 0
CODEC_ZSTD = 1


def block_id(data: bytes) -> bytes:
    digest = hashlib.sha256(b"dhtfs-block-v1" + struct.pack("<Q", len(data)))
    for start in range(0, len(data), PIECE_LENGTH):
        digest.update(hashlib.sha256(data[start : start + PIECE_LENGTH]).digest())
    return digest.digest()


def open_chunk(key: bytes, sealed: bytes, length: int | None) -> bytes:
    """Opens a block or a pack's member. `length` is None for a root page, which states none."""
    padded = gcm_siv.decrypt(key, sealed, b"", "a chunk")
    require(len(padded) >= TRAILER.size, "a chunk is shorter than its trailer")
    payload_length, codec, version = TRAILER.unpack(padded[-TRAILER.size :])
    require(version == 1, f"unknown block version {version}")
    require(codec in (CODEC_PLAIN, CODEC_ZSTD), f"unknown codec {codec}")
    require(payload_length <= len(padded) - TRAILER.size, "a payload is longer than its block")
    chunk = padded[:payload_length]
    if codec == CODEC_ZSTD:
        try:
            # The streaming interface bounds the output, whatever size the frame declares.
            chunk = zstandard.ZstdDecompressor().stream_reader(chunk).read((length or MAX_CHUNK) + 1)
        except zstandard.ZstdError as error:
            raise ReadError(f"a chunk does not decompress: {error}") from None
        require(payload_length < len(chunk), "a zstd frame is not shorter than its chunk")
    require(len(chunk) <= MAX_CHUNK, "a chunk is longer than 4 MiB")
    require(length in (None, len(chunk)), f"a chunk has {len(chunk)} bytes, not {length}")
    return chunk
