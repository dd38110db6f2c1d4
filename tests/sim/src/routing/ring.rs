//! A simulated ring: machines that start and stop, and the loop that moves time on.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Chord, Id, Member, MemberState, NodeId, Router, Settings};
use futures::FutureExt;
use futures::channel::oneshot;
use parking_lot::Mutex;

use super::executor::{Executor, TaskId};
use super::network::{Conditions, Event, Machine, Network, Socket, address, machine_of};

/// A task that takes longer is taken to hang.
const LONGEST_TASK: Duration = Duration::from_secs(60);

pub(super) struct Ring {
    pub rng: fastrand::Rng,
    pub settings: Settings,
    pub network: Arc<Mutex<Network>>,
    /// The node running on each machine, if any.
    nodes: Vec<Option<Node>>,
    executor: Executor,
}

struct Node {
    chord: Arc<Chord>,
    record: Member,
    upkeep: TaskId,
}

impl Ring {
    pub fn new(seed: u64, settings: Settings, conditions: Conditions) -> Ring {
        let mut rng = fastrand::Rng::with_seed(seed);
        let network = Arc::new(Mutex::new(Network::new(conditions, rng.fork())));
        Ring {
            rng,
            settings,
            network,
            nodes: Vec::new(),
            executor: Executor::default(),
        }
    }

    fn add_machine(&mut self) -> Machine {
        self.nodes.push(None);
        self.nodes.len() - 1
    }

    /// The first record of a node on a new machine. It is not running yet.
    pub fn enrol(&mut self, positions: u16) -> Member {
        Member {
            id: NodeId::from_bytes(*self.random_key().as_bytes()),
            version: 1,
            addresses: vec![address(self.add_machine(), 1)],
            zone: None,
            capacity: None,
            unit: None,
            slots: (0..positions).collect(),
            standing: MemberState::Active,
            proof: Vec::new(),
        }
    }

    pub fn start(&mut self, record: &Member, remembered: Vec<Member>) -> Arc<Chord> {
        let machine = machine_of(record);
        self.stop(machine);
        let socket = self.socket(machine, Some(record.id));
        let chord = Chord::new(socket, record.clone(), remembered, self.settings.clone());
        self.nodes[machine] = Some(Node {
            chord: chord.clone(),
            record: record.clone(),
            upkeep: self.executor.spawn(chord.clone().run()),
        });
        chord
    }

    /// Kills the node on `machine` without a word to anyone.
    pub fn stop(&mut self, machine: Machine) {
        self.stop_upkeep(machine);
        self.nodes[machine] = None;
    }

    /// Leaves the node answering from the table it has.
    pub fn stop_upkeep(&mut self, machine: Machine) {
        if let Some(node) = &self.nodes[machine] {
            self.executor.cancel(node.upkeep);
        }
    }

    fn socket(&self, machine: Machine, node: Option<NodeId>) -> Arc<Socket> {
        let network = self.network.clone();
        Arc::new(Socket {
            network,
            machine,
            node,
        })
    }

    /// A client on a new machine.
    pub fn client(&mut self, seeds: &[Member]) -> Arc<Router> {
        let machine = self.add_machine();
        let seeds = seeds.iter().cloned().map(Arc::new).collect();
        let socket = self.socket(machine, None);
        Arc::new(Router::new(socket, seeds, self.settings.clone()))
    }

    pub fn chord(&self, machine: Machine) -> Option<&Arc<Chord>> {
        self.nodes[machine].as_ref().map(|node| &node.chord)
    }

    pub fn running(&self) -> impl Iterator<Item = (Machine, &Arc<Chord>)> {
        (0..self.nodes.len()).filter_map(|machine| Some((machine, self.chord(machine)?)))
    }

    /// Whether a call addressed by this record would find its node.
    pub fn reaches(&self, member: &Member) -> bool {
        let node = self.nodes[machine_of(member)].as_ref();
        node.is_some_and(|node| node.record.addresses == member.addresses)
    }

    pub fn is_settled(&self) -> bool {
        let snapshots: Vec<_> = self.running().map(|(_, chord)| chord.snapshot()).collect();
        dhtfs_chord::settled(&snapshots)
    }

    pub fn random_key(&mut self) -> Id {
        let mut bytes = [0; 32];
        self.rng.fill(&mut bytes);
        Id::from_bytes(bytes)
    }

    pub fn now(&self) -> Duration {
        self.network.lock().now
    }

    pub fn spawn(&mut self, task: impl Future<Output = ()> + 'static) {
        self.executor.spawn(task);
    }

    pub fn run_for(&mut self, duration: Duration) {
        let limit = self.now() + duration;
        self.executor.run_until_idle();
        while self.step(limit) {}
    }

    /// Runs until `condition` holds, looking every `interval`, and returns how long that took.
    pub fn run_until(
        &mut self,
        interval: Duration,
        limit: Duration,
        mut condition: impl FnMut(&Ring) -> bool,
    ) -> Option<Duration> {
        let start = self.now();
        while !condition(self) {
            if self.now() - start >= limit {
                return None;
            }
            self.run_for(interval);
        }
        Some(self.now() - start)
    }

    /// Runs until `task` ends, and returns its result and how long it took.
    pub fn run_task<T: 'static>(
        &mut self,
        task: impl Future<Output = T> + 'static,
    ) -> Option<(T, Duration)> {
        let (sender, mut result) = oneshot::channel();
        let start = self.now();
        let clock = self.network.clone();
        self.spawn(async move { drop(sender.send((task.await, clock.lock().now - start))) });
        self.executor.run_until_idle();
        loop {
            if let Some(ended) = result.try_recv().ok()? {
                return Some(ended);
            }
            self.step(start + LONGEST_TASK).then_some(())?;
        }
    }

    /// Lets the next event happen, unless it comes after `limit`.
    pub fn step(&mut self, limit: Duration) -> bool {
        self.executor.run_until_idle();
        let Some(event) = self.network.lock().next_event(limit) else {
            return false;
        };
        match event {
            Event::Alarm(alarm) => drop(alarm),
            Event::End(call, outcome) => self.network.lock().end(call, outcome),
            Event::Arrival(call, request) => {
                let callee = self.chord(machine_of(&call.to));
                let callee = callee.filter(|_| self.reaches(&call.to));
                let response = callee.and_then(|it| it.handle(call.node, request).now_or_never());
                self.network.lock().answer(call, response);
            }
        }
        self.executor.run_until_idle();
        true
    }
}
