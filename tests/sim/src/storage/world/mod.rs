//! The machines of one run: switching them on and off, and watching their stores.

pub(crate) mod machine;
pub(crate) mod network;
pub(crate) mod process;
pub(crate) mod routers;

use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use dhtfs_certs::Authority;
use dhtfs_node::{Node, Parts, Settings};
use dhtfs_storage::{FakeDisk, Store};
use fastrand::Rng;
use futures::FutureExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use self::machine::{Machine, random_key, view_of};
use self::network::{Conditions, Link, Traffic};
use super::coverage::Event;
use super::ledger::{Ledger, View};
use super::{Key, ms};

/// A handle on one run. Clones are the same world.
#[derive(Clone)]
pub struct World(Arc<Mutex<State>>);

pub struct State {
    pub rng: Rng,
    /// The copies that the ring was founded with.
    pub copies: usize,

    pub settings: Settings,
    pub machines: Vec<Machine>,
    pub conditions: Conditions,
    pub traffic: Traffic,
    pub ledger: Ledger,
    began: Instant,
}

/// The authority of every simulated ring.
pub fn authority() -> &'static Authority {
    static AUTHORITY: LazyLock<Authority> =
        LazyLock::new(|| Authority::new(random_key(&mut Rng::with_seed(0))));
    &AUTHORITY
}

/// Runs `story` in a new world. It fails if the story does or a promise is broken, and then
/// tells all that happened.
pub fn simulate<T>(
    seed: u64,
    story: impl AsyncFnOnce(&World) -> Result<T, String>,
) -> Result<T, String> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let world = World(Arc::new(Mutex::new(State {
            rng: Rng::with_seed(seed),
            copies: 3,
            settings: Settings::default(),
            machines: Vec::new(),
            conditions: Conditions::default(),
            traffic: Traffic::default(),
            ledger: Ledger::new(),
            began: Instant::now(),
        })));
        let outcome = story(&world).await;
        let mut state = world.lock();
        // The nodes hold the world, which would otherwise never be freed.
        for machine in &mut state.machines {
            (machine.tasks, machine.node) = (None, None);
        }
        (state.ledger.verdict().and(outcome))
            .map_err(|cause| format!("{}\n{cause}", state.ledger.history.join("\n")))
    })
}

impl World {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Switches on a machine that is off.
    pub fn start(&self, index: usize) {
        let state = &mut *self.lock();
        state.ledger.tell(format!("{index} starts"));
        let store = state.reopen(index);
        let machine = &mut state.machines[index];
        assert!(machine.tasks.is_none() && !machine.is_gone);
        let mut settings = state.settings.clone();
        settings.zone.clone_from(&machine.zone);
        let parts = Parts {
            key: machine.key.clone(),
            copies: state.copies,
            settings,
            addresses: vec![machine.address()],
            memory: machine.memory.clone(),
            network: Arc::new(Link::of_node(self.clone(), machine)),
            store,
            inline: true,
        };
        machine.tasks = Some(JoinSet::new());
        let world = self.clone();
        self.spawn(machine, async move {
            let node = Node::new(parts).await;
            world.lock().machines[index].node = Some(Arc::clone(&node));
            node.run().await;
            world.lock().see_off(index);
        });
    }

    /// Runs `work` on a machine until that stops. No other task runs between a change that it
    /// makes to the store and the ledger's check of that change.
    pub fn spawn(&self, machine: &mut Machine, work: impl Future<Output = ()> + Send + 'static) {
        let world = self.clone();
        let index = machine.index;
        let tasks = machine.tasks.as_mut().unwrap();
        while tasks.try_join_next().is_some() {}
        let watched = async move {
            let mut work = pin!(work);
            let step = poll_fn(|context| {
                world.lock().set_clock(index);
                let poll = work.as_mut().poll(context);
                world.lock().audit(index);
                poll
            });
            if AssertUnwindSafe(step).catch_unwind().await.is_err() {
                world.lock().ledger.fail(format!("{index} panicked"));
            }
        };
        tasks.spawn(watched);
    }

    /// Takes all the room on a machine's disk, but for its store's reserve.
    pub fn fill(&self, index: usize) {
        let state = &mut *self.lock();
        state
            .ledger
            .note(Event::DiskFull, format!("{index} has a full disk"));
        state.machines[index].disk.fill();
    }

    /// Lets time pass until `check` holds. It fails with its last complaint after `patience`.
    pub async fn until(
        &self,
        patience: Duration,
        mut check: impl FnMut(&mut State) -> Result<(), String>,
    ) -> Result<(), String> {
        let began = Instant::now();
        loop {
            self.lock().ledger.verdict()?;
            let outcome = check(&mut self.lock());
            match outcome {
                Err(_) if began.elapsed() < patience => sleep(ms(500)).await,
                outcome => return outcome.map_err(|it| format!("after {patience:?}: {it}")),
            }
        }
    }
}

impl State {
    /// Adds a machine that is off, in one of `zones` if there are any.
    pub fn add_machine(&mut self, zones: &[&str]) -> &mut Machine {
        let index = self.machines.len();
        let zone = self.rng.choice(zones).map(|zone| (*zone).to_owned());
        self.machines.push(Machine::new(index, zone, &mut self.rng));
        self.ledger.add_machine();
        &mut self.machines[index]
    }

    /// Adds the first machines, which are off and remember each other.
    pub fn found(&mut self, count: usize, positions: u16, zones: &[&str]) {
        (0..count).for_each(|_| self.add_machine(zones).take_positions(positions));
        let records: Vec<_> = self.machines.iter().map(Machine::record).collect();
        for machine in &mut self.machines {
            machine.memory.members.clone_from(&records);
            machine.memory.members.remove(machine.index);
        }
    }

    /// The machines that serve, with their nodes.
    pub fn running(&self) -> impl Iterator<Item = (usize, &Arc<Node>)> {
        (self.machines.iter()).filter_map(|it| Some((it.index, it.node.as_ref()?)))
    }

    /// The copies by the newest settings that a running machine knows.
    pub fn current_copies(&self) -> usize {
        let known = self
            .running()
            .filter_map(|(_, node)| node.memory().ring_settings);
        known
            .max_by_key(|it| it.rank())
            .map_or(self.copies, |it| it.copies.into())
    }

    /// The machines that are off and may start again.
    pub fn stopped(&self) -> Vec<usize> {
        let is_stopped = |it: &&Machine| it.tasks.is_none() && !it.is_gone;
        let stopped = self.machines.iter().filter(is_stopped);
        stopped.map(|machine| machine.index).collect()
    }

    /// Cuts a machine's power, and has the ledger check what its disk has kept.
    pub fn crash(&mut self, index: usize) {
        self.ledger
            .note(Event::PowerCut, format!("{index} loses power"));
        let machine = &mut self.machines[index];
        (machine.tasks, machine.power_fails_at) = (None, None);
        machine.disk.cut_power();
        if let Some(node) = machine.node.clone() {
            machine.memory = node.memory();
        }
        drop(self.reopen(index));
        self.machines[index].node = None;
    }

    /// Does harm to a machine's disk.
    pub fn damage(&mut self, index: usize, what: &str, harm: impl FnOnce(&mut FakeDisk)) {
        self.ledger.tell(format!("{index} {what}"));
        self.ledger.note_damage(index);
        harm(&mut self.machines[index].disk);
    }

    /// Throws away a machine that is off, with its disk.
    pub fn scrap(&mut self, index: usize) {
        self.damage(index, "is gone for good", |_| ());
        self.ledger.coverage.note(Event::NodeScrapped);
        self.ledger.recovered(index, View::new());
        self.machines[index].is_gone = true;
    }

    fn see_off(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        machine.memory = machine.node.take().unwrap().memory();
        (machine.tasks, machine.power_fails_at, machine.is_gone) = (None, None, true);
        self.ledger.left(index);
    }

    fn reopen(&mut self, index: usize) -> Store {
        self.set_clock(index);
        let store = self.machines[index].open_store();
        if self.ledger.is_damaged(index) {
            self.ledger.recovered(index, view_of(&store));
        } else {
            self.enter(index, view_of(&store));
        }
        store
    }

    fn set_clock(&self, index: usize) {
        let machine = &self.machines[index];
        machine.disk.set_time(machine.skew + self.began.elapsed());
    }

    fn audit(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        let steps = machine.disk.steps();
        // On a full disk a copy can be marked as bad without a write.
        let damaged = (machine.node.as_ref()).filter(|_| self.ledger.is_damaged(index));
        let now = (steps, damaged.map_or(0, |it| it.store().usage().wanted));
        if std::mem::replace(&mut machine.audited_at, now) == now {
            return;
        }
        if machine.power_fails_at.is_some_and(|step| step < steps) {
            self.ledger.coverage.note(Event::PowerCutInWrite);
            self.crash(index);
        } else if let Some(view) = machine.node.as_ref().map(|node| view_of(node.store())) {
            self.enter(index, view);
        }
    }

    fn enter(&mut self, index: usize, view: View) {
        let machines = &self.machines;
        let members = || (machines[index].node.as_ref()).map_or(Vec::new(), |it| it.members());
        let is_rotten = |machine: usize, (keyspace, id): Key| {
            let node = machines[machine].node.as_ref();
            node.is_some_and(|node| node.store().verify(keyspace, id).is_ok_and(|good| !good))
        };
        let copies = (machines[index].node.as_ref()).map_or(self.copies, |it| it.copies());
        (self.ledger).changed(index, view, copies, &members, &is_rotten);
    }
}
