"""Links, pages, extents and entries: "Packs", "Manifests" and "Links" in docs/format.md."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from blocks import MAX_CHUNK, block_id, open_chunk
from encoding import Cursor, ReadError, checked_base32, require

FILE, DIRECTORY, PUBLISHED = 0, 1, 2
MAX_RECORDS = 32_768
MAX_LEVELS = 12


@dataclass(frozen=True)
class Reference:
    id: bytes
    key: bytes
    length: int | None = None  # A root page states none.


@dataclass(frozen=True)
class Link:
    kind: int
    root: Reference


@dataclass(frozen=True)
class Metadata:
    mode: int
    uid: int
    gid: int
    mtime_ns: int
    attributes: tuple[tuple[bytes, bytes], ...]


@dataclass(frozen=True)
class Hole:
    length: int


@dataclass(frozen=True)
class Inline:
    length: int
    content: bytes


@dataclass(frozen=True)
class Chunk:
    length: int
    block: Reference


@dataclass(frozen=True)
class Packed:
    length: int
    pack: bytes
    pack_length: int
    start: int
    end: int
    key: bytes
    digest: bytes


@dataclass(frozen=True)
class ExtentPage:
    page: Reference
    length: int
    data: int


Extent = Hole | Inline | Chunk | Packed | ExtentPage


class Totals(NamedTuple):
    entries: int
    files: int
    length: int
    data: int


@dataclass(frozen=True)
class Subtree:
    totals: Totals
    page: Reference


@dataclass(frozen=True)
class Directory:
    subtree: Subtree | None


@dataclass(frozen=True)
class Symlink:
    target: bytes


@dataclass(frozen=True)
class Special:
    type: int  # 4 FIFO, 5 socket, 6 character device, 7 block device
    major: int = 0
    minor: int = 0


Content = Extent | Directory | Symlink | Special


@dataclass(frozen=True)
class Entry:
    content: Content
    metadata: Metadata
    hard_link: int


def parse_link(text: str) -> Link:
    body = Cursor(checked_base32(text.lower().removeprefix("dhtfs:"), b"dhtfs-link", "link"))
    version, kind = body.take(2)
    require(version == 1 and kind <= PUBLISHED, f"unknown link: version {version}, kind {kind}")
    link = Link(kind, Reference(body.id(), body.id()))
    body.finish()
    return link


def read_metadata(cursor: Cursor) -> Metadata:
    """Manifests and the catalog have the same fields, and differ in the cursor's integers."""
    mode, uid, gid = cursor.number(12), cursor.number(32), cursor.number(32)
    seconds, nanoseconds = cursor.signed(), cursor.number()
    require(nanoseconds < 10**9, "a time has too many nanoseconds")
    attributes = cursor.items(lambda: (cursor.string(), cursor.string()))
    require(increasing([b"", *(name for name, _ in attributes)]), "attribute names are empty or out of order")
    return Metadata(mode, uid, gid, seconds * 10**9 + nanoseconds, tuple(attributes))


def increasing(names: Iterable[bytes]) -> bool:
    return all(a < b for a, b in itertools.pairwise(names))


def totals_of(item: Content | Subtree) -> Totals:
    """What a record adds to the totals of its page."""
    match item:
        case Subtree():
            return item.totals
        case Directory():
            below = item.subtree.totals if item.subtree else Totals(0, 0, 0, 0)
            return below._replace(entries=below.entries + 1)
        case Symlink() | Special():
            return Totals(1, 1, 0, 0)
        case Hole():
            return Totals(1, 1, item.length, 0)
        case ExtentPage():
            return Totals(1, 1, item.length, item.data)
        case _:
            return Totals(1, 1, item.length, item.length)


def sum_totals(items: Iterable[Content | Subtree]) -> Totals:
    columns = zip(Totals(0, 0, 0, 0), *map(totals_of, items))
    return Totals(*(min(sum(column), 2**64 - 1) for column in columns))


class Page(Cursor):
    def __init__(self, data: bytes, kind: int) -> None:
        super().__init__(data)
        self.version, found = self.take(2)
        require(self.version in (1, 2), f"unknown page version {self.version}")
        require(found == kind, f"a page has kind {found}, not {kind}")

    def records(self) -> Iterator[None]:
        """Yields once for each record, which the caller must then read."""
        for _ in range(MAX_RECORDS):
            if self.at_end():
                return
            yield
        require(self.at_end(), "a page has too many records")

    def block_id(self) -> bytes:
        storage_class = self.fixed(1)
        require(storage_class == 0, f"unknown storage class {storage_class}")
        return self.id()

    def chunk(self) -> Chunk:
        id, key, length = self.block_id(), self.id(), self.number()
        require(0 < length <= MAX_CHUNK, f"a reference has the length {length}")
        return Chunk(length, Reference(id, key, length))

    def extent(self) -> Extent:
        match self.fixed(1):
            case 0:
                return Hole(self.number(63))
            case 1:
                content = self.string()
                return Inline(len(content), content)
            case 2:
                return self.chunk()
            case 3:
                page = ExtentPage(self.chunk().block, self.number(63), self.number())
                require(page.data > 0, "a page extent has no data")
                return page
            case 4:
                require(self.version == 2, "a page of version 1 has a packed extent")
                pack, pack_length, start = self.block_id(), self.number(), self.number()
                end = start + self.number()
                require(end <= pack_length <= MAX_CHUNK, "a member lies outside its pack, or the pack is too long")
                key, digest = self.id(), self.take(16)
                return Packed(self.number(), pack, pack_length, start, end, key, digest)
            case other:
                raise ReadError(f"unknown extent type {other}")

    def subtree(self, entries: int) -> Subtree:
        return Subtree(Totals(entries, self.number(), self.number(), self.number()), self.chunk().block)

    def directory_record(self) -> tuple[bytes, Entry | Subtree]:
        name = self.string()
        valid = name not in (b"", b".", b"..") and len(name) <= 1024 and b"/" not in name and b"\0" not in name
        require(valid, f"an entry has the name {name!r}")
        content: Content
        match type := self.fixed(1):
            case 0:
                return name, self.subtree(self.number())
            case 1:
                content = self.extent()
            case 2:
                entries = self.number()
                content = Directory(self.subtree(entries) if entries else None)
            case 3:
                content = Symlink(self.string())
            case 4 | 5:
                content = Special(type)
            case 6 | 7:
                content = Special(type, self.number(32), self.number(32))
            case _:
                raise ReadError(f"unknown entry type {type}")
        return name, Entry(content, read_metadata(self), self.number())


class Manifests:
    """Walks files and directories. `fetch` returns the verified block with a given id."""

    def __init__(self, fetch: Callable[[bytes], bytes]) -> None:
        self.fetch = functools.lru_cache(maxsize=8)(fetch)  # Neighbouring files share packs.

    def open(self, block: Reference) -> bytes:
        return open_chunk(block.key, self.fetch(block.id), block.length)

    def extents(self, reference: Reference) -> list[Extent]:
        page = Page(self.open(reference), FILE)
        extents = [page.extent() for _ in page.records()]
        require(all(extent.length for extent in extents), "a page has an empty extent")
        holes = (isinstance(extent, Hole) for extent in extents)
        require((True, True) not in itertools.pairwise(holes), "a hole follows a hole")
        return extents

    def pieces(self, extents: Iterable[Extent], level: int = 0) -> Iterator[bytes | Hole]:
        """The contents of these extents, in order."""
        for extent in extents:
            match extent:
                case Hole():
                    yield extent
                case Inline():
                    yield extent.content
                case Chunk():
                    yield self.open(extent.block)
                case Packed():
                    pack = self.fetch(extent.pack)
                    require(len(pack) == extent.pack_length, "a pack has another length than stated")
                    content = open_chunk(extent.key, pack[extent.start : extent.end], extent.length)
                    require(block_id(content)[:16] == extent.digest, "a pack's member fails its digest")
                    yield content
                case ExtentPage():
                    require(level < MAX_LEVELS, "a file's pages are nested too deeply")
                    below = self.extents(extent.page)
                    totals = sum_totals(below)
                    require((totals.length, totals.data) == (extent.length, extent.data), "a page's totals are wrong")
                    yield from self.pieces(below, level + 1)

    def file(self, root: Reference) -> Iterator[bytes | Hole]:
        return self.pieces(self.extents(root), level=1)

    def entries(
        self,
        reference: Reference,
        totals: Totals | None = None,
        level: int = 0,
        first: bytes | None = None,
        limit: bytes | None = None,
    ) -> Iterator[tuple[bytes, Entry]]:
        """A directory's entries. The page must start with the name `first`, and end below `limit`."""
        require(level < MAX_LEVELS, "a directory's pages are nested too deeply")
        page = Page(self.open(reference), DIRECTORY)
        records = [page.directory_record() for _ in page.records()]
        names = [name for name, _ in records]
        require(first is None or names[:1] == [first], "a page does not start with the name that its parent gives")
        require(increasing(names + [limit] if limit else names), "a page's names are out of order")
        found = sum_totals(record.content if isinstance(record, Entry) else record for _, record in records)
        require(totals in (None, found), "a page's totals are wrong")
        for (name, record), following in zip(records, [*names[1:], limit]):
            if isinstance(record, Entry):
                yield name, record
            else:
                yield from self.entries(record.page, record.totals, level + 1, name, following)
