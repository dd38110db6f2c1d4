//! What a node's record says beside where it listens: its relays, its name and its release.
//!
//! A record has no room for new fields, so these are addresses of kinds that `dhtfs/1` passes on
//! unread.

use dhtfs_chord::{Address, Member, MemberState, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::codec;
use crate::Extensions;

const TAG_RELAY: u8 = 2;
const TAG_PROFILE: u8 = 3;
/// The most that one address of a record may hold.
const MAX_ENCODED_BYTES: usize = 255;

/// A node that passes packets on to the one in whose record it is named.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Relay {
    /// The relay.
    pub id: NodeId,
    /// Where it listens.
    pub addresses: Vec<Address>,
}

/// What a node says of itself. One of the first release has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// A name for people. The text is the node's, so it is shown escaped.
    pub name: String,
    /// The version of dhtfs that it runs, likewise.
    pub version: String,
    /// Whether others can dial it.
    pub reach: Reach,
    /// Whether it stores nothing. It is then `Leaving`, so that `dhtfs/1` nodes send it no blocks.
    pub is_relay_only: bool,
    /// Further fields.
    pub extensions: Extensions,
}

/// What other nodes found when they dialled a node from a port that it had never sent to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reach {
    /// They got through, so it can be a relay.
    Open,
    /// A router or a firewall is in the way.
    Closed,
    /// None has tried yet.
    #[default]
    #[serde(other)]
    Unknown,
}

impl Relay {
    /// The relays among a node's `addresses`.
    pub fn among(addresses: &[Address]) -> Vec<Self> {
        decode_all(addresses, TAG_RELAY).collect()
    }

    /// Its form in a record, with as many of its addresses as fit.
    pub fn to_address(&self) -> Address {
        let mut relay: Self = self.clone();
        while codec::encode(&relay).len() > MAX_ENCODED_BYTES {
            relay.addresses.pop();
        }
        Address::Unknown {
            tag: TAG_RELAY,
            bytes: codec::encode(&relay),
        }
    }
}

impl Profile {
    /// The longest name.
    pub const MAX_NAME_BYTES: usize = 64;

    /// The profile among a node's `addresses`.
    pub fn among(addresses: &[Address]) -> Option<Self> {
        decode_all(addresses, TAG_PROFILE).next()
    }

    /// The profile of `member`.
    pub fn of(member: &Member) -> Option<Self> {
        Self::among(&member.addresses)
    }

    /// Its form in a record.
    pub fn to_address(&self) -> Address {
        Address::Unknown {
            tag: TAG_PROFILE,
            bytes: codec::encode(self),
        }
    }
}

fn decode_all<T: DeserializeOwned>(addresses: &[Address], wanted: u8) -> impl Iterator<Item = T> {
    addresses.iter().filter_map(move |address| match address {
        Address::Unknown { tag, bytes } if *tag == wanted && bytes.len() <= MAX_ENCODED_BYTES => {
            codec::decode(bytes).ok()
        }
        _ => None,
    })
}

/// Those of `addresses` that name a UDP port.
pub fn dialable(addresses: &[Address]) -> impl Iterator<Item = &Address> {
    (addresses.iter()).filter(|address| !matches!(address, Address::Unknown { .. }))
}

/// Whether only its own machine can reach `member`.
pub fn is_on_loopback(member: &Member) -> bool {
    let is_loopback = |address: &Address| matches!(address, Address::Ip(a) if a.ip().is_loopback());
    dialable(&member.addresses).all(is_loopback) && Relay::among(&member.addresses).is_empty()
}

/// Whether `member` stores nothing, and so never had the last copy of anything.
pub fn is_relay_only(member: &Member) -> bool {
    member.standing != MemberState::Active && Profile::of(member).is_some_and(|it| it.is_relay_only)
}

/// Whether others have dialled `member` and not got through.
pub fn is_closed(member: &Member) -> bool {
    Profile::of(member).is_some_and(|profile| profile.reach == Reach::Closed)
}

/// The name of `member`, if it has one.
pub fn name_of(member: &Member) -> Option<String> {
    (Profile::of(member).map(|profile| profile.name)).filter(|name| !name.is_empty())
}

/// Whether a node with these `addresses` may be out of reach at all of them.
pub(crate) fn may_be_behind_router(addresses: &[Address]) -> bool {
    Profile::among(addresses).is_some_and(|profile| profile.reach != Reach::Open)
        || !Relay::among(addresses).is_empty()
}
