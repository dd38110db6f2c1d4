//! The ring as the list of members describes it, whether they are up or not.
//!
//! Routes name the nodes that the ring believes to be up. This tells where blocks would be if
//! all were, and stands in when no route can be had.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use dhtfs_chord::{Id, Member, MemberState, NodeId, preference};
use dhtfs_rpc::is_relay_only;
use dhtfs_storage::{BlockId, Span};

/// Members whose records have been verified, and their positions. Relay-only nodes are kept apart,
/// since no question about data concerns them.
pub(super) struct RingView {
    members: BTreeMap<NodeId, Arc<Member>>,
    positions: Vec<(Id, Arc<Member>)>,
    relays: Vec<Arc<Member>>,
}

impl RingView {
    /// Takes the newest record of each node.
    pub fn new(records: impl IntoIterator<Item = Arc<Member>>) -> Self {
        let mut records: Vec<_> = records.into_iter().collect();
        records.sort_by_key(|member| member.version);
        let mut members = BTreeMap::new();
        members.extend(records.into_iter().map(|member| (member.id, member)));
        members.retain(|_, member| member.standing != MemberState::Left);
        let relays: Vec<Arc<Member>> = members
            .values()
            .filter(|it| is_relay_only(it))
            .cloned()
            .collect();
        members.retain(|_, member| !is_relay_only(member));
        let mut positions = Vec::new();
        for member in members.values() {
            let own = member.positions().into_iter();
            positions.extend(own.map(|position| (position, Arc::clone(member))));
        }
        positions.sort_by_key(|(position, _)| *position);
        Self {
            members,
            positions,
            relays,
        }
    }

    /// Every member, relay-only ones too, in order of id.
    pub fn everyone(&self) -> Vec<Arc<Member>> {
        let mut all: Vec<Arc<Member>> =
            self.members.values().chain(&self.relays).cloned().collect();
        all.sort_by_key(|member| member.id);
        all
    }

    /// The members that store, or are handing over what they stored.
    pub fn members(&self) -> Vec<Arc<Member>> {
        self.members.values().cloned().collect()
    }

    pub fn member(&self, id: NodeId) -> Option<&Arc<Member>> {
        self.members
            .get(&id)
            .or_else(|| self.relays.iter().find(|relay| relay.id == id))
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// How many members take blocks.
    pub fn active(&self) -> usize {
        let is_active = |member: &&Arc<Member>| member.standing == MemberState::Active;
        self.members.values().filter(is_active).count()
    }

    /// Whether `member` is a node, or a newer record of one, that this does not have.
    pub fn lacks(&self, member: &Member) -> bool {
        self.member(member.id)
            .is_none_or(|known| known.version < member.version)
    }

    /// Every member in ring order from the successor of `id`, each with its first position.
    pub fn order(&self, id: BlockId) -> Vec<(Id, Arc<Member>)> {
        let start = self.positions.partition_point(|(at, _)| *at < key(id));
        let (before, from) = self.positions.split_at(start);
        let mut seen = HashSet::new();
        (from.iter().chain(before))
            .filter(|(_, member)| seen.insert(member.id))
            .take(self.len())
            .cloned()
            .collect()
    }

    /// The nodes on which `id` belongs.
    pub fn holders(&self, id: BlockId, copies: usize) -> Vec<Arc<Member>> {
        holders(&self.order(id), copies)
    }

    /// The whole id space, cut so that all ids of a span have the same holders.
    pub fn arcs(&self) -> Vec<Span> {
        let mut arcs = Vec::new();
        let mut rest = Some(Span::ALL);
        for (position, _) in &self.positions {
            let last = BlockId::from_bytes(*position.as_bytes());
            if let Some(span) = rest {
                arcs.push(Span { last, ..span });
                rest = span.after(last);
            }
        }
        arcs.extend(rest);
        arcs
    }
}

/// The holders among the nodes of a route.
pub(super) fn holders(route: &[(Id, Arc<Member>)], copies: usize) -> Vec<Arc<Member>> {
    let mut nodes = preference(route, copies);
    nodes.truncate(copies);
    nodes
}

/// A block's point on the circle.
pub(super) fn key(id: BlockId) -> Id {
    Id::from_bytes(*id.as_bytes())
}
