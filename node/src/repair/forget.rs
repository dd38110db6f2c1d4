//! Forgetting releases, once no node is left that could bring their blocks back.

use std::sync::Arc;

use dhtfs_chord::{Member, MemberState, preference};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{Refusal, Verdict, is_relay_only};
use dhtfs_storage::{BlockId, Keyspace, Row};
use futures::future::join_all;

use super::Repair;
use super::survey::{RingArc, clockwise_from};
use crate::disk::read::fitting;

/// How many members past a block's holders are taken to have held it at some time.
const FORMER_HOLDERS: usize = 8;

impl Repair {
    /// Drops the rows that have only releases left, after every member that may hold their
    /// blocks has applied those. While one is away, they stay.
    pub(super) async fn forget_releases(&self, arcs: &[RingArc]) -> Result<(), Refusal> {
        // A friend's machine may be off for days, and this node's disk should sleep meanwhile.
        let is_held_up = |arc: &RingArc| self.is_any_away(&self.possible_holders(arc.span.last));
        if arcs.iter().all(is_held_up) {
            return Ok(());
        }
        let mut after = None;
        loop {
            let spent = self
                .disk
                .with(move |store| store.spent(after, MAX_BATCH_ITEMS));
            let mut rows = spent.await?;
            let Some(first) = rows.first().map(|row| row.id) else {
                return Ok(());
            };
            let Some(arc) = arcs.iter().find(|arc| arc.span.last >= first) else {
                return Ok(());
            };
            rows.retain(|row| arc.span.contains(row.id));
            rows.truncate(fitting(&rows, u64::MAX));
            after = Some(arc.span.last);
            if let Some(last) = rows.last().map(|row| row.id)
                && self.upkeep.throttled(self.all_apply(last, &rows)).await
            {
                let forgotten = self
                    .disk
                    .with(move |store| store.discard(Keyspace::Blocks, &rows));
                forgotten.await?;
                after = Some(last);
            }
        }
    }

    /// Offers the releases in `rows`, which lie in the arc of `id`, to every node that may hold
    /// their blocks. Returns whether all have applied them.
    async fn all_apply(&self, id: BlockId, rows: &[Row]) -> bool {
        let others = self.possible_holders(id);
        if self.is_any_away(&others) {
            return false;
        }
        let offer = |other| self.offer(other, Keyspace::Blocks, rows.to_vec(), false);
        let applied =
            |answer: Option<Vec<Verdict>>| answer.is_some_and(|v| !v.contains(&Verdict::Full));
        let answers = join_all(others.iter().map(offer)).await;
        // A retired node may have come back while the answers were awaited.
        let was_asked = |holder: &Arc<Member>| others.iter().any(|other| other.id == holder.id);
        answers.into_iter().all(applied) && self.possible_holders(id).iter().all(was_asked)
    }

    fn is_any_away(&self, nodes: &[Arc<Member>]) -> bool {
        nodes.iter().any(|node| self.chord.is_suspect(node.id))
    }

    /// The other nodes that hold the block `id`, or may once have. They are taken from all known
    /// members, since a route leaves out those that are away.
    fn possible_holders(&self, id: BlockId) -> Vec<Arc<Member>> {
        let clockwise = clockwise_from(id);
        let members = self.chord.members();
        let place = |member: &Arc<Member>| {
            let position = member.positions().into_iter().min_by_key(&clockwise)?;
            Some((position, Arc::clone(member)))
        };
        let mut ring_order: Vec<_> = members.iter().filter_map(place).collect();
        ring_order.sort_by_key(|(position, _)| clockwise(position));
        let mut holders = preference(&ring_order, self.peers.copies());
        holders.truncate(self.peers.copies() + FORMER_HOLDERS);
        let leaving = members
            .iter()
            .filter(|it| it.standing == MemberState::Leaving && !is_relay_only(it));
        holders.extend(leaving.cloned());
        holders.retain(|holder| holder.id != self.id);
        holders
    }
}
