//! What is demanded of whole nodes.

mod absence;
mod balance;
mod cost;
mod handover;
mod mending;
mod pins;
mod trials;

use std::time::Duration;

use dhtfs_storage::{Block, Claim, Keyspace, Write};

use super::client::Device;
use super::world::{World, simulate};
use super::{Key, secs};

/// Time for a pass of repair that nothing has brought forward, and for its work.
const A_PASS: Duration = secs(45);

/// Runs a story for each of a few seeds.
fn stories(seeds: u64, story: impl AsyncFn(&World) -> Result<(), String>) {
    for seed in 0..seeds {
        simulate(seed, &story).unwrap_or_else(|told| panic!("seed {seed}:\n{told}"));
    }
}

fn key(block: &Block) -> Key {
    (block.keyspace(), block.id())
}

impl World {
    /// Starts a ring whose nodes have `blocks` where they belong, and waits for it to settle.
    async fn stocked_ring(&self, nodes: usize, blocks: &[Block]) -> Result<(), String> {
        self.lock().found(nodes, 8, &[]);
        let claim = Device::new(self, 0).next_claim();
        let circle = self.lock().whole_circle();
        let mut shares = vec![Vec::new(); nodes];
        for block in blocks {
            for holder in circle.holders(key(block)) {
                shares[holder].push(block.clone());
            }
        }
        for (machine, share) in shares.iter().enumerate() {
            self.plant(machine, share, claim);
        }
        self.start_all().await
    }

    /// Writes straight to the disk of a machine that is off.
    fn plant(&self, machine: usize, blocks: &[Block], claim: Claim) {
        let write = |block: &Block| Write {
            id: block.id(),
            body: Some(block.clone()),
            claims: vec![claim],
        };
        let state = &mut *self.lock();
        let store = state.machines[machine].open_store();
        let writes = blocks.iter().map(write).collect();
        store.write(Keyspace::Blocks, writes).unwrap();
        let promises = blocks.iter().map(|block| (key(block), Some(claim)));
        state.ledger.promised.extend(promises);
    }

    async fn start_all(&self) -> Result<(), String> {
        let stopped = self.lock().stopped();
        stopped.into_iter().for_each(|machine| self.start(machine));
        self.until(secs(30), |state| state.check_ring()).await
    }

    async fn until_exact(&self, patience: Duration) -> Result<(), String> {
        self.until(patience, |state| {
            state.check_ring().and(state.check_placement())
        })
        .await
    }

    fn moved_bytes(&self) -> u64 {
        self.lock().traffic.body_bytes
    }
}
