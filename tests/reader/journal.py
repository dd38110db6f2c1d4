"""Finds bodies in a node's segment files: "The journal" in docs/format-store.md.

Claims and discards are ignored, since any body that matches its id will do.
"""

import hashlib
import mmap
import re
import struct
from dataclasses import dataclass
from pathlib import Path

from blocks import block_id
from encoding import ReadError, require

SEGMENT_NAME = re.compile(r"([0-9]{10})-([0-9a-f]{32})\.v([0-9]+)")
FIRST_ENTRY = 16
DISCARD_LENGTH = 50
ROW_LENGTH = 77
MAX_BODY = 4_456_448
ROW_WITH_BODY, ROW_ALONE, DISCARD = 1, 2, 3
BLOCKS, RECORDS = 0, 1


@dataclass(frozen=True)
class Segment:
    path: Path
    number: int
    salt: bytes

    def head_at(self, data: mmap.mmap, offset: int) -> bytes | None:
        """The head that starts at `offset`, if it passes its check."""
        length = int.from_bytes(data[offset + 12 : offset + 14], "little")
        head = data[offset : offset + length]
        check = hashlib.sha256(self.salt + struct.pack("<II", self.number, offset) + head[12:])
        return head if length >= DISCARD_LENGTH and head[:12] == self.salt[:4] + check.digest()[:8] else None


@dataclass(frozen=True, slots=True)
class Place:
    segment: int
    offset: int
    length: int


class Journal:
    """Keeps only the places of bodies in memory, and checks each body as it is read."""

    def __init__(self, directory: Path) -> None:
        self.segments: dict[int, Segment] = {}
        self.places: dict[int, dict[bytes, list[Place]]] = {BLOCKS: {}, RECORDS: {}}
        # Where a stretch of bytes that is no entry begins.
        self.damage: list[str] = []
        for path in sorted(directory.iterdir()):
            if name := SEGMENT_NAME.fullmatch(path.name):
                require(name[3] == "1", f"{path} has the unknown version {name[3]}")
                number = int(name[1])
                require(number < 1 << 32 and number not in self.segments, f"{path} has an unusable number")
                self.segments[number] = Segment(path, number, bytes.fromhex(name[2]))
        require(bool(self.segments), f"{directory} has no segments")
        for segment in self.segments.values():
            if segment.path.stat().st_size > FIRST_ENTRY:
                with segment.path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
                    self.scan(segment, data)

    def scan(self, segment: Segment, data: mmap.mmap) -> None:
        offset = FIRST_ENTRY
        while 0 <= offset < len(data):
            head = segment.head_at(data, offset)
            length = self.add_entry(head) if head else None
            if length is None or offset + length > len(data):
                self.damage.append(f"{segment.path.name} at offset {offset}")
                offset = data.find(segment.salt[:4], offset + 1)
            else:
                offset += length

    def add_entry(self, head: bytes) -> int | None:
        """Returns the entry's length with its body, or None if a field is out of range."""
        version, storage_class, kind, keyspace = head[14:18]
        require(
            version == 1 and storage_class == 0 and ROW_WITH_BODY <= kind <= DISCARD and keyspace in self.places,
            f"unknown journal entry: version {version}, class {storage_class}, kind {kind}, keyspace {keyspace}",
        )
        if kind == DISCARD:
            return len(head)
        if len(head) < ROW_LENGTH:
            return None
        length, _, has_body, segment, offset = struct.unpack_from("<IQBII", head, 50)
        if length > MAX_BODY or has_body > 2:
            return None
        places = self.places[keyspace].setdefault(head[18:50], [])
        place = Place(segment, offset, length)
        if has_body and place not in places:
            places.append(place)
        return len(head) + (place.length if kind == ROW_WITH_BODY else 0)

    def block(self, id: bytes) -> bytes:
        return self.body(BLOCKS, id)

    def records(self, address: bytes) -> dict[bytes, bytes]:
        """All records at an address, by id."""
        # A lost record would go unnoticed, and an older or a removed version pass for the newest.
        if self.damage:
            raise ReadError(f"the journal is damaged in {self.damage[0]}, so records may be missing")
        return {id: self.body(RECORDS, id) for id in self.places[RECORDS] if id.startswith(address)}

    def body(self, keyspace: int, id: bytes) -> bytes:
        state = "missing"
        for place in reversed(self.places[keyspace].get(id, [])):
            if place.segment not in self.segments:
                continue
            with self.segments[place.segment].path.open("rb") as file:
                file.seek(place.offset)
                body = file.read(place.length)
            digest = block_id(body)
            if id == (digest if keyspace == BLOCKS else id[:16] + digest[:16]):
                return body
            state = "damaged"
        raise ReadError(f"{'block' if keyspace == BLOCKS else 'record'} {id.hex()} is {state}")
