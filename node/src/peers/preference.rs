//! Preference lists: which nodes are offered a block, and in what order.

use std::sync::Arc;

use dhtfs_chord::{Id, Member, MemberState, preference};
use dhtfs_rpc::limits::record_copies;
use dhtfs_storage::Keyspace;

use super::Peers;

/// Every route has at least this many nodes, or the whole ring. How many more depends on who
/// was asked.
const ROUTE_NODES: usize = 8;
/// How many members beyond a route are tried when all on it are full or down.
const MAX_OUTSIDERS: usize = 32;

impl Peers {
    /// How many nodes should hold each item in `keyspace`.
    pub(crate) fn copies_of(&self, keyspace: Keyspace) -> usize {
        match keyspace {
            Keyspace::Blocks => self.copies(),
            Keyspace::Records => record_copies(self.copies()),
        }
    }

    /// The preference list for a route's `nodes`: the holders, then the spares, then other members
    /// that seem to be up. Writes and repair both take the first of these that have room.
    ///
    /// All nodes must arrive at the same list, or two spares would pass a block back and forth.
    pub(crate) fn preference_list(
        &self,
        keyspace: Keyspace,
        nodes: &[(Id, Arc<Member>)],
    ) -> Vec<Arc<Member>> {
        let mut route = nodes.to_vec();
        if keyspace == Keyspace::Records {
            route.extend(self.further_zones(nodes));
        }
        let mut list = preference(&route, self.copies_of(keyspace));
        list.truncate(ROUTE_NODES.max(self.copies() + 2));
        let mut outsiders = self.chord.members();
        outsiders.retain(|member| {
            member.standing == MemberState::Active
                && list.iter().all(|taken| taken.id != member.id)
                && !self.chord.is_suspect(member.id)
        });
        // Each arc starts elsewhere among them, so that the overflow is shared.
        if let Some((start, _)) = nodes.first() {
            let before = outsiders.partition_point(|it| it.id.as_bytes() < start.as_bytes());
            outsiders.rotate_left(before);
        }
        list.extend(outsiders.into_iter().take(MAX_OUTSIDERS));
        list
    }

    /// The live members beyond `route` whose zones it lacks, in ring order.
    ///
    /// A route reaches on only until it has as many zones as a block has copies, and its length
    /// depends on who was asked. Records have more holders, on whom nodes would otherwise disagree.
    fn further_zones(&self, route: &[(Id, Arc<Member>)]) -> Vec<(Id, Arc<Member>)> {
        let (Some(&(first, _)), Some(&(last, _))) = (route.first(), route.last()) else {
            return Vec::new();
        };
        let clockwise = |position: &Id| (*position < first, *position);
        let lacks_zone = |member: &Arc<Member>| {
            member.zone.is_some() && route.iter().all(|(_, node)| node.zone != member.zone)
        };
        let mut further: Vec<(Id, Arc<Member>)> = (self.chord.members().into_iter())
            .filter(|member| lacks_zone(member) && !self.chord.is_suspect(member.id))
            .filter_map(|it| Some((it.positions().into_iter().min_by_key(clockwise)?, it)))
            .filter(|(position, _)| clockwise(position) > clockwise(&last))
            .collect();
        further.sort_by_key(|(position, _)| clockwise(position));
        further
    }
}
