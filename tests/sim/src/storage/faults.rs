//! What a storm does to machines, the network and the user's homes.

use dhtfs_rpc::Request;
use dhtfs_storage::{FakeDisk, Keyspace};
use fastrand::Rng;
use jiff::SignedDuration;
use tokio::time::sleep;

use super::coverage::Event;
use super::storm::Storm;
use super::user::Launch;
use super::{ms, name, secs};

const MOST_MACHINES: usize = 14;

#[derive(Clone, Copy)]
pub enum Fault {
    PowerCut,
    PowerCutInWrite,
    HoldersDown,
    SwapHalves,
    Restart,
    Rot,
    FullDisk,
    Join,
    Leave,
    RetireNode,
    Partition,
    LossAndDelay,
    Heal,
    ReplayReleases,
    LoseCache,
    LoseHome,
    RetireDevice,
    ClockJump,
    NodeClockJump,
    Routers,
    PathsChange,
    SetCopies,
    Lock,
    Theft,
}

/// Each kind, and how often it comes.
const WEIGHTS: [(Fault, usize); 24] = [
    (Fault::PowerCut, 3),
    (Fault::PowerCutInWrite, 1),
    (Fault::HoldersDown, 2),
    (Fault::SwapHalves, 2),
    (Fault::Restart, 4),
    (Fault::Rot, 2),
    (Fault::FullDisk, 1),
    (Fault::Join, 3),
    (Fault::Leave, 2),
    (Fault::RetireNode, 2),
    (Fault::Partition, 3),
    (Fault::LossAndDelay, 2),
    (Fault::Heal, 2),
    (Fault::ReplayReleases, 3),
    (Fault::LoseCache, 4),
    (Fault::LoseHome, 1),
    (Fault::RetireDevice, 2),
    (Fault::ClockJump, 1),
    (Fault::NodeClockJump, 1),
    (Fault::Routers, 2),
    (Fault::PathsChange, 2),
    (Fault::SetCopies, 3),
    (Fault::Lock, 2),
    (Fault::Theft, 4),
];

impl Fault {
    /// The faults of one trial, each as often as its weight: all kinds, or about a third of them.
    pub fn draw_mix(rng: &mut Rng) -> Vec<Self> {
        let has_all = rng.bool();
        let kinds = WEIGHTS.into_iter().filter(|_| has_all || rng.u8(..3) == 0);
        let faults = kinds.flat_map(|(fault, weight)| std::iter::repeat_n(fault, weight));
        faults.chain([Self::Restart]).collect()
    }
}

impl Storm {
    /// `one` is a machine that runs.
    pub async fn inflict(&mut self, fault: Fault, one: usize) {
        match fault {
            Fault::PowerCut => self.world.lock().crash(one),
            Fault::PowerCutInWrite => {
                let (machine, steps) = (&mut self.world.lock().machines[one], self.rng.u64(..8));
                machine.power_fails_at = Some(machine.disk.steps() + steps);
                machine.disk.cut_power_after(steps);
            }
            Fault::HoldersDown => self.take_holders_down().await,
            Fault::SwapHalves => self.swap_halves().await,
            Fault::Restart => {
                if self.world.lock().stopped().is_empty() {
                    self.world.lock().crash(one);
                }
                self.restart();
            }
            Fault::Rot => {
                let mut state = self.world.lock();
                state.damage(one, "rots", |disk| (0..3).for_each(|_| disk.rot()));
                state.ledger.coverage.note(Event::BitRot);
            }
            Fault::FullDisk => self.world.fill(one),
            Fault::Join => self.join(one),
            Fault::Leave => {
                let world = self.world.clone();
                world.lock().ledger.tell(format!("{one} is asked to leave"));
                (self.errands).spawn(async move { drop(world.operate(one, Request::Leave).await) });
            }
            Fault::RetireNode => self.retire_node(one),
            Fault::Partition => self.partition(),
            Fault::LossAndDelay => {
                let loss = self.rng.f64() * 0.2;
                let delay = ms(self.rng.u64(1..800));
                let mut state = self.world.lock();
                (state.conditions.loss, state.conditions.delay) = (loss, delay);
                let what = format!("loss {loss:.2}, delay {delay:?}");
                state.ledger.note(Event::LossAndDelay, what);
            }
            Fault::Heal => {
                let mut state = self.world.lock();
                state.ledger.tell("partitions and loss end".to_owned());
                state.conditions.cut.clear();
                state.conditions.shielded.clear();
                state.conditions.loss = 0.0;
            }
            Fault::Routers => {
                let mut state = self.world.lock();
                let behind = (0..MOST_MACHINES)
                    .filter(|&it| it != one && self.rng.u8(..4) > 0)
                    .collect();
                state.ledger.tell(format!("{behind:?} are behind routers"));
                state.conditions.routers.behind = behind;
            }
            Fault::PathsChange => {
                let pairs =
                    (0..MOST_MACHINES).flat_map(|a| (0..MOST_MACHINES).map(move |b| (a, b)));
                let mut state = self.world.lock();
                state.conditions.routers.holes = pairs.filter(|_| self.rng.bool()).collect();
                state
                    .ledger
                    .tell("holes in the routers open and close".to_owned());
            }
            Fault::SetCopies => {
                let user = self.user.clone();
                let launch = self.launch(one);
                let copies = self.rng.u8(1..=4);
                (self.errands).spawn(async move { user.set_copies(launch, copies).await });
            }
            Fault::ReplayReleases => self.replay_releases(one),
            Fault::LoseCache => {
                let home = self.any_home();
                self.user.lose_cache(home);
            }
            Fault::LoseHome => {
                let host = self.rng.usize(..self.homes.len());
                let home = &mut self.homes[host];
                let what = format!("home {home} is lost, and replaced");
                self.world.lock().ledger.note(Event::HomeLost, what);
                *home = self.user.add_home(host);
            }
            Fault::RetireDevice => {
                let user = self.user.clone();
                let launch = self.launch(one);
                let choice = self.rng.usize(..);
                let choose = move |devices: &[_]| choice.checked_rem(devices.len());
                (self.errands).spawn(async move { user.retire_device(launch, choose).await });
            }
            Fault::Lock => {
                let home = self.any_home();
                if self.user.is_locked(home) && self.rng.u8(..3) == 0 {
                    self.user.unlock_home(Launch::new(home, one)).await;
                } else {
                    self.user.lock_home(Launch::new(home, one)).await;
                }
            }
            Fault::Theft => {
                let user = self.user.clone();
                let launch = Launch {
                    is_old: false,
                    ..self.launch(one)
                };
                let rng = self.rng.fork();
                self.errands
                    .spawn(async move { user.steal(launch, rng).await });
            }
            Fault::NodeClockJump => {
                let days = [-365, 0, 365][self.rng.usize(..3)];
                let mut state = self.world.lock();
                state.machines[one]
                    .disk
                    .set_clock_error(days * 24 * 60 * 60);
                let what = format!("{one} has its clock off by {days} days");
                state.ledger.note(Event::NodeClockJumped, what);
            }
            Fault::ClockJump => {
                let home = self.any_home();
                let days = [-365, -1, 0, 365][self.rng.usize(..4)];
                self.user.lock().homes[home].skew = SignedDuration::from_hours(24 * days);
                let what = format!("home {home} has its clock off by {days} days");
                self.world.lock().ledger.note(Event::ClockJumped, what);
            }
        }
    }

    /// Starts a machine that is off, if there is one, perhaps the worse for it.
    pub fn restart(&mut self) {
        let mut state = self.world.lock();
        let Some(index) = self.rng.choice(state.stopped()) else {
            return;
        };
        match self.rng.u8(..10) {
            0..=1 => {
                (state.ledger).note(Event::AddressChanged, format!("{index} moves"));
                state.machines[index].port += 1;
            }
            2..=3 => {
                (state.ledger).note(Event::IndexLost, format!("{index} loses its index"));
                state.machines[index].disk.lose_index();
            }
            4 => {
                state.damage(index, "loses a segment", |disk| disk.lose_segment());
                state.ledger.coverage.note(Event::SegmentLost);
            }
            5 => {
                let empty = FakeDisk::new(self.rng.u64(..));
                state.damage(index, "is wiped", |disk| *disk = empty);
                state.ledger.coverage.note(Event::DiskWiped);
            }
            _ => {}
        }
        drop(state);
        self.world.start(index);
    }

    /// Stops every machine that has a certain block. The user goes on, and then asks for the
    /// verdict.
    async fn take_holders_down(&mut self) {
        {
            let mut state = self.world.lock();
            let mut blocks: Vec<_> = state.ledger.promised.iter().map(|(key, _)| *key).collect();
            blocks.retain(|(keyspace, _)| *keyspace == Keyspace::Blocks);
            let Some(block) = self.rng.choice(blocks) else {
                return;
            };
            let what = format!("the holders of {} go down", name(block));
            state.ledger.note(Event::HoldersDown, what);
            for holder in state.ledger.holders(block, &[]) {
                if state.machines[holder].tasks.is_some() {
                    state.crash(holder);
                }
            }
        }
        for _ in 0..self.rng.u8(1..4) {
            self.upload_somewhere().await;
        }
        sleep(secs(self.rng.u64(..15))).await;
        if let Some(via) = self.any_running() {
            self.check_verdict(via).await;
        }
    }

    /// The user uploads to half of the machines, and then to the others alone.
    async fn swap_halves(&mut self) {
        let mut running: Vec<usize> = self.world.lock().running().map(|(it, _)| it).collect();
        self.rng.shuffle(&mut running);
        let stopped = self.world.lock().stopped().len();
        for &machine in &running[..running.len().saturating_sub(stopped) / 2] {
            self.world.lock().crash(machine);
        }
        self.upload_somewhere().await;

        let stopped = self.world.lock().stopped();
        let running: Vec<usize> = self.world.lock().running().map(|(it, _)| it).collect();
        let what = format!("{stopped:?} take over from {running:?}");
        self.world.lock().ledger.note(Event::HalvesSwapped, what);
        running
            .into_iter()
            .for_each(|it| self.world.lock().crash(it));
        stopped.into_iter().for_each(|it| self.world.start(it));
        if self.rng.bool() {
            let home = self.any_home();
            self.user.lose_cache(home);
        }
        sleep(ms(self.rng.u64(1..3000))).await;
        self.upload_somewhere().await;
    }

    async fn upload_somewhere(&mut self) {
        if let Some(via) = self.any_running() {
            self.upload(via).await;
        }
    }

    fn join(&mut self, contact: usize) {
        let mut state = self.world.lock();
        if state.machines.len() == MOST_MACHINES {
            return;
        }
        let ticket = state.machines[contact].node.as_ref().unwrap().members();
        let newcomer = state.add_machine(self.zones);
        newcomer.memory.members = ticket;
        // Choosing positions costs as much as the rest of a trial.
        if self.rng.u8(..8) > 0 {
            newcomer.take_positions(positions(&mut self.rng));
        }
        let index = newcomer.index;
        state
            .ledger
            .note(Event::NodeJoined, format!("{index} joins"));
        drop(state);
        self.world.start(index);
    }

    /// A node that is only cut off can be retired too, by mistake.
    fn retire_node(&mut self, via: usize) {
        let user = self.user.clone();
        let launch = self.launch(via);
        let state = self.world.lock();
        let machine = self.rng.choice(state.stopped());
        let machine = machine.unwrap_or(self.rng.usize(..state.machines.len()));
        (self.errands).spawn(async move { user.retire_node(launch, machine).await });
    }

    fn partition(&mut self) {
        let mut state = self.world.lock();
        let (left, right): (Vec<usize>, Vec<usize>) =
            (0..state.machines.len()).partition(|_| self.rng.bool());
        if left.is_empty() || right.is_empty() {
            return;
        }
        let links = (left.iter()).flat_map(|&a| right.iter().map(move |&b| (a, b)));
        let conditions = &mut state.conditions;
        let kind = match self.rng.u8(..4) {
            0 => {
                conditions.cut.extend(links);
                Event::OneWayPartition
            }
            1 => {
                conditions.shielded.extend(links);
                Event::Firewall
            }
            _ => {
                (conditions.cut).extend(links.flat_map(|(a, b)| [(a, b), (b, a)]));
                Event::Partition
            }
        };
        (state.ledger).note(kind, format!("{left:?} | {right:?}, {kind:?}"));
    }

    /// Releases from earlier prunes arrive late, perhaps after new claims on their blocks.
    fn replay_releases(&mut self, via: usize) {
        let ledger = &mut self.world.lock().ledger;
        let releases: Vec<_> = (ledger.released.iter().map(|((id, _), it)| (*id, *it))).collect();
        if !releases.is_empty() {
            ledger.note(Event::ReleasesReplayed, "old releases come again".into());
            let world = self.world.clone();
            (self.errands).spawn(async move { world.release(via, releases).await });
        }
    }
}

/// Fewer than a real node takes, which is cheaper and makes the arcs less even.
pub fn positions(rng: &mut Rng) -> u16 {
    rng.u16(1..4)
}
