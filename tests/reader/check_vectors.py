"""Holds the reader to those test vectors of docs/format.md and docs/format-catalog.md that concern reading."""

import hashlib
import re
import unittest
from pathlib import Path

from blocks import block_id, open_chunk
from manifests import DIRECTORY, FILE, PUBLISHED, Entry, Inline, Metadata, Page, parse_link
from records import address, derive, owner_key

DOCS = Path(__file__).resolve().parents[2] / "docs"
FORMAT = (DOCS / "format.md").read_text("utf-8")
CATALOG = (DOCS / "format-catalog.md").read_text("utf-8")
LINK = r"dhtfs:[a-z2-7]{112}"
SECRET = bytes([7]) * 32


def stream(length: int) -> bytes:
    return b"".join(hashlib.sha256(n.to_bytes(8, "little")).digest() for n in range(length // 32 + 1))[:length]


class Vectors(unittest.TestCase):
    def test_block_ids(self) -> None:
        for length in 0, 5, 16385, 1048576:
            self.assertRegex(FORMAT, rf"stream\({length}\) +{block_id(stream(length)).hex()}")

    def test_sealed_chunks(self) -> None:
        vectors = re.findall(r"key +([0-9a-f]{64})\s+block +(\w+)\s+id +(\w+)", FORMAT)
        for secret, vector in zip([b"", SECRET], vectors, strict=True):
            key, block, id = map(bytes.fromhex, vector)
            self.assertEqual(derive(secret, block_id(b"hello")), key)
            self.assertEqual(block_id(block), id)
            self.assertEqual(open_chunk(key, block, 5), b"hello")

    def test_links(self) -> None:
        self.assertEqual([parse_link(text).kind for text in re.findall(LINK, FORMAT)], [FILE] * 4 + [DIRECTORY])

    def test_directory_page(self) -> None:
        [(digits, link)] = re.findall(rf"\n([0-9a-f]+)\n({LINK})", FORMAT)
        page = Page(bytes.fromhex(digits), DIRECTORY)
        entry = Entry(Inline(5, b"hello"), Metadata(0o644, 1000, 1000, 5 - 10**9, ((b"user.a", b"b"),)), 0)
        self.assertEqual([page.directory_record() for _ in page.records()], [(b"hi", entry)])
        self.assertEqual(parse_link(link).root.key, derive(b"", block_id(page.data)))

    def test_owner(self) -> None:
        owner = owner_key(SECRET)
        self.assertIn(f"{owner.hex()}\n{address(owner).hex()}", CATALOG)

    def test_published_link(self) -> None:
        [(text, record_id)] = re.findall(rf"({LINK})\n(\w+)", CATALOG)
        link = parse_link(text)
        self.assertEqual(link.kind, PUBLISHED)
        self.assertEqual(link.root.key, derive(SECRET, b"dhtfs-label-sealing-v1\0site"))
        self.assertEqual(address(link.root.id).hex(), record_id[:32])


if __name__ == "__main__":
    unittest.main()
