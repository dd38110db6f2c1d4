//! The one step of repair: offer rows down their preference list until each has enough holders.

use std::collections::BTreeMap;
use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{Offered, Request, Response, Verdict};
use dhtfs_storage::{Keyspace, Row, Span};

use super::Repair;
use super::survey::{RingArc, SAFE_COPIES};
use crate::disk::read::{fitting, page};

/// The bodies that one offer may stand for, which bounds how long it takes.
const MAX_OFFER_BYTES: u64 = 32 << 20;

/// What the nodes of its preference list have answered for one row.
pub(super) struct Tally {
    pub(super) row: Row,
    /// Other nodes that have the body and these claims on their disks.
    pub(super) confirmed: Vec<Arc<Member>>,
    /// Nodes that had no room, if only for a claim, and so may yet have the body.
    full: Vec<Arc<Member>>,
    /// Nodes that count as holders without having confirmed: they are away but awaited, silent,
    /// still fetching, or giving up their own copy. They stop the row from going to a spare, but
    /// never justify dropping a copy.
    presumed: usize,
    /// Whether this node came up in the preference list before the row had enough holders, so that
    /// it keeps its copy.
    pub(super) kept: bool,
    /// Whether asking again might get a better answer.
    is_pending: bool,
}

impl Repair {
    /// Reconciles the live rows in `spans`. Nodes that fail to answer are added to `silent` and
    /// not asked again. Says whether all was done that could be.
    pub(super) async fn reconcile(
        &self,
        keyspace: Keyspace,
        arc: &RingArc,
        spans: &[Span],
        silent: &mut Vec<NodeId>,
    ) -> bool {
        let mut spans: Vec<Span> = spans.iter().rev().copied().collect();
        let mut rows: Vec<Row> = Vec::new();
        let mut complete = true;
        loop {
            while rows.len() < MAX_BATCH_ITEMS
                && let Some(span) = spans.pop()
            {
                let read = self.disk.with(move |store| page(store, keyspace, span));
                let Ok((found, rest)) = read.await else {
                    return false;
                };
                rows.extend(found.into_iter().filter(|row| row.is_live(keyspace)));
                spans.extend(rest);
            }
            if rows.is_empty() {
                return complete && silent.is_empty();
            }
            let batch = rows.drain(..fitting(&rows, MAX_OFFER_BYTES)).collect();
            complete &= self
                .upkeep
                .throttled(self.reconcile_batch(keyspace, arc, batch, silent))
                .await;
        }
    }

    /// Offers one batch, fetches the bodies that this node has lost, and hands over the copies that
    /// it need not keep. Returns false if trying again might achieve more.
    async fn reconcile_batch(
        &self,
        keyspace: Keyspace,
        arc: &RingArc,
        rows: Vec<Row>,
        silent: &mut Vec<NodeId>,
    ) -> bool {
        let tallies = self
            .offer_to_candidates(keyspace, arc, rows, silent, false)
            .await;
        let complete = tallies.iter().all(|tally| !tally.is_pending);
        if self.membership.is_leaving() {
            let is_confirmed = |tally: &&Tally| tally.row.present && !tally.confirmed.is_empty();
            let is_damaged = |tally: &&Tally| !tally.row.present && tally.confirmed.is_empty();
            let counts = &mut *self.leave_counts.lock();
            counts.confirmed += tallies.iter().filter(is_confirmed).count() as u64;
            counts.damaged += tallies.iter().filter(is_damaged).count() as u64;
        }
        let replaced = self.replace_lost(keyspace, &tallies).await;
        let surplus = self.surplus(keyspace, tallies);
        self.hand_over(keyspace, arc, surplus, silent).await && replaced && complete
    }

    /// Offers each row to one node of the preference list after another, until it has enough
    /// holders.
    pub(super) async fn offer_to_candidates(
        &self,
        keyspace: Keyspace,
        arc: &RingArc,
        rows: Vec<Row>,
        silent: &mut Vec<NodeId>,
        handover: bool,
    ) -> Vec<Tally> {
        let mut tallies: Vec<Tally> = rows.into_iter().map(Tally::new).collect();
        // Absent holders keep their places only while `SAFE_COPIES` places are left for nodes that
        // are up.
        let mut awaitable = arc.copies.saturating_sub(SAFE_COPIES);
        for candidate in &arc.preference_list {
            let is_open = |tally: &&mut Tally| tally.is_open(arc.copies);
            let mut open: Vec<&mut Tally> = tallies.iter_mut().filter(is_open).collect();
            if open.is_empty() {
                break;
            }
            if candidate.id == self.id {
                // With no body and no room for one, it passes its claims on like a full node.
                let has_room = !self.disk.store().usage().full;
                for tally in open {
                    tally.kept = tally.row.present || has_room;
                }
            } else if arc.awaited.contains(&candidate.id) {
                if awaitable > 0 {
                    awaitable -= 1;
                    open.iter_mut().for_each(|tally| tally.presumed += 1);
                }
            } else if silent.contains(&candidate.id) {
                open.iter_mut().for_each(|tally| tally.presumed += 1);
            } else {
                let rows = open.iter().map(|tally| tally.row.clone()).collect();
                let verdicts = self.offer(candidate, keyspace, rows, handover).await;
                silent.extend(verdicts.is_none().then_some(candidate.id));
                let verdicts = verdicts.unwrap_or_else(|| vec![Verdict::Missing; open.len()]);
                for (tally, verdict) in open.iter_mut().zip(verdicts) {
                    tally.count(candidate, verdict);
                }
            }
        }
        tallies
    }

    /// Fetches the bodies that this node should have and has lost, as if they had been offered.
    async fn replace_lost(&self, keyspace: Keyspace, tallies: &[Tally]) -> bool {
        let mut offers: BTreeMap<NodeId, (&Member, Vec<Row>)> = BTreeMap::new();
        for tally in tallies.iter().filter(|it| it.kept && !it.row.present) {
            for source in tally.confirmed.get(..1).unwrap_or(&tally.full) {
                let (_, rows) = offers.entry(source.id).or_insert((source, Vec::new()));
                rows.push(Row {
                    present: true,
                    ..tally.row.clone()
                });
            }
        }
        let mut complete = true;
        for (source, rows) in offers.into_values() {
            let answers = self.take_offer(source.clone(), keyspace, rows, false).await;
            complete &= answers.is_ok_and(|all| all.iter().all(|a| a.verdict != Verdict::Missing));
        }
        complete
    }

    /// Offers `rows` to one node and applies the releases that it answers with. `None` if it
    /// gives no proper answer.
    pub(super) async fn offer(
        &self,
        to: &Arc<Member>,
        keyspace: Keyspace,
        rows: Vec<Row>,
        handover: bool,
    ) -> Option<Vec<Verdict>> {
        let ids: Vec<_> = rows.iter().map(|row| row.id).collect();
        let (uses, rows) = self.writer.with_uses(keyspace, rows).await.ok()?;
        let request = Request::Offer {
            from: Box::new((*self.chord.me()).clone()),
            shelf: keyspace,
            rows,
            handover,
            uses,
        };
        let answers = match self
            .peers
            .call(to, request, Vec::new())
            .await
            .ok()?
            .response
        {
            Response::Offered(answers) if answers.len() == ids.len() => answers,
            _ => return None,
        };
        let mut verdicts = Vec::new();
        let mut learned = Vec::new();
        for (id, Offered { verdict, releases }) in ids.into_iter().zip(answers) {
            verdicts.push(verdict);
            learned.extend(releases.into_iter().map(|release| (id, release)));
        }
        let has_failed = !learned.is_empty()
            && keyspace == Keyspace::Blocks
            && self.writer.release(learned).await.is_err();
        if has_failed && !self.is_leaving_read_only().await {
            return None;
        }
        Some(verdicts)
    }
}

impl Tally {
    fn new(row: Row) -> Self {
        Self {
            row,
            confirmed: Vec::new(),
            full: Vec::new(),
            presumed: 0,
            kept: false,
            is_pending: false,
        }
    }

    /// The search for a lost body goes on past the holders: a former one may have it in its trash.
    fn is_open(&self, copies: usize) -> bool {
        self.confirmed.len() + self.presumed + usize::from(self.kept) < copies
            || (!self.row.present && self.confirmed.is_empty())
    }

    fn count(&mut self, candidate: &Arc<Member>, verdict: Verdict) {
        match verdict {
            Verdict::Held => self.confirmed.push(Arc::clone(candidate)),
            Verdict::Full | Verdict::OverQuota => self.full.push(Arc::clone(candidate)),
            Verdict::Missing | Verdict::Released | Verdict::Leaving => {
                self.presumed += 1;
                // A body that neither side has does not come by asking.
                self.is_pending |= self.row.present || verdict != Verdict::Missing;
            }
        }
    }
}
