//! The one step of repair: offer rows down the line of candidates until each has enough
//! holders, and drop this node's copy of those that have enough without it.

use std::sync::Arc;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_rpc::{Offered, Refusal, Request, Response, Verdict};
use dhtfs_storage::{Row, Shelf, Span};

use super::survey::Stretch;
use crate::Node;
use crate::read::{fitting, page};

/// The bodies that one offer may stand for, which bounds how long it takes.
const MAX_OFFER_BYTES: u64 = 32 << 20;

struct Tally {
    row: Row,
    /// Other nodes that have the body and these claims on their disks.
    confirmed: usize,
    /// Nodes that keep their place in line without having confirmed.
    presumed: usize,
    /// Whether this node's turn came before the row had enough holders.
    kept: bool,
}

impl Node {
    /// Reconciles the live rows in `spans`. Nodes that fail to answer are added to `silent` and
    /// not asked again. Says whether all was done that could be.
    pub(super) async fn reconcile(
        &self,
        shelf: Shelf,
        arc: &Stretch,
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
                let read = self.disk.with(move |store| page(store, shelf, span));
                let Ok((found, rest)) = read.await else {
                    return false;
                };
                rows.extend(found.into_iter().filter(|row| row.is_live(shelf)));
                spans.extend(rest);
            }
            if rows.is_empty() {
                return complete && silent.is_empty();
            }
            let batch = rows.drain(..fitting(&rows, MAX_OFFER_BYTES)).collect();
            complete &= self.politely(self.settle(shelf, arc, batch, silent)).await;
        }
    }

    async fn settle(
        &self,
        shelf: Shelf,
        arc: &Stretch,
        rows: Vec<Row>,
        silent: &mut Vec<NodeId>,
    ) -> bool {
        let handover = !arc.is_holder(self.id);
        if handover {
            // Marked before anyone is asked: of nodes that hand one block to each other, the
            // one that marks it last is then confirmed only by nodes that keep it.
            *self.repair.handing_over.lock() = rows.iter().map(|row| (shelf, row.id)).collect();
        }
        let tally = |row| Tally {
            row,
            confirmed: 0,
            presumed: 0,
            kept: false,
        };
        let mut tallies: Vec<Tally> = rows.into_iter().map(tally).collect();
        let mut complete = true;
        for candidate in &arc.order {
            let is_open =
                |t: &&mut Tally| t.confirmed + t.presumed + usize::from(t.kept) < arc.copies;
            let mut open: Vec<&mut Tally> = tallies.iter_mut().filter(is_open).collect();
            if open.is_empty() {
                break;
            }
            if candidate.id == self.id {
                open.iter_mut().for_each(|tally| tally.kept = true);
            } else if arc.awaited.contains(&candidate.id) || silent.contains(&candidate.id) {
                open.iter_mut().for_each(|tally| tally.presumed += 1);
            } else {
                let rows = open.iter().map(|tally| tally.row.clone()).collect();
                let verdicts = self.offer(candidate, shelf, rows, handover).await;
                silent.extend(verdicts.is_none().then_some(candidate.id));
                let verdicts = verdicts.unwrap_or_else(|| vec![Verdict::Missing; open.len()]);
                for (tally, verdict) in open.iter_mut().zip(verdicts) {
                    match verdict {
                        Verdict::Held => tally.confirmed += 1,
                        Verdict::Full => {}
                        Verdict::Missing | Verdict::Released | Verdict::Leaving => {
                            tally.presumed += 1;
                            complete = false;
                        }
                    }
                }
            }
        }
        if handover {
            complete &= self.drop_confirmed(shelf, tallies).await.is_ok();
            self.repair.handing_over.lock().clear();
        }
        complete
    }

    async fn drop_confirmed(&self, shelf: Shelf, tallies: Vec<Tally>) -> Result<(), Refusal> {
        let heirs = self.heirs();
        let needed = if self.is_leaving() {
            // Records have more copies than blocks, but need not wait for nodes that are down.
            let up = heirs.iter().filter(|&&heir| !self.chord.is_suspect(heir));
            let possible = up.count().max(heirs.len().min(self.copies));
            possible.clamp(1, self.copies_of(shelf))
        } else {
            self.copies_of(shelf)
        };
        let is_surplus = |tally: &Tally| !tally.kept && tally.confirmed >= needed;
        let rows: Vec<Row> = tallies
            .into_iter()
            .filter(is_surplus)
            .map(|t| t.row)
            .collect();
        if !rows.is_empty() {
            let dropped = self.disk.with(move |store| store.discard(shelf, &rows));
            let dropped = dropped.await?;
            self.repair.progress.lock().handed_over += dropped as u64;
        }
        Ok(())
    }

    /// Offers `rows` to one node and applies the releases that it answers with. `None` if it
    /// gives no proper answer.
    pub(super) async fn offer(
        &self,
        to: &Arc<Member>,
        shelf: Shelf,
        rows: Vec<Row>,
        handover: bool,
    ) -> Option<Vec<Verdict>> {
        let ids: Vec<_> = rows.iter().map(|row| row.id).collect();
        let request = Request::Offer {
            from: Box::new((*self.chord.me()).clone()),
            shelf,
            rows,
            handover,
        };
        let answers = match self.call(to, request, Vec::new()).await.ok()?.response {
            Response::Offered(answers) if answers.len() == ids.len() => answers,
            _ => return None,
        };
        let (mut verdicts, mut learned) = (Vec::new(), Vec::new());
        for (id, Offered { verdict, releases }) in ids.into_iter().zip(answers) {
            verdicts.push(verdict);
            learned.extend(releases.into_iter().map(|release| (id, release)));
        }
        if !learned.is_empty() && shelf == Shelf::Blocks {
            self.release(learned).await.ok()?;
        }
        Some(verdicts)
    }
}
