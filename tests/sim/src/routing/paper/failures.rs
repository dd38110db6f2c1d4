//! Table II: lookups right after a share of the nodes has died, with upkeep stopped.

use serde::Serialize;

use super::testbed::{LOOKUPS, Testbed, mean, paper_network, paper_settings};
use crate::routing::network::machine_of;
use crate::routing::ring::Ring;

pub const NODES: usize = 1000;
const SUCCESSORS: usize = 20;

#[derive(Serialize)]
pub struct Failures {
    pub failed: f64,
    pub path: f64,
    pub timeouts: f64,
    pub wrong: usize,
}

pub fn measure(failed: f64) -> Result<Failures, String> {
    let deaths = (failed * NODES as f64).round() as usize;
    let ring = Ring::new(deaths as u64, paper_settings(SUCCESSORS), paper_network());
    let mut testbed = Testbed::new(ring, NODES)?;
    testbed.stop_upkeep();
    for _ in 0..deaths {
        let victim = testbed.dismiss();
        testbed.ring.stop(machine_of(&victim.me()));
    }
    let samples = testbed.sample(LOOKUPS);
    Ok(Failures {
        failed,
        path: mean(&samples, |sample| sample.path),
        timeouts: mean(&samples, |sample| sample.timeouts),
        wrong: samples.iter().filter(|sample| sample.is_wrong).count(),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_lookup_is_wrong_with_half_of_a_thousand_nodes_dead() {
        let measured = super::measure(0.5).unwrap();
        assert_eq!(measured.wrong, 0);
        assert!(measured.path <= 5.09 * 1.1, "{}", measured.path);
        assert!(measured.timeouts > 1.0, "the dead must have been met");
    }
}
