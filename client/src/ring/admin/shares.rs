//! What each member keeps in the ring, and what it holds for the ring in turn.

use std::collections::BTreeMap;

use dhtfs_certs::MemberId;
use dhtfs_rpc::limits::MAX_ACCOUNTS_LISTED;
use dhtfs_rpc::{NodeHealth, member_id, name_of};

use super::status::Status;

/// One member's balance, as far as the nodes that answer can tell.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Share {
    /// The name of its node, if it has one.
    pub name: Option<String>,
    /// The bytes of its data on all nodes, every copy counted.
    pub stores: u64,
    /// The bytes that its node holds, unless it has none that answers.
    pub gives: Option<u64>,
}

impl Status {
    /// The share of each member that has a node or has stored something.
    #[doc(hidden)]
    pub fn shares(&self) -> BTreeMap<MemberId, Share> {
        let mut shares: BTreeMap<MemberId, Share> = BTreeMap::new();
        for node in &self.nodes {
            let share: &mut Share = shares.entry(member_id(node.member.id)).or_default();
            share.name = name_of(&node.member);
            share.gives = node.report.as_ref().ok().map(|report| report.usage.bytes);
            let accounts: Option<Vec<(MemberId, u64)>> =
                node.health.extensions.get(NodeHealth::ACCOUNTS);
            for (member, bytes) in accounts.into_iter().flatten().take(MAX_ACCOUNTS_LISTED) {
                let stores: &mut u64 = &mut shares.entry(member).or_default().stores;
                *stores = stores.saturating_add(bytes);
            }
        }
        shares
    }
}
