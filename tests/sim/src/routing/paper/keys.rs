//! How unevenly one copy of a million keys falls on 10,000 nodes whose positions are not chosen.

use std::collections::BTreeMap;

use dhtfs_chord::{Member, Settings};

use super::percentile;
use super::testbed::paper_network;
use crate::routing::ring::Ring;
use crate::routing::truth::Truth;

const NODES: usize = 10_000;
const KEYS: usize = 1_000_000;

/// The 99th percentile of keys per node, over the mean.
pub fn measure(positions: u16) -> f64 {
    let mut ring = Ring::new(positions.into(), Settings::for_copies(1), paper_network());
    let records: Vec<Member> = (0..NODES).map(|_| ring.enrol(positions)).collect();
    let truth: Truth = records.iter().collect();
    let mut held: BTreeMap<_, f64> = records.iter().map(|it| (it.id, 0.0)).collect();
    for (_, node) in (0..KEYS).filter_map(|_| truth.successor(ring.random_key())) {
        *held.entry(node).or_default() += 1.0;
    }
    percentile(held.into_values().collect(), 0.99) * NODES as f64 / KEYS as f64
}
