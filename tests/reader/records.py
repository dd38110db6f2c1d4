"""Signed records: "Keys", "Records" and "Published links" in docs/format-catalog.md."""

import hashlib
import hmac
from collections.abc import Iterator
from dataclasses import dataclass

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

import gcm_siv
from encoding import Cursor, ReadError, require
from journal import Journal
from manifests import DIRECTORY, FILE, Link, Reference

SIGNATURE_LENGTH = 64
WITHDRAWN = 255


@dataclass(frozen=True)
class Record:
    id: bytes
    signer: bytes
    rights: int
    epoch: int
    payload: bytes

    def open(self, key: bytes, associated: bytes) -> Cursor:
        require(self.epoch == 0, f"unknown epoch {self.epoch}")
        return Cursor(gcm_siv.decrypt(key, self.payload, associated, "a record"))


def derive(secret: bytes, label: bytes) -> bytes:
    return hmac.digest(secret, label, "sha256")


def owner_key(secret: bytes) -> bytes:
    signing_key = Ed25519PrivateKey.from_private_bytes(derive(secret, b"dhtfs-owner-signing-v1"))
    return signing_key.public_key().public_bytes(Encoding.Raw, PublicFormat.Raw)


def address(owner: bytes) -> bytes:
    return hashlib.sha256(b"dhtfs-records-v1" + owner).digest()[:16]


def verified_records(journal: Journal, owner: bytes) -> Iterator[Record]:
    for id, body in journal.records(address(owner)).items():
        signed, signature = body[:-SIGNATURE_LENGTH], body[-SIGNATURE_LENGTH:]
        fields = Cursor(signed)
        version = fields.fixed(1)
        require(version == 1, f"record {id.hex()} has the unknown version {version}")
        require(fields.id() == owner, f"record {id.hex()} has another owner")
        signer, rights, grant, epoch = fields.id(), fields.take(4), fields.take(SIGNATURE_LENGTH), fields.fixed(4)
        try:
            Ed25519PublicKey.from_public_bytes(owner).verify(grant, b"dhtfs-grant-v1\0" + signer + rights)
            Ed25519PublicKey.from_public_bytes(signer).verify(signature, b"dhtfs-record-v1\0" + signed)
        except InvalidSignature:
            raise ReadError(f"record {id.hex()} has a bad signature") from None
        yield Record(id, signer, int.from_bytes(rights, "little"), epoch, signed[fields.offset :])


def follow_published(journal: Journal, published: Link) -> Link:
    label_key, sealing_key = published.root.id, published.root.key
    targets: dict[tuple[int, bytes], Link] = {}
    for record in verified_records(journal, label_key):
        require(record.signer == label_key and record.rights == 0, f"record {record.id.hex()} is not a pointer")
        plain = record.open(sealing_key, label_key)
        version, kind = plain.take(2)
        require(version == 1 and kind in (FILE, DIRECTORY, WITHDRAWN), f"unknown pointer: version {version}, kind {kind}")
        number = plain.fixed(8)
        targets[number, record.id] = Link(kind, Reference(plain.id(), plain.id()))
        plain.finish()
    require(bool(targets), "the published link has no pointer")
    target = targets[max(targets)]
    require(target.kind != WITHDRAWN, "the published link is withdrawn")
    return target
