//! The signed, numbered record in which a node describes itself.

use serde::{Deserialize, Serialize};

use super::address::Tagged;
use crate::limits::{
    MAX_ADDRESS_BYTES, MAX_ADDRESSES, MAX_POSITIONS, MAX_PROOF_BYTES, MAX_ZONE_BYTES, SLOT_RANGE,
};
use crate::{Address, Id, NodeId};

/// What a node says about itself. Of two records of one node, the higher version counts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The node.
    pub id: NodeId,
    /// Raised by the node whenever another field changes.
    pub version: u64,
    /// Where it listens, best first.
    pub addresses: Vec<Address>,
    /// Nodes that may fail together share a zone. One without is a zone to itself.
    pub zone: Option<String>,
    /// The bytes it offers.
    pub capacity: Option<u64>,
    /// The ring's unit of capacity, as this node knows it.
    pub unit: Option<u64>,
    /// The slot numbers, without repeats. Slot `i` puts the node at the position `hash(id, i)`.
    pub slots: Vec<u16>,
    /// Whether it holds blocks and routes.
    pub standing: MemberState,
    /// Its key and its signature over [`Member::signed_bytes`]. Only the host reads this.
    pub proof: Vec<u8>,
}

/// How far a node takes part in the ring.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum MemberState {
    /// It routes and holds blocks.
    Active,
    /// It routes, but no block belongs on it.
    Leaving,
    /// It has gone and is not waited for.
    Left,
}

impl Member {
    /// Its points on the circle, in the order of its slots.
    pub fn positions(&self) -> Vec<Id> {
        let position = |&slot| self.id.position(slot);
        self.slots.iter().map(position).collect()
    }

    /// Whether every field is within the limits. Says nothing about the signature.
    pub fn is_well_formed(&self) -> bool {
        let fits = |address: &Address| match address {
            Address::Ip(_) => true,
            Address::Name { host, port } => size_of_val(port) + host.len() <= MAX_ADDRESS_BYTES,
            Address::Unknown { bytes, .. } => bytes.len() <= MAX_ADDRESS_BYTES,
        };
        let is_new_slot = |(index, slot): (usize, &u16)| {
            *slot < SLOT_RANGE && !self.slots[..index].contains(slot)
        };
        self.addresses.len() <= MAX_ADDRESSES
            && self.addresses.iter().all(fits)
            && self.zone.as_ref().map_or(0, String::len) <= MAX_ZONE_BYTES
            && self.unit != Some(0)
            && self.slots.len() <= MAX_POSITIONS
            && (!self.slots.is_empty() || self.standing == MemberState::Left)
            && self.slots.iter().enumerate().all(is_new_slot)
            && self.proof.len() <= MAX_PROOF_BYTES
    }

    /// Every field but the proof, encoded so that different records give different bytes.
    pub fn signed_bytes(&self) -> Vec<u8> {
        fn number(out: &mut Vec<u8>, number: u64) {
            out.extend(number.to_le_bytes());
        }
        fn counted(out: &mut Vec<u8>, bytes: &[u8]) {
            number(out, bytes.len() as u64);
            out.extend(bytes);
        }

        let mut out = b"dhtfs-member-v1".to_vec();
        out.extend(self.id.as_bytes());
        number(&mut out, self.version);
        number(&mut out, self.addresses.len() as u64);
        for address in &self.addresses {
            let Tagged { tag, bytes } = address.clone().into();
            out.push(tag);
            counted(&mut out, &bytes);
        }
        out.push(self.zone.is_some().into());
        counted(&mut out, self.zone.as_deref().unwrap_or("").as_bytes());
        for size in [self.capacity, self.unit] {
            out.push(size.is_some().into());
            number(&mut out, size.unwrap_or(0));
        }
        number(&mut out, self.slots.len() as u64);
        out.extend(self.slots.iter().flat_map(|slot| slot.to_le_bytes()));
        out.push(match self.standing {
            MemberState::Active => 0,
            MemberState::Leaving => 1,
            MemberState::Left => 2,
        });
        out
    }
}
