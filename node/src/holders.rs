//! Which nodes are offered a block, and in what order.

use std::sync::Arc;

use dhtfs_chord::{Id, Member, Standing, preference};
use dhtfs_rpc::limits::record_copies;
use dhtfs_storage::Shelf;

use crate::Node;

/// Every route has at least this many nodes, or the whole ring. How many more depends on who
/// was asked.
const ROUTE_NODES: usize = 8;
/// How many members beyond a route are tried when all on it are full or down.
const MAX_OUTSIDERS: usize = 32;

impl Node {
    /// How many nodes should hold each item on `shelf`.
    pub(crate) fn copies_of(&self, shelf: Shelf) -> usize {
        match shelf {
            Shelf::Blocks => self.copies,
            Shelf::Records => record_copies(self.copies),
        }
    }

    /// The holders among a route's `nodes`, then its spares, then other members that seem to
    /// be up. Writes and repair both take the first of these that have room.
    ///
    /// All nodes must arrive at one order, or two spares would pass a block back and forth.
    pub(crate) fn candidates(&self, shelf: Shelf, nodes: &[(Id, Arc<Member>)]) -> Vec<Arc<Member>> {
        let mut order = preference(nodes, self.copies_of(shelf));
        order.truncate(ROUTE_NODES.max(self.copies + 2));
        let mut outsiders = self.chord.members();
        outsiders.retain(|member| {
            member.standing == Standing::Active
                && order.iter().all(|taken| taken.id != member.id)
                && !self.chord.is_suspect(member.id)
        });
        // Each arc starts elsewhere among them, so that the overflow is shared.
        if let Some((start, _)) = nodes.first() {
            let before = outsiders.partition_point(|it| it.id.as_bytes() < start.as_bytes());
            outsiders.rotate_left(before);
        }
        order.extend(outsiders.into_iter().take(MAX_OUTSIDERS));
        order
    }
}
