"""Restores a file or a tree from a node's journal: a second reader, written from docs/format*.md alone.

It needs Debian 12's python3-argon2, python3-cryptography, python3-zstandard and libgcrypt20.
It stops at the first thing that is missing, damaged or unknown, and exits 1.
"""

import argparse
import os
import sys
from pathlib import Path

import kit
from catalog import Catalog
from destination import TreeWriter
from encoding import BincodeCursor, ReadError, require
from journal import Journal
from manifests import PUBLISHED, Hole, Link, Manifests, Metadata, parse_link, read_metadata
from records import follow_published

MAX_METADATA = 2 << 20


def metadata_from_file(manifests: Manifests, link: Link) -> Metadata:
    data = b""
    for piece in manifests.file(link.root):
        length = piece.length if isinstance(piece, Hole) else len(piece)
        require(len(data) + length <= MAX_METADATA, "the top's metadata is too long")
        data += bytes(length) if isinstance(piece, Hole) else piece
    cursor = BincodeCursor(data)
    metadata = read_metadata(cursor)
    cursor.finish()
    return metadata


def restore(segments: Path, source: str, destination: bytes, kit_file: Path | None) -> None:
    journal = Journal(segments)
    manifests = Manifests(journal.block)
    top = None
    if source.lower().startswith("dhtfs:"):
        link = parse_link(source)
        if link.kind == PUBLISHED:
            link = follow_published(journal, link)
    elif kit_file:
        require("DHTFS_PASSPHRASE" in os.environ, "set DHTFS_PASSPHRASE to the kit's passphrase")
        secret = kit.owner_secret(kit_file.read_text("utf-8", "replace"), os.environb[b"DHTFS_PASSPHRASE"])
        version = Catalog(journal, secret).find(source)
        link = version.link
        top = metadata_from_file(manifests, version.top) if isinstance(version.top, Link) else version.top
    else:
        raise ReadError("the source is not a link, and a name needs --kit")
    TreeWriter(manifests).restore(destination, link, top)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--segments", type=Path, required=True, help="a home's store/segments")
    parser.add_argument("source", help="a dhtfs: link, or with --kit NAME or NAME@N")
    parser.add_argument("destination", type=os.fsencode, help="a path that does not exist yet")
    parser.add_argument("--kit", type=Path, help="a recovery kit, with its passphrase in DHTFS_PASSPHRASE")
    arguments = parser.parse_args()
    try:
        restore(arguments.segments, arguments.source, arguments.destination, arguments.kit)
    except (ReadError, OSError, OverflowError, RecursionError, ValueError) as error:
        sys.exit(f"restore.py: {error}")


if __name__ == "__main__":
    main()
