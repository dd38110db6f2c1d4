//! The mean path of a lookup as the ring grows, with lists of one successor.

use std::time::Duration;

use super::testbed::{Testbed, mean, paper_network, paper_settings};
use crate::routing::network::Conditions;
use crate::routing::ring::Ring;

pub struct Path {
    pub nodes: usize,
    pub path: f64,
    pub wrong: usize,
}

pub fn measure(nodes: usize, lookups: usize) -> Result<Path, String> {
    // With one successor there is no way around a node whose answer is merely late.
    let network = Conditions {
        timeout: Duration::from_secs(3),
        ..paper_network()
    };
    let ring = Ring::new(nodes as u64, paper_settings(1), network);
    let mut testbed = Testbed::new(ring, nodes)?;
    testbed.stop_upkeep();
    let samples = testbed.sample(lookups);
    Ok(Path {
        nodes,
        path: mean(&samples, |sample| sample.path),
        wrong: samples.iter().filter(|sample| sample.is_wrong).count(),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn paths_are_no_more_than_a_tenth_longer_than_the_papers() {
        for (nodes, paper) in [(64, 2.96), (1024, 4.89)] {
            let measured = super::measure(nodes, 2000).unwrap();
            assert!(measured.path <= paper * 1.1, "{}", measured.path);
            assert_eq!(measured.wrong, 0);
        }
    }
}
