//! The envelope of a record: all that a node reads of it, to know that its owner wrote it.
//!
//! The record's kind is inside the payload, so nodes replicate kinds that they do not know.

use bytes::{Buf, BufMut, Bytes};
use dhtfs_certs::{PublicKey, SecretKey, Signature};
use dhtfs_storage::{Block, Span};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::limits::MAX_RECORD_BYTES;

const VERSION: u8 = 1;
const GRANT_CONTEXT: &str = "dhtfs-grant-v1";
const RECORD_CONTEXT: &str = "dhtfs-record-v1";

/// A record whose signatures hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Who wrote it, and for whom.
    pub grant: Grant,
    /// Which of the owner's keys seals the payload.
    pub epoch: u32,
    /// The sealed contents.
    pub payload: Bytes,
}

impl Record {
    /// The stored form, signed by `device`, the key that the grant names.
    pub fn sign(&self, device: &SecretKey) -> Block {
        let mut bytes = vec![VERSION];
        bytes.put_slice(&self.grant.owner.0);
        bytes.put_slice(&self.grant.device.0);
        bytes.put_u32_le(self.grant.rights);
        bytes.put_slice(&self.grant.signature.0);
        bytes.put_u32_le(self.epoch);
        bytes.put_slice(&self.payload);
        let signature = device.sign(RECORD_CONTEXT, &bytes);
        bytes.put_slice(&signature.0);
        Block::record(record_address(self.grant.owner), bytes.into())
    }

    /// Reads a stored record. `None` unless it is of this version, lies at its owner's address
    /// and is signed by a device that the owner has granted.
    pub fn verify(block: &Block) -> Option<Self> {
        let (signed, signature) = block.bytes().split_last_chunk()?;
        Self::parse(block.bytes()).filter(|Self { grant, .. }| {
            block.bytes().len() <= MAX_RECORD_BYTES
                && Span::of_address(record_address(grant.owner)).contains(block.id())
                && grant.holds()
                && (grant.device).verify(RECORD_CONTEXT, signed, &Signature(*signature))
        })
    }

    /// The version that `bytes` state, if it is not the one that this release reads.
    pub fn unknown_version(bytes: &[u8]) -> Option<u8> {
        bytes.first().copied().filter(|&version| version != VERSION)
    }

    /// Reads a record that has passed [`verify`](Self::verify) before, checking no signature.
    pub fn parse(bytes: &Bytes) -> Option<Self> {
        let (signed, _) = bytes.split_last_chunk::<64>()?;
        let (owner, rest) = signed.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (device, mut rest) = rest.split_first_chunk()?;
        let rights = rest.try_get_u32_le().ok()?;
        let (granted, mut rest) = rest.split_first_chunk()?;
        let epoch = rest.try_get_u32_le().ok()?;
        let grant = Grant {
            owner: PublicKey(*owner),
            device: PublicKey(*device),
            rights,
            signature: Signature(*granted),
        };
        Some(Self {
            grant,
            epoch,
            payload: bytes.slice_ref(rest),
        })
    }
}

/// An owner's signed permission for a device to write records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The owner's signing key.
    pub owner: PublicKey,
    /// The device's key.
    pub device: PublicKey,
    /// Bits that readers of the catalog interpret. Nodes do not.
    pub rights: u32,
    signature: Signature,
}

impl Grant {
    /// Grants `rights` to `device`. The same arguments give the same grant.
    pub fn new(owner: &SecretKey, device: PublicKey, rights: u32) -> Self {
        Self {
            owner: owner.public(),
            device,
            rights,
            signature: owner.sign(GRANT_CONTEXT, &statement(device, rights)),
        }
    }

    fn holds(&self) -> bool {
        let statement = statement(self.device, self.rights);
        self.owner
            .verify(GRANT_CONTEXT, &statement, &self.signature)
    }
}

fn statement(device: PublicKey, rights: u32) -> Vec<u8> {
    [&device.0[..], &rights.to_le_bytes()].concat()
}

/// The first half of the id of each of an owner's records.
pub fn record_address(owner: PublicKey) -> [u8; 16] {
    let hash = Sha256::new_with_prefix("dhtfs-records-v1")
        .chain_update(owner.0)
        .finalize();
    std::array::from_fn(|i| hash[i])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_holds_only_unaltered_and_at_its_owners_address() {
        let [owner, device] = [(); 2].map(|()| SecretKey::generate().unwrap());
        let record = Record {
            grant: Grant::new(&owner, device.public(), 3),
            epoch: 0,
            payload: Bytes::from_static(b"sealed"),
        };
        let block = record.sign(&device);
        assert_eq!(Record::verify(&block), Some(record.clone()));
        assert_eq!(Record::verify(&record.sign(&owner)), None);
        let elsewhere = Block::record([0; 16], block.bytes().clone());
        assert_eq!(Record::verify(&elsewhere), None);

        let at_home = |bytes| Record::verify(&Block::record(record_address(owner.public()), bytes));
        for at in 0..block.bytes().len() {
            let mut bytes = block.bytes().to_vec();
            bytes[at] ^= 1;
            assert_eq!(at_home(bytes.into()), None, "byte {at} flipped");
            assert_eq!(at_home(block.bytes().slice(..at)), None, "cut at {at}");
        }
    }
}
