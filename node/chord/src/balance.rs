//! The search for the slots with which a newcomer leaves the ring best balanced.
//!
//! It starts from arbitrary slots and moves them only until the balance is good. Nodes that join
//! at the same moment cannot see each other, and would otherwise all pick the same best places.

use std::ops::Range;

use crate::NodeId;
use crate::limits::MAX_POSITIONS;
use crate::loads::Loads;

/// Slots considered in one attempt: so many for each position, within these bounds.
const CANDIDATES_PER_POSITION: usize = 16;
const CANDIDATES: Range<usize> = MAX_POSITIONS..3 * MAX_POSITIONS;
/// How often each position may move in one attempt.
const PASSES: usize = 3;
/// No position moves once every node's load over its share is below this.
const GOOD: f64 = 1.05;
/// No further attempt is made once it is below this.
const GOOD_ENOUGH: f64 = 1.15;
/// The positions taken in each attempt, in halves of the number that the node's capacity gives.
const ATTEMPTS: [usize; 5] = [2, 2, 3, 1, 4];
/// In a larger ring one newcomer cannot mend everything, and the next one soon will.
const MOST_NODES_FOR_ATTEMPTS: usize = 12;
/// The weight and the power of the ratios in the cost, with all copies, one fewer and two fewer.
/// A large node takes one copy of nearly everything from the last holders, which leaves the
/// others as balanced as they were for one copy fewer.
const OUTLOOKS: [(f64, i32); 3] = [(1.0, 12), (1.0, 6), (0.3, 6)];

/// A slot and its place on the circle.
type Slot = (u16, f64);

pub(crate) struct Search {
    node: NodeId,
    others: usize,
    outlooks: Vec<(Loads, f64, i32)>,
}

impl Search {
    /// `others` gives the weight and the places of each node there is.
    pub fn new(node: NodeId, weight: f64, others: &[(f64, Vec<f64>)], copies: usize) -> Search {
        let counts = (1..=copies.min(others.len())).rev();
        let outlook =
            |(copies, (importance, power))| (Loads::new(others, weight, copies), importance, power);
        Search {
            node,
            others: others.len(),
            outlooks: counts.zip(OUTLOOKS).map(outlook).collect(),
        }
    }

    /// About `count` slots for a node that has had none.
    pub fn first_slots(mut self, count: usize) -> Vec<u16> {
        let mut best: Option<(f64, Vec<u16>)> = None;
        for (attempt, halves) in ATTEMPTS.into_iter().enumerate() {
            let count = (count * halves).div_ceil(2).min(MAX_POSITIONS);
            let chosen = self.settle(count, candidates(attempt, count).collect());
            let (cost, is_good_enough) = (self.cost(), self.is_within(GOOD_ENOUGH));
            if best.as_ref().is_none_or(|(least, _)| cost < *least) {
                best = Some((cost, chosen.iter().map(|(slot, _)| *slot).collect()));
            }
            if is_good_enough || self.others > MOST_NODES_FOR_ATTEMPTS {
                break;
            }
            chosen.iter().for_each(|slot| self.remove(slot));
        }
        best.map(|(_, slots)| slots).unwrap_or_default()
    }

    /// `count` slots, as many of them as possible from `kept`.
    pub fn resized_slots(mut self, count: usize, kept: &[u16]) -> Vec<u16> {
        let (mut slots, candidates) = if count < kept.len() {
            (Vec::new(), kept.to_vec())
        } else {
            let fresh = candidates(0, count).filter(|slot| !kept.contains(slot));
            (kept.to_vec(), fresh.collect())
        };
        slots.iter().for_each(|&slot| self.add(&self.place(slot)));
        let chosen = self.settle(count - slots.len(), candidates);
        slots.extend(chosen.iter().map(|(slot, _)| slot));
        slots
    }

    /// Takes the first `count` candidates, and then moves each in turn to the best one left.
    fn settle(&mut self, count: usize, candidates: Vec<u16>) -> Vec<Slot> {
        let mut chosen: Vec<Slot> = candidates.iter().map(|&slot| self.place(slot)).collect();
        let mut spare = chosen.split_off(count.min(chosen.len()));
        chosen.iter().for_each(|slot| self.add(slot));
        for index in (0..chosen.len()).cycle().take(chosen.len() * PASSES) {
            if self.is_within(GOOD) {
                break;
            }
            let slot = &mut chosen[index];
            self.remove(slot);
            let mut least = self.cost_of(slot);
            for other in &mut spare {
                let cost = self.cost_of(other);
                if cost < least {
                    least = cost;
                    std::mem::swap(slot, other);
                }
            }
            self.add(slot);
        }
        chosen
    }

    fn place(&self, slot: u16) -> Slot {
        (slot, self.node.position(slot).fraction())
    }

    fn add(&mut self, (_, place): &Slot) {
        self.outlooks.iter_mut().for_each(|it| it.0.add(*place));
    }

    fn remove(&mut self, (_, place): &Slot) {
        self.outlooks.iter_mut().for_each(|it| it.0.remove(*place));
    }

    fn is_within(&self, bound: f64) -> bool {
        let mut ratios = self.outlooks.iter().flat_map(|(loads, ..)| loads.ratios());
        ratios.all(|ratio| ratio <= bound)
    }

    fn cost(&self) -> f64 {
        let costs = self.outlooks.iter().flat_map(|(loads, importance, power)| {
            loads.ratios().map(move |it| importance * it.powi(*power))
        });
        costs.sum()
    }

    fn cost_of(&self, (_, place): &Slot) -> f64 {
        let outlooks = self.outlooks.iter();
        let costs = outlooks.map(|(loads, weight, power)| weight * loads.cost_of(*place, *power));
        costs.sum()
    }
}

fn candidates(attempt: usize, count: usize) -> Range<u16> {
    let first = attempt * CANDIDATES.end;
    let length = (count * CANDIDATES_PER_POSITION).clamp(CANDIDATES.start, CANDIDATES.end);
    first as u16..(first + length) as u16
}

const _: () = assert!(ATTEMPTS.len() * CANDIDATES.end <= crate::limits::SLOT_RANGE as usize);
