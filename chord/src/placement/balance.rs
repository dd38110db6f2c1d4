//! The search for the slots with which a newcomer leaves the ring best balanced.
//!
//! It starts from arbitrary slots and moves them only until the balance is good. Nodes that join
//! at the same moment cannot see each other, and would otherwise all pick the same best places.

use std::ops::Range;

use super::loads::Loads;
use crate::NodeId;
use crate::limits::{MAX_POSITIONS, SLOT_RANGE};

/// Slots considered at first: so many for each position, within these bounds.
const CANDIDATES_PER_POSITION: usize = 16;
const CANDIDATES: Range<usize> = MAX_POSITIONS..3 * MAX_POSITIONS;
/// How often each position may move among those.
const PASSES: usize = 3;
/// No position moves once every node's load over its share is below this.
const GOOD: f64 = 1.05;
/// Above this the search widens to all slots and any number of positions.
const GOOD_ENOUGH: f64 = 1.1;
/// The wider search goes through all slots this often, so many at a step.
const SWEEPS: usize = 2;
const SLOTS_PER_STEP: usize = 64;
/// In the wider search, a position is taken or kept only if it cuts the cost by this fraction of a
/// node's mean cost.
const PRICE: f64 = 0.003;
/// The search balances three models at once: for `copies`, one fewer and two fewer. A very large
/// node that joins later holds one copy of nearly everything, and leaves the others as balanced as
/// they were for one copy fewer.
const MODELS: usize = 3;

/// A slot and its place on the circle.
type Slot = (u16, f64);

pub(crate) struct Search {
    node: NodeId,
    others: usize,
    models: Vec<Loads>,
}

impl Search {
    /// `others` gives the weight and the places of each node there is.
    pub fn new(node: NodeId, weight: f64, others: &[(f64, Vec<f64>)], copies: usize) -> Search {
        let counts = (1..=copies.min(others.len())).rev().take(MODELS);
        Search {
            node,
            others: others.len(),
            models: counts.map(|it| Loads::new(others, weight, it)).collect(),
        }
    }

    /// About `count` slots for a node that has had none.
    pub fn first_slots(mut self, count: usize) -> Vec<u16> {
        let mut chosen = self.optimize(count, candidates(count).collect());
        if !self.is_within(GOOD_ENOUGH) {
            self.widen(&mut chosen);
        }
        chosen.iter().map(|(slot, _)| *slot).collect()
    }

    /// `count` slots, as many of them as possible from `kept`.
    pub fn resized_slots(mut self, count: usize, kept: &[u16]) -> Vec<u16> {
        let (mut slots, candidates) = if count < kept.len() {
            (Vec::new(), kept.to_vec())
        } else {
            let fresh = candidates(count).filter(|slot| !kept.contains(slot));
            (kept.to_vec(), fresh.collect())
        };
        slots.iter().for_each(|&slot| self.add(&self.place(slot)));
        let chosen = self.optimize(count - slots.len(), candidates);
        slots.extend(chosen.iter().map(|(slot, _)| slot));
        slots
    }

    /// Slots in place of `current` that cut the cost of today's copies by the part `gain`, if any
    /// do.
    pub fn better_slots(mut self, current: &[u16], gain: f64) -> Option<Vec<u16>> {
        self.models.truncate(1);
        let mut chosen: Vec<Slot> = current.iter().map(|&slot| self.place(slot)).collect();
        chosen.iter().for_each(|slot| self.add(slot));
        let before = self.cost();
        self.widen(&mut chosen);
        let slots = chosen.iter().map(|(slot, _)| *slot);
        (self.cost() < before * (1.0 - gain)).then(|| slots.collect())
    }

    /// Takes the first `count` candidates, and then moves each in turn to the best one left.
    fn optimize(&mut self, count: usize, candidates: Vec<u16>) -> Vec<Slot> {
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

    /// The wider search: removes each position in turn, and adds up to two slots in its place if
    /// they cut the cost by more than [`PRICE`].
    fn widen(&mut self, chosen: &mut Vec<Slot>) {
        let all: Vec<Slot> = (0..SLOT_RANGE).map(|slot| self.place(slot)).collect();
        for offered in (0..SWEEPS).flat_map(|_| all.chunks(SLOTS_PER_STEP)) {
            if chosen.is_empty() || self.is_within(GOOD_ENOUGH) {
                break;
            }
            let oldest = chosen.remove(0);
            self.remove(&oldest);
            for _ in 0..2.min(MAX_POSITIONS - chosen.len()) {
                let slots = offered.iter().chain([&oldest]);
                let free = slots.filter(|slot| !chosen.contains(slot));
                let costs = free.map(|slot| (self.cost_of(slot), *slot));
                let best = costs.min_by(|a, b| a.0.total_cmp(&b.0));
                let price = PRICE * self.cost() / self.others as f64;
                let pays = |(cost, _): &(f64, Slot)| chosen.is_empty() || *cost < -price;
                let Some((_, slot)) = best.filter(pays) else {
                    break;
                };
                self.add(&slot);
                chosen.push(slot);
            }
        }
    }

    fn place(&self, slot: u16) -> Slot {
        (slot, self.node.position(slot).fraction())
    }

    fn add(&mut self, (_, place): &Slot) {
        self.models.iter_mut().for_each(|it| it.add(*place));
    }

    fn remove(&mut self, (_, place): &Slot) {
        self.models.iter_mut().for_each(|it| it.remove(*place));
    }

    fn is_within(&self, bound: f64) -> bool {
        let mut ratios = self.models.iter().flat_map(Loads::ratios);
        ratios.all(|ratio| ratio <= bound)
    }

    fn cost(&self) -> f64 {
        self.models.iter().map(Loads::cost).sum()
    }

    fn cost_of(&self, (_, place): &Slot) -> f64 {
        self.models.iter().map(|it| it.cost_of(*place)).sum()
    }
}

fn candidates(count: usize) -> Range<u16> {
    0..(count * CANDIDATES_PER_POSITION).clamp(CANDIDATES.start, CANDIDATES.end) as u16
}
