//! Finding, by fingerprints, where this node and the holders of its arcs differ.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{Request, Response};
use dhtfs_storage::{BlockId, Fingerprint, Shelf, Span};
use futures::future::join_all;
use tokio::time::Instant;

use super::Notes;
use super::survey::Stretch;
use crate::Node;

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
pub(super) struct Situation {
    order: Vec<(NodeId, u64)>,
    mine: Fingerprint,
    is_full: bool,
    /// This node's live rows that have no good body. No fingerprint shows their claims.
    lost: Vec<BlockId>,
    /// The other holders that answered, each with its fingerprint and whether it is full.
    theirs: BTreeMap<NodeId, (Fingerprint, bool)>,
}

impl Situation {
    /// How many other holders seem to have all that this node has.
    fn safety(&self) -> usize {
        let is_whole = |(print, _): &&(Fingerprint, bool)| print.count >= self.mine.count;
        self.theirs.values().filter(is_whole).count()
    }
}

impl Node {
    /// Brings the holders of each arc up to what this node has, the most endangered arc first.
    pub(super) async fn mend(&self, shelf: Shelf, arcs: &[Stretch], notes: &mut Notes) {
        let situations = self.situations(shelf, arcs).await.unwrap_or_default();
        let mut work: Vec<_> = arcs.iter().zip(situations).collect();
        work.sort_by_key(|(_, situation)| situation.safety());
        notes
            .exhausted
            .retain(|_, (_, at)| at.elapsed() < RETRY_EXHAUSTED);
        for (arc, situation) in work {
            let key = (shelf, arc.span);
            let is_exhausted =
                (notes.exhausted.get(&key)).is_some_and(|(was, _)| *was == situation);
            let is_level = arc.is_holder(self.id)
                && situation.lost.is_empty()
                && (situation.theirs.values()).all(|(print, _)| *print == situation.mine);
            if is_exhausted || is_level || !self.mend_arc(shelf, arc, &situation).await {
                continue;
            }
            // A situation that mending has changed may come about again, and need it again.
            let after = self.situations(shelf, std::slice::from_ref(arc)).await;
            if after.is_some_and(|after| after.contains(&situation)) {
                notes.exhausted.insert(key, (situation, Instant::now()));
            }
        }
    }

    /// The situation of each arc, for one request to each holder.
    async fn situations(&self, shelf: Shelf, arcs: &[Stretch]) -> Option<Vec<Situation>> {
        let spans = arcs.iter().map(|arc| arc.span).collect();
        let mine = self.fingerprints(shelf, spans).await.ok()?;
        let wanted = (self.disk).with(move |store| store.wanted(shelf, None, MAX_LOST));
        let lost: Vec<BlockId> = wanted.await.ok()?.iter().map(|row| row.id).collect();
        let is_full = self.store().usage().full;
        let situation = |(arc, mine): (&Stretch, Fingerprint)| Situation {
            order: arc.order.iter().map(|m| (m.id, m.version)).collect(),
            mine,
            is_full,
            lost: (lost.iter().copied().filter(|&id| arc.span.contains(id))).collect(),
            theirs: BTreeMap::new(),
        };
        let mut situations: Vec<_> = arcs.iter().zip(mine).map(situation).collect();

        let mut shared: BTreeMap<NodeId, (&Arc<Member>, Vec<usize>)> = BTreeMap::new();
        for (index, arc) in arcs.iter().enumerate() {
            for holder in arc.holders_up().filter(|holder| holder.id != self.id) {
                let (_, indexes) = shared.entry(holder.id).or_insert((holder, Vec::new()));
                indexes.push(index);
            }
        }
        let answers = join_all(shared.values().map(|(holder, indexes)| async {
            let spans: Vec<_> = indexes.iter().map(|&index| arcs[index].span).collect();
            self.fingerprints_of(holder, shelf, &spans).await
        }));
        for ((holder, indexes), answer) in shared.values().zip(answers.await) {
            let (prints, full) = answer.unwrap_or_default();
            for (&index, print) in indexes.iter().zip(prints) {
                situations[index].theirs.insert(holder.id, (print, full));
            }
        }
        Some(situations)
    }

    /// Reconciles the parts of `arc` in which a holder differs from this node. Returns false if
    /// trying again might achieve more.
    async fn mend_arc(&self, shelf: Shelf, arc: &Stretch, situation: &Situation) -> bool {
        let is_silent = |m: &&Arc<Member>| m.id != self.id && !situation.theirs.contains_key(&m.id);
        let mut silent: Vec<_> = arc.holders_up().filter(is_silent).map(|m| m.id).collect();
        // Every row here belongs on other nodes, so all are offered in order to be handed over.
        if !arc.is_holder(self.id) {
            return self.reconcile(shelf, arc, &[arc.span], &mut silent).await;
        }
        // First this node's own lost bodies, then whatever each holder lacks.
        let alone = |&id: &BlockId| Span {
            first: id,
            last: id,
        };
        let lost: Vec<Span> = situation.lost.iter().map(alone).collect();
        let mut complete = self.reconcile(shelf, arc, &lost, &mut silent).await;
        for holder in arc.holders() {
            let theirs = situation.theirs.get(&holder.id);
            if theirs.is_some_and(|(print, _)| *print != situation.mine) {
                complete &= match self.differences(holder, shelf, arc.span).await {
                    Some(spans) => self.reconcile(shelf, arc, &spans, &mut silent).await,
                    None => false,
                };
            }
        }
        complete
    }

    /// Narrow spans that cover every row in `span` that this node has and `peer` lacks or has with
    /// other claims. It descends like a Merkle tree, splitting only the spans whose fingerprints
    /// differ.
    async fn differences(&self, peer: &Arc<Member>, shelf: Shelf, span: Span) -> Option<Vec<Span>> {
        let (mut level, mut leaves) = (vec![span], Vec::new());
        while !level.is_empty() {
            let (theirs, _) = self.fingerprints_of(peer, shelf, &level).await?;
            let mine = self.fingerprints(shelf, level.clone()).await.ok()?;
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

    /// A peer's fingerprint of each span, and whether it is full.
    pub(crate) async fn fingerprints_of(
        &self,
        peer: &Arc<Member>,
        shelf: Shelf,
        spans: &[Span],
    ) -> Option<(Vec<Fingerprint>, bool)> {
        let (mut all, mut is_full) = (Vec::new(), false);
        for batch in spans.chunks(MAX_BATCH_ITEMS) {
            let spans = batch.to_vec();
            let reply = self.call(peer, Request::Fingerprints { shelf, spans }, Vec::new());
            match reply.await.ok()?.response {
                Response::Fingerprints { prints, full } if prints.len() == batch.len() => {
                    all.extend(prints);
                    is_full = full;
                }
                _ => return None,
            }
        }
        Some((all, is_full))
    }
}
