//! Finding the arcs in which this node has rows, and who should hold each.

use std::sync::Arc;

use dhtfs_chord::{Id, Member, MemberState, NodeId, Route};
use dhtfs_storage::{BlockId, Keyspace, Span};

use super::Repair;
use super::absence::Absences;
use crate::node::point;

/// With fewer holders up than this, repair does not wait for the absent ones.
pub(super) const SAFE_COPIES: usize = 2;
/// After this many failed lookups the pass makes do with the arcs that it has.
const MAX_FAILED_LOOKUPS: usize = 4;

/// An arc of the ring: ids that all have the same preference list.
pub(super) struct RingArc {
    pub(super) span: Span,
    /// The nodes that are offered its blocks, in order. The first `copies` are the holders.
    pub(super) preference_list: Vec<Arc<Member>>,
    pub(super) copies: usize,
    /// Those in `preference_list` that are away but still waited for.
    pub(super) awaited: Vec<NodeId>,
}

impl RingArc {
    pub(super) fn holders(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.preference_list.iter().take(self.copies)
    }

    pub(super) fn is_holder(&self, node: NodeId) -> bool {
        self.holders().any(|holder| holder.id == node)
    }

    pub(super) fn holders_up(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.holders().filter(|m| !self.awaited.contains(&m.id))
    }
}

impl Repair {
    /// The arcs in which this node has rows, in order. It looks up the first row beyond each arc,
    /// so the cost follows the number of arcs and not of rows.
    pub(super) async fn survey(&self, keyspace: Keyspace, absences: &mut Absences) -> Vec<RingArc> {
        let members = self.chord.members().into_iter();
        let members: Vec<(Arc<Member>, Vec<Id>)> = members
            .filter(|member| member.standing == MemberState::Active && member.id != self.id)
            .map(|member| (Arc::clone(&member), member.positions()))
            .collect();
        let mut arcs = Vec::new();
        let mut failures = 0;
        let mut rest = Some(Span::ALL);
        while let Some(span) = rest.filter(|_| failures < MAX_FAILED_LOOKUPS) {
            let first = self.disk.with(move |store| store.first_id(keyspace, span));
            let Ok(Some(id)) = first.await else {
                break;
            };
            let route = self.chord.lookup(point(id)).await.ok();
            let Some(route) = route.filter(|route| route.contains(point(id))) else {
                failures += 1;
                rest = span.after(skip_ahead(id));
                continue;
            };
            let absent = self.absent_from(&route, point(id), &members);
            let span = extent(span, id, &route, &absent);
            arcs.push(self.arc(keyspace, span, &route, &absent, absences));
            rest = Span::ALL.after(span.last);
        }
        arcs
    }

    /// The members that would be on `route` if they were up, with their positions.
    fn absent_from<'a>(
        &self,
        route: &Route,
        key: Id,
        members: &'a [(Arc<Member>, Vec<Id>)],
    ) -> Vec<&'a (Arc<Member>, Vec<Id>)> {
        let end = route.nodes.last().map_or(key, |(position, _)| *position);
        let is_absent = |(member, positions): &&(Arc<Member>, Vec<Id>)| {
            route.nodes.iter().all(|(_, node)| node.id != member.id)
                && (self.chord.is_suspect(member.id)
                    || positions.iter().any(|p| p.is_in(route.after, end)))
        };
        members.iter().filter(is_absent).collect()
    }

    /// The arc of `span`. A member that has been away for less than `repair-after` keeps its place
    /// in the preference list, unless that would leave fewer than [`SAFE_COPIES`] holders up.
    fn arc(
        &self,
        keyspace: Keyspace,
        span: Span,
        route: &Route,
        absent: &[&(Arc<Member>, Vec<Id>)],
        absences: &mut Absences,
    ) -> RingArc {
        let copies = self.peers.copies_of(keyspace);
        let clockwise = clockwise_from(span.last);
        let mut nodes = route.nodes.clone();
        let mut awaited = Vec::new();
        for (member, positions) in absent {
            let next = positions.iter().copied().min_by_key(&clockwise);
            if absences.notice(member) < self.repair_after && !self.membership.is_leaving() {
                nodes.extend(next.map(|position| (position, Arc::clone(member))));
                awaited.push(member.id);
            }
        }
        nodes.sort_by_key(|(position, _)| clockwise(position));
        let mut arc = RingArc {
            span,
            preference_list: self.peers.preference_list(keyspace, &nodes),
            copies,
            awaited,
        };
        if arc.holders_up().count() < SAFE_COPIES.min(copies) {
            arc.preference_list = self.peers.preference_list(keyspace, &route.nodes);
            arc.awaited.clear();
        }
        if self.membership.is_leaving() {
            let faulty = self.faulty_targets.lock();
            arc.preference_list
                .sort_by_key(|node| faulty.contains(&node.id));
        }
        arc
    }
}

/// Orders positions by their distance after `id`.
pub(super) fn clockwise_from(id: BlockId) -> impl Fn(&Id) -> (bool, Id) {
    move |position| (*position < point(id), *position)
}

/// The part of `within` around `id` that no position cuts, not even an absent member's.
fn extent(within: Span, id: BlockId, route: &Route, absent: &[&(Arc<Member>, Vec<Id>)]) -> Span {
    let cuts = absent.iter().flat_map(|(_, positions)| positions);
    let mut span = within;
    for cut in cuts.chain([&route.after, &route.through]) {
        let cut = BlockId::from_bytes(*cut.as_bytes());
        if cut >= id {
            span.last = span.last.min(cut);
        } else {
            span = span.after(cut).unwrap_or(span);
        }
    }
    span
}

/// The last id that shares its first byte with `id`: where to go on after a failed lookup.
fn skip_ahead(id: BlockId) -> BlockId {
    let mut bytes = [0xff; 32];
    bytes[0] = id.as_bytes()[0];
    BlockId::from_bytes(bytes)
}
