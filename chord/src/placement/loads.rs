//! A model of how positions divide the blocks among nodes, as a newcomer adds and moves its own.

/// The newcomer's index among the nodes.
const NEWCOMER: usize = 0;
/// The exponent of a node's load ratio in the cost. It is high, so that the fullest nodes make up
/// most of the cost.
const POWER: i32 = 12;

/// Places are fractions of the circle, and loads are fractions of one copy of everything.
pub(crate) struct Loads {
    /// Each position and its node, in order.
    points: Vec<(f64, usize)>,
    copies: usize,
    loads: Vec<f64>,
    shares: Vec<f64>,
}

impl Loads {
    /// `others` gives the weight and the places of each node there is: at least `copies` of them.
    pub fn new(others: &[(f64, Vec<f64>)], weight: f64, copies: usize) -> Loads {
        let mut weights = vec![weight];
        let mut points = Vec::new();
        for (weight, places) in others {
            points.extend(places.iter().map(|&place| (place, weights.len())));
            weights.push(*weight);
        }
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut model = Loads {
            points,
            copies,
            loads: vec![0.0; weights.len()],
            shares: shares(&weights, copies),
        };
        for index in 0..model.points.len() {
            let width = gap(model.before(index, 1).0, model.points[index].0);
            for node in model.holders(index) {
                model.loads[node] += width;
            }
        }
        model
    }

    /// Each node's load over its share.
    pub fn ratios(&self) -> impl Iterator<Item = f64> {
        let nodes = self.loads.iter().zip(&self.shares);
        nodes.map(|(load, share)| load / share)
    }

    /// The sum of a power of the ratios.
    pub fn cost(&self) -> f64 {
        self.ratios().map(|ratio| ratio.powi(POWER)).sum()
    }

    /// How a position at `place` would change the cost.
    pub fn cost_of(&self, place: f64) -> f64 {
        let strain = |node: usize, change: f64| {
            let load = self.loads[node];
            let share = self.shares[node];
            ((load + change) / share).powi(POWER) - (load / share).powi(POWER)
        };
        let taken = self.taken_at(place);
        let relief: f64 = taken.iter().map(|&(node, load)| strain(node, -load)).sum();
        relief + strain(NEWCOMER, taken.iter().map(|(_, load)| load).sum())
    }

    pub fn add(&mut self, place: f64) {
        self.transfer(place, 1.0);
        self.points.insert(self.index_of(place), (place, NEWCOMER));
    }

    pub fn remove(&mut self, place: f64) {
        self.points.retain(|point| *point != (place, NEWCOMER));
        self.transfer(place, -1.0);
    }

    fn transfer(&mut self, place: f64, direction: f64) {
        for (node, load) in self.taken_at(place) {
            self.loads[node] -= direction * load;
            self.loads[NEWCOMER] += direction * load;
        }
    }

    /// The load that a position at `place` would take over from each node: on every arc that it
    /// comes to hold, it displaces the last holder.
    fn taken_at(&self, place: f64) -> Vec<(usize, f64)> {
        let index = self.index_of(place);
        let mut taken: Vec<(usize, f64)> = Vec::new();
        // The holders of one arc after another, going back. The first `ahead` come before `place`.
        let mut holders = self.holders(index);
        let mut ahead = 0;
        let mut end = place;
        for steps in 1..=self.points.len() {
            let (start, node) = self.before(index, steps);
            if let Some(&last) = holders.last().filter(|_| !holders.contains(&NEWCOMER)) {
                match taken.iter_mut().find(|(node, _)| *node == last) {
                    Some((_, load)) => *load += gap(start, end),
                    None => taken.push((last, gap(start, end))),
                }
            }
            let rank = holders.iter().position(|&holder| holder == node);
            ahead += usize::from(rank.is_none_or(|rank| rank >= ahead));
            if ahead >= holders.len() || node == NEWCOMER {
                break;
            }
            holders.remove(rank.unwrap_or(holders.len() - 1));
            holders.insert(0, node);
            end = start;
        }
        taken
    }

    /// The holders of the arc that ends at the position at `index`.
    fn holders(&self, index: usize) -> Vec<usize> {
        let mut holders = Vec::with_capacity(self.copies);
        for (_, node) in self.points[index..].iter().chain(&self.points[..index]) {
            if holders.len() == self.copies {
                break;
            }
            if !holders.contains(node) {
                holders.push(*node);
            }
        }
        holders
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

/// Each node's fair share of `copies` copies: in proportion to its weight, but never more than one
/// copy.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moving_positions_gives_the_loads_of_a_ring_built_with_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        for copies in (1..=4).cycle().take(100) {
            let count = rng.usize(copies..8);
            let mut places = |count| (0..count).map(|_| rng.f64()).collect::<Vec<_>>();
            let mut nodes: Vec<_> = (1..=count).map(|count| (1.0, places(count))).collect();
            let mut own = places(6);
            let mut moved = Loads::new(&nodes, 1.0, copies);
            own.iter().for_each(|&place| moved.add(place));
            own.drain(..2).for_each(|place| moved.remove(place));

            nodes.insert(0, (1.0, own));
            let built = Loads::new(&nodes, 1.0, copies);
            for (moved, built) in moved.loads.iter().zip(&built.loads[1..]) {
                assert!((moved - built).abs() < 1e-9);
            }
        }
    }

    #[test]
    fn what_a_large_node_cannot_hold_is_shared_among_the_rest() {
        assert_eq!(shares(&[1.0, 100.0, 1.0, 2.0], 3), [0.5, 1.0, 0.5, 1.0]);
    }
}
