//! The second half of a trial: the faults have stopped, and the ring must converge.

use std::collections::BTreeSet;
use std::time::Duration;

use dhtfs_chord::MemberState;
use dhtfs_rpc::Request;
use dhtfs_storage::{BlockId, Claim, Keyspace};
use tokio::time::{Instant, sleep};

use super::ledger::covers;
use super::secs;
use super::world::machine::machine_of;
use super::world::{State, World};

/// For each stage. It is shorter than the pause after which repair retries what it gave up on.
const TIME_TO_HEAL: Duration = secs(240);
/// Beside a full node, a change among the spares shows only at such a retry.
const TIME_TO_OVERFLOW: Duration = secs(15 * 60);
/// How often the operator looks in.
const VISIT: Duration = secs(10);
/// Brings on a scrub, and ends the hold that damage puts on the trash.
const TWO_DAYS: Duration = secs(48 * 60 * 60);

/// First the copies must be made up with no operator, though dead nodes stay members and full
/// ones stay full. Then the dead are retired and the full given room, and all must be exact.
pub async fn converge(world: &World) -> Result<(), String> {
    revive(world);
    form_one_ring(world).await?;
    for machine in &mut world.lock().machines {
        machine.skew += TWO_DAYS;
    }
    let is_patient = world.lock().settings.repair_after > TIME_TO_HEAL / 2;
    if !is_patient {
        world
            .until(TIME_TO_OVERFLOW, |it| it.check_copies())
            .await?;
    }

    for machine in &world.lock().machines {
        machine.disk.set_size(None);
    }
    let unheard = world.lock().unheard_releases();
    if !unheard.is_empty() {
        let from = world.lock().running().next().unwrap().0;
        world.release(from, unheard).await;
    }
    retire_the_dead(world).await?;
    let is_exact = |state: &mut State| {
        state.check_ring()?;
        state.check_placement()?;
        state.check_deletion()
    };
    // Scrub finds the last rot within a round of the clocks moving on.
    sleep(secs(2)).await;
    world.until(TIME_TO_HEAL, is_exact).await?;
    sleep(secs(3)).await;
    world.until(TIME_TO_HEAL, is_exact).await?;
    world.lock().check_bodies()
}

/// Starts most of the machines that are off, and scraps the others.
fn revive(world: &World) {
    let mut state = world.lock();
    let doomed = state
        .machines
        .iter()
        .filter(|it| it.power_fails_at.is_some());
    for index in doomed.map(|machine| machine.index).collect::<Vec<_>>() {
        state.crash(index);
    }
    let stopped = state.stopped();
    drop(state);
    for (nth, index) in stopped.into_iter().enumerate() {
        if nth > 0 && world.lock().rng.bool() || world.lock().may_scrap_one() {
            world.lock().scrap(index);
        } else {
            world.start(index);
        }
    }
}

async fn form_one_ring(world: &World) -> Result<(), String> {
    let began = Instant::now();
    loop {
        let outcome = world.until(VISIT, |state| state.check_ring()).await;
        if outcome.is_ok() || began.elapsed() > TIME_TO_HEAL {
            return outcome;
        }
        world.lock().ledger.verdict()?;
        introduce_a_stray(world);
    }
}

/// No protocol can join two groups of which neither has a working address of the other, as when
/// a newcomer's only contact has died. An operator would hand over a new ticket.
fn introduce_a_stray(world: &World) {
    let mut state = world.lock();
    let mut links = Vec::new();
    for (from, node) in state.running() {
        for member in node.members() {
            let to = &state.machines[machine_of(&member)];
            if to.node.is_some() && member.addresses == [to.address()] {
                links.push((from, to.index));
            }
        }
    }
    let Some((contact, _)) = state.running().next() else {
        // Nodes that hold nothing can all leave at once.
        let index = state.add_machine(&[]).index;
        drop(state);
        return world.start(index);
    };
    let mut group = BTreeSet::from([contact]);
    while let Some(&(a, b)) = (links.iter()).find(|(a, b)| group.contains(a) != group.contains(b)) {
        group.extend([a, b]);
    }
    let Some((stray, _)) = state.running().find(|(it, _)| !group.contains(it)) else {
        return;
    };
    state
        .ledger
        .tell(format!("{stray} gets a ticket from {contact}"));
    state.crash(stray);
    let ticket = state.machines[contact].record();
    let memory = &mut state.machines[stray].memory;
    memory.retired.retain(|retired| retired.node() != ticket.id);
    memory.members.push(ticket);
    drop(state);
    world.start(stray);
}

async fn retire_the_dead(world: &World) -> Result<(), String> {
    let began = Instant::now();
    loop {
        let Some((witness, dead)) = world.lock().dead_member() else {
            return Ok(());
        };
        if began.elapsed() > TIME_TO_HEAL {
            return Err(format!("{witness} will not retire {dead}"));
        }
        let request = Request::Retire(world.lock().machines[dead].id);
        world.operate(witness, request).await;
        sleep(secs(1)).await;
    }
}

impl State {
    fn may_scrap_one(&mut self) -> bool {
        let stays =
            |machine: usize| self.machines[machine].record().standing == MemberState::Active;
        self.running().any(|(machine, _)| stays(machine)) && self.rng.u8(..3) == 0
    }

    /// A running machine, and one that is gone but that it takes for a member.
    fn dead_member(&self) -> Option<(usize, usize)> {
        self.running().find_map(|(witness, node)| {
            let mut members = node.members().into_iter().map(|it| machine_of(&it));
            Some((witness, members.find(|&it| self.machines[it].is_gone)?))
        })
    }

    /// The releases that no node has, though some node has a claim that they beat: they never
    /// arrived, or went with a disk. The owner's next prune would send them again.
    fn unheard_releases(&self) -> Vec<(BlockId, Claim)> {
        let releases = self.ledger.released.iter().map(|((id, _), it)| (*id, *it));
        let is_unheard = |(id, release): &(BlockId, Claim)| {
            let views = self.ledger.views.iter();
            let mut rows = views.filter_map(|view| view.get(&(Keyspace::Blocks, *id)));
            let is_beaten = |it: &Claim| it.device == release.device && it.is_live();
            rows.clone().any(|row| row.claims.iter().any(is_beaten))
                && !rows.any(|row| covers(row, release))
        };
        releases.filter(is_unheard).collect()
    }
}
