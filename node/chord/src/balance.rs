//! A model of how positions divide the blocks among nodes, and the search for a newcomer's best.

use crate::limits::SLOT_RANGE;
use crate::{Id, NodeId};

/// Slots tried for each position taken.
const CANDIDATES_PER_POSITION: usize = 16;
/// Passes in which each position may move to a better slot, given the others.
const PASSES: usize = 2;
/// The power of `load / share` that is minimized. A high one cares mostly about the fullest node.
const STEEPNESS: i32 = 6;
/// What evenly spaced positions count for beside even loads. They leave later nodes good choices.
const SPACING: f64 = 0.05;
/// The newcomer's index among the nodes.
const NEWCOMER: usize = 0;

/// The ring as the newcomer would find it. Places are fractions of the circle, and loads are
/// fractions of one copy of everything.
pub(crate) struct Ring {
    /// Each position and its node, in order.
    points: Vec<(f64, usize)>,
    copies: usize,
    loads: Vec<f64>,
    shares: Vec<f64>,
}

impl Ring {
    /// `others` gives the weight and the positions of each node there is.
    pub fn new(others: impl Iterator<Item = (f64, Vec<Id>)>, weight: f64, copies: usize) -> Ring {
        let mut weights = vec![weight];
        let mut points = Vec::new();
        for (weight, positions) in others {
            points.extend(positions.iter().map(|at| (at.fraction(), weights.len())));
            weights.push(weight);
        }
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        // While every node holds everything, any place would do. Balancing fewer copies prepares
        // for the nodes to come.
        let copies = copies.min(weights.len() - 1);
        let mut ring = Ring {
            points,
            copies,
            loads: vec![0.0; weights.len()],
            shares: shares(&weights, copies),
        };
        for index in 0..ring.points.len() {
            let width = gap(ring.before(index, 1).0, ring.points[index].0);
            for node in ring.holders(Vec::new(), index) {
                ring.loads[node] += width;
            }
        }
        ring
    }

    /// `count` slots for node `id`, with as many as possible from `kept`.
    pub fn choose(mut self, id: NodeId, count: usize, kept: &[u16]) -> Vec<u16> {
        let place = |slot: u16| (slot, id.position(slot).fraction());
        let (fixed, candidates): (&[u16], Vec<u16>) = if kept.len() <= count {
            let range = (0..SLOT_RANGE).take(count * CANDIDATES_PER_POSITION);
            (kept, range.filter(|slot| !kept.contains(slot)).collect())
        } else {
            (&[], kept.to_vec())
        };
        fixed.iter().for_each(|&slot| self.add(place(slot).1));
        let mut candidates: Vec<(u16, f64)> = candidates.into_iter().map(place).collect();
        let mut chosen: Vec<(u16, f64)> = Vec::new();
        let wanted = count - fixed.len();
        for turn in 0..wanted * (1 + PASSES) {
            if turn >= wanted {
                let moved = chosen.remove(0);
                self.remove(moved.1);
                candidates.push(moved);
            }
            let costs = candidates.iter().map(|(_, at)| self.cost_of(*at, count));
            let Some((best, _)) = costs.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) else {
                break;
            };
            let best = candidates.swap_remove(best);
            self.add(best.1);
            chosen.push(best);
        }
        let chosen = chosen.into_iter().map(|(slot, _)| slot);
        let mut slots: Vec<u16> = chosen.chain(fixed.iter().copied()).collect();
        slots.sort_unstable();
        slots
    }

    /// By how much a position at `place` would worsen the balance; negative if it improves it.
    fn cost_of(&self, place: f64, count: usize) -> f64 {
        if self.points.is_empty() {
            return 0.0;
        }
        let strain = |node: usize, change: f64| {
            let (load, share) = (self.loads[node], self.shares[node]);
            ((load + change) / share).powi(STEEPNESS) - (load / share).powi(STEEPNESS)
        };
        let taken = self.taken_at(place);
        let relief: f64 = taken.iter().map(|&(node, load)| strain(node, -load)).sum();
        let burden = strain(NEWCOMER, taken.iter().map(|(_, load)| load).sum());
        let index = self.index_of(place);
        let (before, after) = (self.before(index, 1).0, self.before(index, 0).0);
        let total = (self.points.len() + count) as f64;
        let room = gap(before, place) * gap(place, after) * total * total;
        relief + burden - SPACING * room
    }

    /// The load that a position at `place` would take over from each node.
    fn taken_at(&self, place: f64) -> Vec<(usize, f64)> {
        let index = self.index_of(place);
        let mut taken: Vec<(usize, f64)> = Vec::new();
        // The distinct nodes from the end of an arc up to `place`, for one arc after another.
        let mut between: Vec<usize> = Vec::new();
        let mut end = place;
        for steps in 1..=self.points.len() {
            if between.len() >= self.copies || between.contains(&NEWCOMER) {
                break;
            }
            let (start, node) = self.before(index, steps);
            let holders = self.holders(between.clone(), index);
            if let Some(&last) = holders.last().filter(|_| !holders.contains(&NEWCOMER)) {
                match taken.iter_mut().find(|(node, _)| *node == last) {
                    Some((_, load)) => *load += gap(start, end),
                    None => taken.push((last, gap(start, end))),
                }
            }
            between.retain(|&other| other != node);
            between.insert(0, node);
            end = start;
        }
        taken
    }

    /// Fills `holders` up with the distinct nodes from the position at `index` on.
    fn holders(&self, mut holders: Vec<usize>, index: usize) -> Vec<usize> {
        for (_, node) in self.points[index..].iter().chain(&self.points[..index]) {
            if holders.len() >= self.copies {
                break;
            }
            if !holders.contains(node) {
                holders.push(*node);
            }
        }
        holders
    }

    fn add(&mut self, place: f64) {
        self.transfer(place, 1.0);
        self.points.insert(self.index_of(place), (place, NEWCOMER));
    }

    fn remove(&mut self, place: f64) {
        self.points.retain(|point| *point != (place, NEWCOMER));
        self.transfer(place, -1.0);
    }

    fn transfer(&mut self, place: f64, direction: f64) {
        for (node, load) in self.taken_at(place) {
            self.loads[node] -= direction * load;
            self.loads[NEWCOMER] += direction * load;
        }
    }

    fn index_of(&self, place: f64) -> usize {
        self.points.partition_point(|(at, _)| *at < place)
    }

    /// The position `steps` before the one at `index`, at most once around.
    fn before(&self, index: usize, steps: usize) -> (f64, usize) {
        self.points[(index + self.points.len() - steps) % self.points.len()]
    }
}

/// The clockwise distance, and the whole circle from a place to itself.
fn gap(from: f64, to: f64) -> f64 {
    if from < to {
        to - from
    } else {
        1.0 + to - from
    }
}

/// Each node's due of `copies` copies: in proportion to its weight, but never more than one copy.
fn shares(weights: &[f64], copies: usize) -> Vec<f64> {
    let mut heaviest_first: Vec<usize> = (0..weights.len()).collect();
    heaviest_first.sort_by(|&a, &b| weights[b].total_cmp(&weights[a]));
    let mut shares = vec![0.0; weights.len()];
    let mut left = copies as f64;
    for (rank, &node) in heaviest_first.iter().enumerate() {
        let rest: f64 = heaviest_first[rank..].iter().map(|&it| weights[it]).sum();
        shares[node] = (left * weights[node] / rest).clamp(f64::EPSILON, 1.0);
        left -= shares[node];
    }
    shares
}
