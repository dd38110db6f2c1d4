"""Lists an owner's versions: "Versions" and "Locked devices" in docs/format-catalog.md."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from encoding import BincodeCursor, ReadError, require
from journal import Journal
from manifests import DIRECTORY, FILE, Link, Metadata, Reference, read_metadata
from records import Record, derive, owner_key, verified_records

VERSION, CANCELLED, REMOVED, RETIRED, CLOSED, PIN, RULING = range(1, 8)
GRANTED, ACCEPTED, STOPPED, KEPT, CLOSURE, LAST_GOOD = range(6)
DEVICE_RIGHT, OWNER_RIGHT, LOCKED = 1, 2, 4


@dataclass(frozen=True)
class Version:
    id: bytes
    device: bytes
    locked: bool
    number: int
    name: bytes
    counter: int
    link: Link
    top: Metadata | Link | None
    time: tuple[int, int]

    @property
    def upload(self) -> tuple[bytes, int, Link, tuple[int, int]]:
        """What a void version and its recovered copy have in common."""
        return self.name, self.counter, self.link, self.time

    @property
    def tag(self) -> str:
        return self.id[16:20].hex()


def read_link(body: BincodeCursor) -> Link:
    kind = body.number()
    require(kind in (FILE, DIRECTORY), f"unknown link kind {kind}")
    return Link(kind, Reference(body.id(), body.id()))


def read_version(record: Record, body: BincodeCursor) -> Version:
    number, name, counter, link = body.number(), body.string(), body.number(), read_link(body)
    choice = body.number()
    require(choice <= 2, f"unknown choice {choice} for a version's top")
    top: Metadata | Link | None = None
    if choice == 1:
        top = read_metadata(body)
    elif choice == 2:
        top = read_link(body)
    _bytes, _files, _skipped = body.number(), body.number(), body.number()
    time = body.signed(), body.number()
    _host, _path = body.string(), body.string()
    body.finish()
    return Version(record.id, record.signer, record.rights == LOCKED, number, name, counter, link, top, time)


class Catalog:
    def __init__(self, journal: Journal, secret: bytes) -> None:
        self.versions: list[Version] = []
        self.removed: set[bytes] = set()
        self.kept: dict[bytes, list[bytes]] = {}  # By the id of the ruling.
        # These are by device.
        self.closed: defaultdict[bytes, list[tuple[int, list[int]]]] = defaultdict(list)
        self.accepted: defaultdict[bytes, set[bytes]] = defaultdict(set)
        self.closures: defaultdict[bytes, list[list[bytes]]] = defaultdict(list)

        key = derive(secret, b"dhtfs-owner-catalog-v1")
        unreadable: list[tuple[Record, ReadError]] = []
        for record in verified_records(journal, owner_key(secret)):
            try:
                plain = record.open(key, record.signer + record.rights.to_bytes(4, "little"))
                kind = plain.fixed(1)
                self.add(record, kind, BincodeCursor(plain.take(plain.fixed(4))))
            except ReadError as error:
                unreadable.append((record, error))
        for record, cause in unreadable:
            # A proposal that is not accepted counts for nothing, even if it does not decode.
            ignored = record.rights == LOCKED and record.id not in self.accepted[record.signer]
            require(ignored, f"record {record.id.hex()}: {cause}")

    def add(self, record: Record, kind: int, body: BincodeCursor) -> None:
        require(VERSION <= kind <= RULING, f"unknown kind {kind}")
        # Cancelled, retired and pin records matter only to prune. A pin does not list a removed version.
        if kind == VERSION and (record.rights & DEVICE_RIGHT or record.rights == LOCKED):
            self.versions.append(read_version(record, body))
        elif kind in (REMOVED, CLOSED, RULING) and record.rights & OWNER_RIGHT:
            if kind == REMOVED:
                self.removed.update(body.items(body.id))
            elif kind == CLOSED:
                device = body.id()
                self.closed[device].append((body.number(), body.items(body.number)))
            else:
                self.add_ruling(record, body)
            body.finish()

    def add_ruling(self, record: Record, body: BincodeCursor) -> None:
        device, choice = body.id(), body.number()
        if choice == ACCEPTED:
            self.accepted[device].update(body.items(body.id))
            _through = body.number()
        elif choice == KEPT:
            self.kept[record.id] = body.items(body.id)
        elif choice == CLOSURE:
            self.closures[device].append(body.items(body.id))
        else:
            require(choice in (GRANTED, STOPPED, LAST_GOOD), f"unknown ruling {choice}")
            body.number()  # Each has one integer, which bears only on what the owner accepts later.
        body.string()

    def is_pending(self, version: Version) -> bool:
        return version.locked and version.id not in self.accepted[version.device]

    def is_void(self, version: Version) -> bool:
        if not version.locked:
            return any(version.number > last or version.number in gaps for last, gaps in self.closed[version.device])
        complete = (parts for parts in self.closures[version.device] if all(part in self.kept for part in parts))
        return any(all(version.id not in self.kept[part] for part in parts) for parts in complete)

    def shown(self, name: bytes) -> list[Version]:
        """A name's versions, oldest first: the listed ones, and the void ones that await recovery."""
        known = [version for version in self.versions if version.name == name]
        present = [version for version in known if version.id not in self.removed]
        listed = [version for version in present if not self.is_void(version)]
        uploads = {version.upload for version in listed}
        void = [version for version in present if version.upload not in uploads and not self.is_pending(version)]
        # Pending versions take their places among all, but move no other.
        pending = {version.id for version in known if self.is_pending(version)}
        ranks = {id: rank for id, rank in self.ranks_after_reuse(known).items() if id in pending}
        ranks |= self.ranks_after_reuse([version for version in known if version.id not in pending])
        return sorted(listed + void, key=lambda version: (ranks.get(version.id, (version.counter, 0)), version.id))

    def ranks_after_reuse(self, known: list[Version]) -> dict[bytes, tuple[int, int]]:
        """The (counter, number) by which a version sorts if its device has used a counter again."""
        recovered = {version.upload for version in known if self.is_void(version)}
        uses = Counter(version.counter for version in known)
        highest: defaultdict[bytes, int] = defaultdict(int)  # The device's highest counter so far.
        moved_after: defaultdict[bytes, int] = defaultdict(int)  # The counter that its last moved version follows.
        ranks = {}
        for version in sorted(known, key=lambda version: version.number):
            if version.upload in recovered:
                continue
            device = version.device
            if uses[version.counter] > 1 and version.counter <= highest[device]:
                moved_after[device] = highest[device]
            if version.counter <= moved_after[device]:
                ranks[version.id] = moved_after[device], version.number
            highest[device] = max(highest[device], version.counter)
        return ranks

    def find(self, source: str) -> Version:
        """Resolves NAME, NAME@N or NAME@N-TAG. A name that contains `@` is taken whole."""
        require("/" not in source, "a name has no `/`")
        if versions := self.shown(os.fsencode(source)):
            return versions[-1]
        matches = []
        if parts := re.fullmatch(r"(.+)@([0-9]+)(?:-([0-9a-f]{8}))?", source, re.DOTALL):
            versions = self.shown(os.fsencode(parts[1]))
            matches = [each for each in versions if each.counter == int(parts[2]) and parts[3] in (None, each.tag)]
        require(bool(matches), f"no such name or version: {source}")
        require(len(matches) == 1, "ambiguous: " + ", ".join(f"{source}-{each.tag}" for each in matches))
        return matches[0]
