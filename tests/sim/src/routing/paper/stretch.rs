//! How much longer a lookup takes than one round trip to the key's holder, for nodes in a cube.

use std::time::Duration;

use dhtfs_chord::Settings;

use super::percentile;
use super::testbed::{Sample, Testbed, paper_settings};
use crate::routing::network::{Conditions, Delay, distance, machine_of};
use crate::routing::ring::Ring;

/// The one-way delay along an edge of the cube, in seconds. Stretch does not depend on it.
const EDGE: f64 = 0.03;

/// The median stretch when each finger is the nearest of `choices` nodes.
pub fn measure(
    nodes: usize,
    lookups: usize,
    choices: usize,
    recursive: bool,
) -> Result<f64, String> {
    let mut rng = fastrand::Rng::with_seed(nodes as u64);
    let point = |_| [(); 3].map(|()| rng.f64() * EDGE);
    let points: Vec<[f64; 3]> = (0..nodes).map(point).collect();
    let settings = Settings {
        finger_choices: choices,
        recursive,
        // Recursive lookups need upkeep running, and a still ring needs it no more than once.
        round: Duration::from_secs(3600)..=Duration::from_secs(3600),
        finger_every: Duration::from_secs(3600),
        ..paper_settings(Settings::for_copies(3).successors)
    };
    let conditions = Conditions::new(Delay::Distance(points.clone()), Duration::from_secs(3));
    let testbed = Testbed::new(Ring::new(0, settings, conditions), nodes)?;
    let samples = testbed.sample(lookups);
    if samples.iter().any(|sample| sample.is_wrong) {
        return Err("a lookup in a ring without faults was wrong".to_owned());
    }
    let stretch = |sample: &Sample| {
        let from = &sample.origin;
        let to = sample.successor.as_ref()?;
        let direct = 2 * distance(points[machine_of(from)], points[machine_of(to)]);
        (from.id != to.id).then(|| sample.time.div_duration_f64(direct))
    };
    Ok(percentile(
        samples.iter().filter_map(stretch).collect(),
        0.5,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn near_fingers_and_recursion_bring_the_median_stretch_under_two() {
        let [plain, one_list, near] = [1, 10, Settings::for_copies(3).finger_choices]
            .map(|choices| measure(400, 1000, choices, true).unwrap());
        assert!(near < 2.0 && near < plain * 0.8, "{near} against {plain}");
        assert!(near < one_list, "{near} against {one_list}");
    }
}
