//! Table III: lookups while nodes join and depart all the time.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use dhtfs_chord::{Member, MemberState};
use serde::Serialize;

use super::testbed::{LOOKUPS, Testbed, mean, paper_network, paper_settings};
use crate::routing::network::{Machine, exponential, machine_of};
use crate::routing::ring::Ring;

const SUCCESSORS: usize = 20;
/// The paper makes one a second. The rate decides only how long the ring has to be run.
const LOOKUPS_PER_SECOND: f64 = 40.0;
/// The time in which a node renews each finger once, after which they are as stale as they get.
const WARM_UP: Duration = Duration::from_secs(180);

#[derive(Serialize)]
pub struct Churn {
    pub rate: f64,
    pub path: f64,
    pub timeouts: f64,
    pub wrong_per_10000: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Departure {
    Leave,
    Crash,
}

/// Joins come at `rate` a second, and so do departures.
pub fn measure(nodes: usize, rate: f64, departure: Departure) -> Result<Churn, String> {
    let seed = (rate * 100.0).round() as u64;
    let ring = Ring::new(seed, paper_settings(SUCCESSORS), paper_network());
    let mut testbed = Testbed::new(ring, nodes)?;
    let have_left = Rc::new(RefCell::new(Vec::new()));
    let warm_at = testbed.ring.now() + WARM_UP;
    let total_rate = 2.0 * rate + LOOKUPS_PER_SECOND;
    let mut lookups = 0;
    while lookups < LOOKUPS {
        let ring = &mut testbed.ring;
        let pause = exponential(&mut ring.rng, Duration::from_secs_f64(1.0 / total_rate));
        ring.run_for(pause);
        have_left.take().into_iter().for_each(|it| ring.stop(it));
        let draw = ring.rng.f64() * total_rate;
        if draw < rate {
            join(&mut testbed);
        } else if draw < 2.0 * rate {
            depart(&mut testbed, departure, have_left.clone());
        } else if ring.now() >= warm_at {
            testbed.look_up();
            lookups += 1;
        }
    }
    let samples = testbed.finish();
    let wrong = samples.iter().filter(|sample| sample.is_wrong).count();
    Ok(Churn {
        rate,
        path: mean(&samples, |sample| sample.path),
        timeouts: mean(&samples, |sample| sample.timeouts),
        wrong_per_10000: wrong as f64 * 10_000.0 / samples.len() as f64,
    })
}

fn join(testbed: &mut Testbed) {
    let contact = Member::clone(&testbed.any_member().me());
    let record = testbed.ring.enrol(1);
    let chord = testbed.ring.start(&record, vec![contact]);
    let census = testbed.census.clone();
    census.borrow_mut().joining.insert(record.id);
    testbed.ring.spawn(async move {
        chord.joined().await;
        census.borrow_mut().admit(chord);
    });
}

fn depart(testbed: &mut Testbed, departure: Departure, have_left: Rc<RefCell<Vec<Machine>>>) {
    let chord = testbed.dismiss();
    let record = Member::clone(&chord.me());
    let machine = machine_of(&record);
    if departure == Departure::Crash {
        return testbed.ring.stop(machine);
    }
    chord.announce(Member {
        version: record.version + 1,
        standing: MemberState::Left,
        ..record
    });
    testbed.ring.spawn(async move {
        chord.announced().await;
        have_left.borrow_mut().push(machine);
    });
}

#[cfg(test)]
mod tests {
    #[test]
    fn few_lookups_are_wrong_at_the_papers_highest_rate_for_each_node() {
        let measured = super::measure(125, 0.05, super::Departure::Leave).unwrap();
        let wrong = measured.wrong_per_10000;
        assert!(wrong <= 5.0, "{wrong} wrong");
        assert!(measured.timeouts > 0.0, "departed nodes must have been met");
    }
}
