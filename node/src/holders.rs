//! Which nodes are offered a block, and in what order.

use std::sync::Arc;

use dhtfs_chord::{Id, Member, Standing, preference};
use dhtfs_rpc::limits::RECORD_COPIES;
use dhtfs_storage::Shelf;

use crate::Node;

/// How many members beyond a route are tried when all on it are full or down.
const MAX_OUTSIDERS: usize = 32;

impl Node {
    /// How many nodes should hold each item on `shelf`.
    pub(crate) fn copies_of(&self, shelf: Shelf) -> usize {
        match shelf {
            Shelf::Blocks => self.copies,
            Shelf::Records => self.copies.max(RECORD_COPIES),
        }
    }

    /// The holders among a route's `nodes`, then its spares, then other members that seem to
    /// be up. Writes and repair both take the first of these that have room.
    pub(crate) fn candidates(&self, shelf: Shelf, nodes: &[(Id, Arc<Member>)]) -> Vec<Arc<Member>> {
        let mut order = preference(nodes, self.copies_of(shelf));
        let outsiders = self.chord.members().into_iter().filter(|member| {
            member.standing == Standing::Active
                && nodes.iter().all(|(_, node)| node.id != member.id)
                && !self.chord.is_suspect(member.id)
        });
        order.extend(outsiders.take(MAX_OUTSIDERS));
        order
    }
}
