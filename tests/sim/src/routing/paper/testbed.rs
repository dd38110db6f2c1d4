//! A large ring with the paper's settings, and lookups on it that are timed and judged.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Chord, Id, Member, NodeId, Route, Settings};

use crate::routing::network::{Conditions, Delay, machine_of};
use crate::routing::ring::Ring;
use crate::routing::truth::Truth;

/// Lookups in one experiment.
pub const LOOKUPS: usize = 10_000;
const TIMEOUT: Duration = Duration::from_millis(500);

/// One position a node, iterative lookups, plain fingers, and no cache or gossip to lean on.
pub fn paper_settings(successors: usize) -> Settings {
    let period = Duration::from_secs(30);
    Settings {
        successors,
        round: period / 2..=period * 3 / 2,
        // Just past the timeout, so that a lookup has one question open at a time.
        patience: TIMEOUT + Duration::from_millis(1),
        probe_every: period * 20,
        merge_every: period * 20,
        finger_every: period,
        finger_choices: 1,
        recursive: false,
        cache_for: Duration::ZERO,
        gossip: false,
        members: 64,
        ..Settings::for_copies(1)
    }
}

pub fn paper_network() -> Conditions {
    Conditions::new(Delay::Exponential(Duration::from_millis(50)), TIMEOUT)
}

pub struct Testbed {
    pub ring: Ring,
    pub census: Rc<RefCell<ReplicaCount>>,
    samples: Rc<RefCell<Vec<Sample>>>,
    started: usize,
}

/// Who is in the ring at this moment.
#[derive(Default)]
pub struct ReplicaCount {
    pub members: Vec<Arc<Chord>>,
    /// Nodes that have started to join but not finished.
    pub joining: BTreeSet<NodeId>,
    by_id: BTreeMap<NodeId, Arc<Member>>,
    truth: Truth,
}

/// One finished lookup.
pub struct Sample {
    /// Nodes that answered, up to the key's predecessor.
    pub path: u32,
    /// Questions that went unanswered, and dead nodes ahead of the successor in the answer.
    pub timeouts: u32,
    /// It failed, or the first live node in its answer is not the key's successor.
    pub is_wrong: bool,
    pub time: Duration,
    pub origin: Arc<Member>,
    pub successor: Option<Arc<Member>>,
}

impl Testbed {
    /// A settled ring of `count` nodes whose fingers the protocol has filled in.
    ///
    /// Growing it join by join would take most of the run, so it starts as after a power cut: each
    /// node remembers the nodes next to it, and some ever further ahead.
    pub fn new(mut ring: Ring, count: usize) -> Result<Testbed, String> {
        let mut records: Vec<Member> = (0..count).map(|_| ring.enrol(1)).collect();
        records.sort_by_cached_key(Member::positions);
        let ahead = (1..=ring.settings.successors).chain((1..count.ilog2()).map(|it| 1 << it));
        let offsets: Vec<usize> = ahead.chain([count - 1]).collect();
        let mut census = ReplicaCount::default();
        for (index, record) in records.iter().enumerate() {
            let remembered = offsets
                .iter()
                .map(|it| records[(index + it) % count].clone());
            census.admit(ring.start(record, remembered.collect()));
        }
        // Each node finds its fingers one after another.
        ring.run_for(Duration::from_millis(1400) * count.ilog2());
        let interval = Duration::from_millis(300);
        let limit = Duration::from_secs(120);
        (ring.run_until(interval, limit, Ring::is_settled))
            .ok_or_else(|| format!("a ring of {count} nodes did not settle"))?;
        Ok(Testbed {
            ring,
            census: Rc::new(RefCell::new(census)),
            samples: Rc::default(),
            started: 0,
        })
    }

    pub fn stop_upkeep(&mut self) {
        for chord in &self.census.borrow().members {
            self.ring.stop_upkeep(machine_of(&chord.me()));
        }
    }

    /// Takes a random member out of the census, for the caller to stop.
    pub fn dismiss(&mut self) -> Arc<Chord> {
        let census = &mut *self.census.borrow_mut();
        let index = self.ring.rng.usize(..census.members.len());
        let chord = census.members.swap_remove(index);
        census.by_id.remove(&chord.me().id);
        census.truth.remove(&chord.me());
        chord
    }

    pub fn any_member(&mut self) -> Arc<Chord> {
        let members = &self.census.borrow().members;
        members[self.ring.rng.usize(..members.len())].clone()
    }

    /// Starts a lookup of a random key from a random member.
    pub fn look_up(&mut self) {
        let chord = self.any_member();
        let key = self.ring.random_key();
        let census = self.census.clone();
        let samples = self.samples.clone();
        let network = self.ring.network.clone();
        let start = self.ring.now();
        network.lock().timeouts.insert(key, 0);
        self.started += 1;
        self.ring.spawn(async move {
            let route = chord.lookup(key).await.ok();
            let (census, mut network) = (census.borrow(), network.lock());
            let (dead, successor) = route.as_ref().map_or((0, None), |it| census.first_live(it));
            samples.borrow_mut().push(Sample {
                path: route.map_or(0, |route| route.hops),
                timeouts: network.timeouts.remove(&key).unwrap_or(0) + dead,
                is_wrong: !successor.as_ref().is_some_and(|it| census.owns(it, key)),
                time: network.now - start,
                origin: chord.me(),
                successor,
            });
        });
    }

    /// Makes `count` lookups, a few milliseconds apart, and waits for them.
    pub fn sample(mut self, count: usize) -> Vec<Sample> {
        for _ in 0..count {
            self.look_up();
            self.ring.run_for(Duration::from_millis(10));
        }
        self.finish()
    }

    /// Waits for every lookup that was started.
    pub fn finish(mut self) -> Vec<Sample> {
        while self.samples.borrow().len() < self.started {
            self.ring.run_for(TIMEOUT);
        }
        self.samples.take()
    }
}

impl ReplicaCount {
    pub fn admit(&mut self, chord: Arc<Chord>) {
        let record = chord.me();
        self.joining.remove(&record.id);
        self.truth.add(&record);
        self.by_id.insert(record.id, record);
        self.members.push(chord);
    }

    /// How many dead nodes the caller would try, and the live one it would then reach.
    fn first_live(&self, route: &Route) -> (u32, Option<Arc<Member>>) {
        let is_live = |id| self.by_id.contains_key(id) || self.joining.contains(id);
        let nodes = route.nodes.iter().map(|(_, member)| member);
        let dead = nodes.take_while(|member| !is_live(&member.id)).count();
        (dead as u32, route.nodes.get(dead).map(|it| it.1.clone()))
    }

    /// While a node is joining, its keys may be found at it or still at its successor.
    fn owns(&self, member: &Member, key: Id) -> bool {
        self.truth.successor(key).is_some_and(|(position, node)| {
            let is_closer = |at: &Id| *at == key || at.is_between(key, position);
            node == member.id
                || self.joining.contains(&member.id) && member.positions().iter().any(is_closer)
        })
    }
}

pub fn mean(samples: &[Sample], value: impl Fn(&Sample) -> u32) -> f64 {
    f64::from(samples.iter().map(value).sum::<u32>()) / samples.len() as f64
}
