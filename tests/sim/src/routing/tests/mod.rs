//! Short runs, on a network like a real one: a silent peer fails a call only after three seconds.

mod faults;
mod lookups;
mod membership;
mod upkeep;
mod zave;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Chord, Id, Member, Route, Router, Settings};

use super::network::{Conditions, Delay, Machine, address, machine_of};
use super::ring::Ring;
use super::truth::Truth;

const TIMEOUT: Duration = Duration::from_secs(3);

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn defaults() -> Settings {
    Settings::for_copies(3)
}

fn local_network(seed: u64, settings: Settings) -> Ring {
    let conditions = Conditions::new(Delay::Exponential(ms(2)), TIMEOUT);
    Ring::new(seed, settings, conditions)
}

/// A quiet ring of `count` nodes with eight positions each, and their records.
fn settled_ring(seed: u64, count: usize, settings: Settings) -> (Ring, Vec<Member>) {
    let mut ring = local_network(seed, settings);
    let records: Vec<Member> = (0..count).map(|_| ring.enrol(8)).collect();
    ring.start_together(&records);
    ring.settle(secs(60)).unwrap();
    ring.run_for(secs(10));
    (ring, records)
}

/// The record with which a node starts again, on another port.
fn moved(record: &Member) -> Member {
    let version = record.version + 1;
    Member {
        version,
        addresses: vec![address(machine_of(record), version as u16)],
        ..record.clone()
    }
}

impl Ring {
    /// Starts the first as the founder, and the others at the same moment knowing only it.
    fn start_together(&mut self, records: &[Member]) {
        self.start(&records[0], Vec::new());
        for record in &records[1..] {
            self.start(record, vec![records[0].clone()]);
        }
    }

    fn node(&self, record: &Member) -> Arc<Chord> {
        self.chord(machine_of(record)).unwrap().clone()
    }

    fn settle(&mut self, limit: Duration) -> Result<Duration, String> {
        let interval = (limit / 100).min(ms(250));
        let time = self.run_until(interval, limit, Ring::is_settled);
        time.ok_or_else(|| format!("the ring did not settle in {limit:?}"))
    }

    fn finish<T: 'static>(&mut self, task: impl Future<Output = T> + 'static) -> (T, Duration) {
        self.run_task(task).expect("the task hangs")
    }

    fn calls(&self) -> u64 {
        self.network.lock().calls
    }

    /// Cuts both ways between `side` and every other running machine.
    fn split_off(&mut self, side: &[Machine]) {
        let others = self.running().map(|(machine, _)| machine);
        for other in others.filter(|other| !side.contains(other)) {
            let links = side.iter().flat_map(|&one| [(one, other), (other, one)]);
            self.network.lock().conditions.cut.extend(links);
        }
    }

    fn heal(&mut self) {
        let conditions = &mut self.network.lock().conditions;
        conditions.cut.clear();
        conditions.shielded.clear();
        conditions.loss = 0.0;
    }

    fn truth(&self) -> Truth {
        self.running().map(|(_, chord)| chord.me()).collect()
    }
}

/// Whether the route covers `key`, and starts with the `count` distinct nodes that follow it.
fn check_route(truth: &Truth, key: Id, route: &Route, count: usize) -> Result<(), String> {
    let mut seen = BTreeSet::new();
    let distinct = truth.from(key).filter(|(_, node)| seen.insert(*node));
    let expected: Vec<_> = distinct.take(count).collect();
    let given = route.nodes.iter().map(|(at, member)| (*at, member.id));
    let given: Vec<_> = given.take(count).collect();
    let is_one_arc = truth.successor(route.after.next()) == truth.successor(key);
    if route.contains(key) && is_one_arc && given == expected {
        Ok(())
    } else {
        Err(format!("{key:?} is routed to {given:?}, not {expected:?}"))
    }
}
