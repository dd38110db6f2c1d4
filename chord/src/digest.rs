//! Short digests with which peers find out that nothing has changed.
//!
//! They guard against accident only: a member that forges one can as well lie outright.

use crate::{Member, NodeId};

/// Folds `value` into `digest`, with the finalizer of SplitMix64.
pub(crate) fn fold(digest: u64, value: u64) -> u64 {
    let mut mixed = (digest.rotate_left(1) ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15);
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

pub(crate) fn of_node(node: NodeId) -> u64 {
    let (words, _) = node.as_bytes().as_chunks();
    let words = words.iter().map(|word| u64::from_le_bytes(*word));
    words.fold(0, fold)
}

/// Covers the record's contents as well as its version. A node that was restored from a snapshot
/// may have signed two records with one version. Gossip must see that they differ, so that the node
/// hears of the other record and supersedes it.
pub(crate) fn of_record(member: &Member, retired: bool) -> u64 {
    let bytes = member.signed_bytes();
    let (words, rest) = bytes.as_chunks();
    let words = words.iter().map(|word| u64::from_le_bytes(*word));
    let rest = rest.iter().map(|&byte| u64::from(byte));
    words.chain(rest).fold(retired.into(), fold)
}

/// Differs from node to node and from run to run.
pub(crate) fn of_run(member: &Member) -> u64 {
    fold(fold(of_node(member.id), member.version), 0)
}
