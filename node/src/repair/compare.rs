//! Finding, by fingerprints, where this node and the holders of its arcs differ.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_storage::{BlockId, Fingerprint, Keyspace, Span};
use futures::future::join_all;
use tokio::time::Instant;

use super::PassState;
use super::Repair;
use super::survey::RingArc;

/// Into how many parts a span that differs is cut.
const FAN_OUT: usize = 16;
/// A span with so few rows is offered whole.
const LEAF_ROWS: u64 = 32;
/// The search for differences goes no deeper once it has so many spans.
const MAX_SPANS: usize = 16 * MAX_BATCH_ITEMS;
/// How many of its own bad copies a node sets out to replace in one pass.
const MAX_LOST: usize = 4 * MAX_BATCH_ITEMS;
/// An arc for which nothing more could be done is tried again after this, changed or not.
const RETRY_EXHAUSTED: Duration = Duration::from_secs(10 * 60);

/// A snapshot of all that decides what repair can do for one arc. While it stays the same, an arc
/// that could not be mended is not tried again.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct ArcState {
    preference_list: Vec<(NodeId, u64)>,
    copies: usize,
    mine: Fingerprint,
    is_full: bool,
    /// This node's live rows that have no good body. No fingerprint shows their claims.
    lost: Vec<BlockId>,
    /// The other holders that answered, each with its fingerprint and whether it is full.
    theirs: BTreeMap<NodeId, (Fingerprint, bool)>,
}

impl ArcState {
    /// How many other holders seem to have all that this node has.
    fn whole_holders(&self) -> usize {
        let is_whole = |(print, _): &&(Fingerprint, bool)| print.count >= self.mine.count;
        self.theirs.values().filter(is_whole).count()
    }
}

impl Repair {
    /// Brings the holders of each arc up to what this node has, the most endangered arc first.
    pub(super) async fn mend(&self, keyspace: Keyspace, arcs: &[RingArc], passes: &mut PassState) {
        let arc_states = self.arc_states(keyspace, arcs).await.unwrap_or_default();
        let mut work: Vec<_> = arcs.iter().zip(arc_states).collect();
        work.sort_by_key(|(_, state)| state.whole_holders());
        passes
            .exhausted
            .retain(|_, (_, at)| at.elapsed() < RETRY_EXHAUSTED);
        for (arc, state) in work {
            let key = (keyspace, arc.span);
            let is_exhausted = (passes.exhausted.get(&key)).is_some_and(|(was, _)| *was == state);
            let is_in_sync = arc.is_holder(self.id)
                && state.lost.is_empty()
                && (state.theirs.values()).all(|(print, _)| *print == state.mine);
            let handed_over: u64 = self.progress().handed_over;
            if is_exhausted || is_in_sync || !self.mend_arc(keyspace, arc, &state).await {
                continue;
            }
            // Mark the arc as exhausted only if mending left its state unchanged. A state that
            // mending did change may come about again, and must then be mended again. It may have
            // already, if a late offer has brought back a copy that was just handed over.
            let after = self.arc_states(keyspace, std::slice::from_ref(arc)).await;
            if after.is_some_and(|after| after.contains(&state))
                && self.progress().handed_over == handed_over
            {
                passes.exhausted.insert(key, (state, Instant::now()));
            }
        }
    }

    /// The state of each arc. The fingerprints are batched by holder, not asked for arc by arc.
    async fn arc_states(&self, keyspace: Keyspace, arcs: &[RingArc]) -> Option<Vec<ArcState>> {
        let spans = arcs.iter().map(|arc| arc.span).collect();
        let mine = self.disk.fingerprints(keyspace, spans).await.ok()?;
        let wanted = (self.disk).with(move |store| store.wanted(keyspace, None, MAX_LOST));
        let lost: Vec<BlockId> = wanted.await.ok()?.iter().map(|row| row.id).collect();
        let is_full = self.disk.store().usage().full;
        let state = |(arc, mine): (&RingArc, Fingerprint)| ArcState {
            preference_list: arc
                .preference_list
                .iter()
                .map(|m| (m.id, m.version))
                .collect(),
            copies: arc.copies,
            mine,
            is_full,
            lost: (lost.iter().copied().filter(|&id| arc.span.contains(id))).collect(),
            theirs: BTreeMap::new(),
        };
        let mut arc_states: Vec<_> = arcs.iter().zip(mine).map(state).collect();

        let mut shared: BTreeMap<NodeId, (&Arc<Member>, Vec<usize>)> = BTreeMap::new();
        for (index, arc) in arcs.iter().enumerate() {
            for holder in arc.holders_up().filter(|holder| holder.id != self.id) {
                let (_, indexes) = shared.entry(holder.id).or_insert((holder, Vec::new()));
                indexes.push(index);
            }
        }
        let answers = join_all(shared.values().map(|(holder, indexes)| async {
            let spans: Vec<_> = indexes.iter().map(|&index| arcs[index].span).collect();
            self.peers.fingerprints_of(holder, keyspace, &spans).await
        }));
        for ((holder, indexes), answer) in shared.values().zip(answers.await) {
            let (prints, full) = answer.unwrap_or_default();
            for (&index, print) in indexes.iter().zip(prints) {
                arc_states[index].theirs.insert(holder.id, (print, full));
            }
        }
        Some(arc_states)
    }

    /// Reconciles the parts of `arc` in which a holder differs from this node. Returns false if
    /// trying again might achieve more.
    async fn mend_arc(&self, keyspace: Keyspace, arc: &RingArc, state: &ArcState) -> bool {
        let is_silent = |m: &&Arc<Member>| m.id != self.id && !state.theirs.contains_key(&m.id);
        let mut silent: Vec<_> = arc.holders_up().filter(is_silent).map(|m| m.id).collect();
        // Every row here belongs on other nodes, so all are offered in order to be handed over.
        if !arc.is_holder(self.id) {
            return self
                .reconcile(keyspace, arc, &[arc.span], &mut silent)
                .await;
        }
        // First this node's own lost bodies, then whatever each holder lacks.
        let alone = |&id: &BlockId| Span {
            first: id,
            last: id,
        };
        let lost: Vec<Span> = state.lost.iter().map(alone).collect();
        let mut complete = self.reconcile(keyspace, arc, &lost, &mut silent).await;
        for holder in arc.holders() {
            let theirs = state.theirs.get(&holder.id);
            if theirs.is_some_and(|(print, _)| *print != state.mine) {
                complete &= match self.differences(holder, keyspace, arc.span).await {
                    Some(spans) => self.reconcile(keyspace, arc, &spans, &mut silent).await,
                    None => false,
                };
            }
        }
        complete
    }

    /// Narrow spans that cover every row in `span` that this node has and `peer` lacks or has with
    /// other claims. It descends like a Merkle tree, splitting only the spans whose fingerprints
    /// differ.
    async fn differences(
        &self,
        peer: &Arc<Member>,
        keyspace: Keyspace,
        span: Span,
    ) -> Option<Vec<Span>> {
        let mut level = vec![span];
        let mut leaves = Vec::new();
        while !level.is_empty() {
            let (theirs, _) = self.peers.fingerprints_of(peer, keyspace, &level).await?;
            let mine = self.disk.fingerprints(keyspace, level.clone()).await.ok()?;
            let mut next = Vec::new();
            for ((span, mine), theirs) in level.into_iter().zip(mine).zip(theirs) {
                if mine == theirs || mine.count == 0 {
                    continue;
                }
                // A peer that lacks half of a span is simply offered all of it.
                let is_worth_cutting = mine.count > LEAF_ROWS && theirs.count > mine.count / 2;
                if is_worth_cutting && next.len() + leaves.len() < MAX_SPANS {
                    next.extend(span.split(FAN_OUT));
                } else {
                    leaves.push(span);
                }
            }
            level = next;
        }
        Some(leaves)
    }
}
