"""Writes a file or a tree to a path that does not exist yet."""

import os
import stat
from collections.abc import Iterable

from blocks import block_id
from encoding import ReadError
from manifests import (
    FILE,
    Chunk,
    Content,
    Directory,
    Entry,
    Hole,
    Inline,
    Link,
    Manifests,
    Metadata,
    Packed,
    Special,
    Symlink,
)

SPECIAL_TYPES = {4: stat.S_IFIFO, 5: stat.S_IFSOCK, 6: stat.S_IFCHR, 7: stat.S_IFBLK}


def write_file(path: bytes, pieces: Iterable[bytes | Hole], mode: int) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        try:
            for piece in pieces:
                if isinstance(piece, Hole):
                    file.seek(piece.length, os.SEEK_CUR)
                else:
                    file.write(piece)
            file.truncate()
        except BaseException:
            os.unlink(path)
            raise


def set_metadata(path: bytes, metadata: Metadata) -> None:
    # chown clears set-id bits and capabilities, and attributes need write access: hence this order.
    if os.geteuid() == 0:
        os.chown(path, metadata.uid, metadata.gid, follow_symlinks=False)
    for name, value in sorted(metadata.attributes, key=lambda pair: pair[0].startswith(b"system.")):
        os.setxattr(path, name, value, follow_symlinks=False)
    if not os.path.islink(path):
        os.chmod(path, metadata.mode)
    os.utime(path, ns=(metadata.mtime_ns, metadata.mtime_ns), follow_symlinks=False)


class TreeWriter:
    def __init__(self, manifests: Manifests) -> None:
        self.manifests = manifests
        self.first_names: dict[tuple[int, Metadata, Content | bytes], bytes] = {}
        self.directories: list[tuple[bytes, Metadata]] = []

    def restore(self, path: bytes, link: Link, top: Metadata | None) -> None:
        if link.kind == FILE:
            write_file(path, self.manifests.file(link.root), 0o600 if top else 0o666)
        else:
            os.mkdir(path, 0o700 if top else 0o777)
            self.fill(path, self.manifests.entries(link.root))
        # Directories come last, children first: a stored mode could bar the way to a hard link's first name.
        for directory, metadata in self.directories:
            set_metadata(directory, metadata)
        if top:
            set_metadata(path, top)

    def fill(self, directory: bytes, entries: Iterable[tuple[bytes, Entry]]) -> None:
        for name, entry in entries:
            path = os.path.join(directory, name)
            try:
                self.write_entry(path, entry)
            except ReadError as error:
                raise ReadError(f"{os.fsdecode(name)}: {error}") from None

    def write_entry(self, path: bytes, entry: Entry) -> None:
        content = entry.content
        if isinstance(content, Directory):
            os.mkdir(path, 0o700)
            if content.subtree:
                self.fill(path, self.manifests.entries(content.subtree.page, content.subtree.totals))
            self.directories.append((path, entry.metadata))
            return
        if entry.hard_link:
            first = self.first_names.setdefault((entry.hard_link, entry.metadata, self.identity(content)), path)
            if first != path:
                os.link(first, path, follow_symlinks=False)
                return
        if isinstance(content, Symlink):
            os.symlink(content.target, path)
        elif isinstance(content, Special):
            os.mknod(path, SPECIAL_TYPES[content.type] | 0o600, os.makedev(content.major, content.minor))
        else:
            write_file(path, self.manifests.pieces([content]), 0o600)
        set_metadata(path, entry.metadata)

    def identity(self, content: Content) -> Content | bytes:
        """A small file is the same content whether it is inline, a chunk or packed."""
        match content:
            case Inline():
                return block_id(content.content)[:16]
            case Chunk():
                return block_id(self.manifests.open(content.block))[:16]
            case Packed():
                return content.digest
            case _:
                return content
