//! What a node says of its ability to keep data, and the losses that a ring remembers.

use std::fmt;

use dhtfs_chord::{Address, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::codec;

/// Fields that a later release adds to a structure: a tag and the encoded value of each.
/// A reader skips the tags that it does not know.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extensions(pub Vec<(u16, Vec<u8>)>);

impl Extensions {
    /// The value under `tag`, if there is one and it decodes.
    pub fn get<T: DeserializeOwned>(&self, tag: u16) -> Option<T> {
        let (_, bytes) = self.0.iter().find(|(found, _)| *found == tag)?;
        codec::decode(bytes).ok()
    }

    /// Adds `value` under `tag`.
    pub fn put<T: Serialize>(&mut self, tag: u16, value: &T) {
        self.0.push((tag, codec::encode(value)));
    }

    /// Their bytes, counting 8 more for each.
    pub(crate) fn weight(&self) -> usize {
        self.0.iter().map(|(_, value)| 8 + value.len()).sum()
    }
}

/// The answer to [`crate::Request::Health`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeHealth {
    /// What a probe of its disk has just found.
    pub fault: Option<DiskFault>,
    /// Where a second process runs with its identity, if one does.
    pub twin: Option<Address>,
    /// Whether its store has all that it was ever given.
    pub history: StoreHistory,
    /// The members that it has not caught up with since it started. They may have data that
    /// belongs on it and never got there.
    pub unsynced: Vec<NodeId>,
    /// Whether repair is fetching, or waiting for `--limit-repair` to let it fetch more.
    pub is_fetching: bool,
    /// Every loss that it knows of, closed ones too.
    pub losses: Vec<Loss>,
    /// Further fields.
    pub extensions: Extensions,
}

impl NodeHealth {
    /// The extension with the copies that the node goes by, a `u8`.
    pub const COPIES: u16 = 1;
    /// The extension with the bytes that members keep on the node, a `Vec<(MemberId, u64)>`.
    pub const ACCOUNTS: u16 = 2;
    /// The extension with the ring's settings, a [`crate::RingSettings`].
    pub const SETTINGS: u16 = 3;
}

/// Why a node's disk cannot do its job. A full disk is no fault.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskFault {
    /// What is wrong.
    pub kind: FaultKind,
    /// What the system said. The text is the node's, so it is shown escaped.
    pub detail: String,
}

/// The ways in which a disk fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FaultKind {
    /// Calls to it do not return.
    Stalled,
    /// It can be read but not written.
    ReadOnly,
    /// It returns errors. A kind that this release does not know is read as this one.
    #[serde(other)]
    Io,
}

impl FaultKind {
    /// One word for it, in reports and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Stalled => "stalled",
            Self::ReadOnly => "read-only",
            Self::Io => "failing",
        }
    }
}

impl fmt::Display for DiskFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let detail = &self.detail;
        match self.kind {
            FaultKind::Stalled => f.write_str("its disk does not answer"),
            FaultKind::ReadOnly => write!(f, "its disk is read-only: {detail:?}"),
            FaultKind::Io => write!(f, "its disk fails: {detail:?}"),
        }
    }
}

/// How a node came by its store. Every store is `Kept` once its node has caught up with all
/// the other members.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum StoreHistory {
    /// It has what the node acknowledged.
    #[default]
    Kept,
    /// The node has joined, and its share may still lie on the former holders.
    New,
    /// The node held data, and then found its store empty.
    #[serde(other)]
    Emptied,
}

/// A record that a node went, or lost its store, with what may have been the last copy of
/// something.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    /// The node.
    pub node: NodeId,
    /// The version of its record at the time. With `node`, it identifies the loss.
    pub version: u64,
    /// What happened.
    pub cause: LossCause,
    /// Whether someone has accepted the loss, or the node is back with its store. Of two
    /// accounts of one loss, the closed one counts.
    pub is_closed: bool,
    /// Further fields.
    pub extensions: Extensions,
}

/// What happened to the node of a [`Loss`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LossCause {
    /// `retire --force`.
    Retired,
    /// `revoke --force`.
    Revoked,
    /// `leave --force`.
    Left,
    /// It lost its store, along with enough other nodes to have held every copy of a block.
    Emptied,
    /// One that this release does not know.
    #[serde(other)]
    Unknown,
}

impl Loss {
    /// The most bytes of extensions that one may carry, counting 8 more for each.
    const MAX_EXTENSION_BYTES: usize = 512;

    /// An open loss.
    pub fn new(node: NodeId, version: u64, cause: LossCause) -> Self {
        Self {
            node,
            version,
            cause,
            is_closed: false,
            extensions: Extensions::default(),
        }
    }

    /// Merges this loss into `losses`, which are sorted by node and version. The order of merges
    /// does not matter.
    pub fn merge_into(self, losses: &mut Vec<Loss>) {
        let key = |loss: &Loss| (loss.node, loss.version);
        match losses.binary_search_by_key(&key(&self), key) {
            Ok(at) => losses[at].is_closed |= self.is_closed,
            Err(at) => losses.insert(at, self),
        }
    }

    /// Whether its extensions are short enough to be passed on.
    pub fn is_within_limits(&self) -> bool {
        self.extensions.weight() <= Self::MAX_EXTENSION_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::codec::decode;

    #[test]
    fn kinds_of_a_later_release_are_read_as_the_worst_known() {
        assert_eq!(decode(&[9]), Ok(FaultKind::Io));
        assert_eq!(decode(&[9]), Ok(StoreHistory::Emptied));
        assert_eq!(decode(&[9]), Ok(LossCause::Unknown));
    }

    #[test]
    fn a_closed_loss_stays_closed_in_any_order() {
        let open = Loss::new(NodeId::from_bytes([1; 32]), 4, LossCause::Retired);
        let closed = Loss {
            is_closed: true,
            ..open.clone()
        };
        for order in [[&open, &closed], [&closed, &open]] {
            let mut losses = Vec::new();
            for loss in order {
                loss.clone().merge_into(&mut losses);
            }
            assert_eq!(losses, std::slice::from_ref(&closed));
        }
    }
}
