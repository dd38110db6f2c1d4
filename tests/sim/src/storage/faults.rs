//! The first half of a trial: a random ring, in use, under random faults.

use std::sync::Arc;

use dhtfs_rpc::Request;
use dhtfs_storage::{Block, BlockId, Claim, FakeDisk};
use fastrand::Rng;
use parking_lot::Mutex as SyncMutex;
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::client::{BLOCK_BYTES, Device};
use super::network::Conditions;
use super::world::World;
use super::{ms, secs};

/// Few, so that uploads and prunes keep meeting on the same ones.
const BLOCKS: usize = 10;
const MOST_MACHINES: usize = 14;

pub struct Storm {
    world: World,
    zones: &'static [&'static str],
    blocks: Vec<Block>,
    /// Each does one thing at a time.
    devices: Vec<Arc<Mutex<Device>>>,
    releases: Arc<SyncMutex<Vec<(BlockId, Claim)>>>,
    errands: JoinSet<()>,
}

impl Storm {
    /// Draws a ring and its settings, and starts it.
    pub fn new(world: &World) -> Self {
        let mut state = world.lock();
        let mut rng = state.rng.fork();
        let count = match rng.u8(..50) {
            0 => 12,
            _ => [1, 2, 2, 3, 3, 4, 4, 4, 5, 5, 6, 7][rng.usize(..12)],
        };
        let zones: &[&str] =
            [&[][..], &[], &["a", "a", "b"], &["a", "a", "b", "c"]][rng.usize(..4)];
        state.copies = [1, 2, 2, 3, 3, 3, 3, 4][rng.usize(..8)];
        state.settings.repair_after = secs([0, 1, 5, 20, 3600][rng.usize(..5)]);
        state.settings.trash_for = secs([0, 3, 20][rng.usize(..3)]);
        state.settings.scrub_every = secs([10, 3600][rng.usize(..2)]);
        state.found(count, positions(&mut rng), zones);
        let settings = format!(
            "{} copies, zones {zones:?}, {:?}",
            state.copies, state.settings
        );
        state.ledger.tell(settings);
        drop(state);
        (0..count).for_each(|machine| world.start(machine));
        let first = Device::new(world, 0);
        let devices = [first.sibling(1), first, Device::new(world, 2)];
        Self {
            world: world.clone(),
            zones,
            blocks: world.random_blocks(BLOCKS, BLOCK_BYTES),
            devices: devices.map(|it| Arc::new(Mutex::new(it))).into(),
            releases: Arc::default(),
            errands: JoinSet::new(),
        }
    }

    /// Runs the faults. It leaves the network sound and the clients finished.
    pub async fn rage(mut self) {
        let mut rng = self.world.lock().rng.fork();
        for step in 0..rng.usize(10..30) {
            let longest = [30, 30, 1500, 6000][rng.usize(..4)];
            sleep(ms(rng.u64(..longest))).await;
            let running: Vec<usize> = self.world.lock().running().map(|(it, _)| it).collect();
            match rng.choice(running) {
                Some(one) if step < 2 || rng.u8(..5) < 2 => self.use_ring(one),
                Some(one) => self.fault(one),
                None => self.restart(),
            }
        }
        {
            let mut state = self.world.lock();
            state.ledger.tell("calm".to_owned());
            state.conditions = Conditions {
                forges_confirmations: state.conditions.forges_confirmations,
                ..Conditions::default()
            };
        }
        self.errands.join_all().await;
    }

    fn use_ring(&mut self, via: usize) {
        let mut rng = self.world.lock().rng.fork();
        let device = Arc::clone(&self.devices[rng.usize(..self.devices.len())]);
        let mut blocks = self.blocks.clone();
        blocks.retain(|_| rng.bool());
        let (world, past) = (self.world.clone(), Arc::clone(&self.releases));
        self.errands.spawn(async move {
            let mut device = device.lock().await;
            let releases = match rng.u8(..10) {
                0..=4 => return device.upload(via, &blocks).await,
                5 => return device.write_record(via).await,
                6 => past.lock().iter().copied().filter(|_| rng.bool()).collect(),
                _ => device.sign_releases(&blocks),
            };
            // The next upload need not wait for the releases to arrive.
            drop(device);
            past.lock().extend(&releases);
            world.release(via, releases).await;
        });
    }

    fn fault(&mut self, one: usize) {
        let world = self.world.clone();
        let mut rng = world.lock().rng.fork();
        let mut state = world.lock();
        match rng.u8(..24) {
            0..=2 => state.crash(one),
            3 => {
                let (machine, steps) = (&mut state.machines[one], rng.u64(..8));
                machine.power_fails_at = Some(machine.disk.steps() + steps);
                machine.disk.cut_power_after(steps);
            }
            4..=7 => {
                if state.stopped().is_empty() {
                    state.crash(one);
                }
                drop(state);
                self.restart();
            }
            8..=9 => state.damage(one, "rots", |disk| (0..3).for_each(|_| disk.rot())),
            10..=12 if state.machines.len() < MOST_MACHINES => {
                let ticket = state.machines[one].node.as_ref().unwrap().members();
                let newcomer = state.add_machine(self.zones);
                newcomer.memory.members = ticket;
                // Choosing positions costs as much as the rest of a trial.
                if rng.u8(..8) > 0 {
                    newcomer.take_positions(positions(&mut rng));
                }
                let index = newcomer.index;
                drop(state);
                world.start(index);
            }
            13..=14 => {
                state.ledger.tell(format!("{one} is asked to leave"));
                self.operate(one, Request::Leave);
            }
            15 => {
                // A node that is only cut off can be retired too, by mistake.
                let other = rng.choice(state.stopped());
                let other = other.unwrap_or(rng.usize(..state.machines.len()));
                state
                    .ledger
                    .tell(format!("{one} is asked to retire {other}"));
                self.operate(one, Request::Retire(state.machines[other].id));
            }
            16 => {
                drop(state);
                world.fill(one);
            }
            17..=19 => {
                let (left, right): (Vec<usize>, Vec<usize>) =
                    (0..state.machines.len()).partition(|_| rng.bool());
                let links = left
                    .iter()
                    .flat_map(|&a| right.iter().map(move |&b| (a, b)));
                let conditions = &mut state.conditions;
                let kind = ["one way", "shielded", "both ways", "both ways"][rng.usize(..4)];
                match kind {
                    "one way" => conditions.cut.extend(links),
                    "shielded" => conditions.shielded.extend(links),
                    _ => (conditions.cut).extend(links.flat_map(|(a, b)| [(a, b), (b, a)])),
                }
                state.ledger.tell(format!("{left:?} | {right:?}, {kind}"));
            }
            20..=21 => {
                let (loss, delay) = (rng.f64() * 0.2, ms(rng.u64(1..800)));
                (state.conditions.loss, state.conditions.delay) = (loss, delay);
                state
                    .ledger
                    .tell(format!("loss {loss:.2}, delay {delay:?}"));
            }
            _ => {
                state.ledger.tell("partitions heal".to_owned());
                state.conditions.cut.clear();
                state.conditions.shielded.clear();
            }
        }
    }

    /// Starts a machine that is off, if there is one, perhaps the worse for it.
    fn restart(&self) {
        let mut state = self.world.lock();
        let mut rng = state.rng.fork();
        let Some(index) = rng.choice(state.stopped()) else {
            return;
        };
        match rng.u8(..10) {
            0..=1 => {
                state.ledger.tell(format!("{index} moves"));
                state.machines[index].port += 1;
            }
            2..=3 => {
                state.ledger.tell(format!("{index} loses its index"));
                state.machines[index].disk.lose_index();
            }
            4 => state.damage(index, "loses a segment", |disk| disk.lose_segment()),
            5 => state.damage(index, "is wiped", |disk| *disk = FakeDisk::new(rng.u64(..))),
            _ => {}
        }
        drop(state);
        self.world.start(index);
    }

    fn operate(&mut self, machine: usize, request: Request) {
        let world = self.world.clone();
        (self.errands).spawn(async move { drop(world.operate(machine, request).await) });
    }
}

/// Fewer than a real node takes, which is cheaper and makes the arcs less even.
fn positions(rng: &mut Rng) -> u16 {
    rng.u16(1..4)
}
