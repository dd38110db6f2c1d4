//! Single requests to chosen nodes, for the operator and for scripts that need blocks in exact
//! places.

use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::{Role, SecretKey};
use dhtfs_rpc::{Grant, Network, Placed, Record, Request, Response, sign_release};
use dhtfs_storage::{Block, BlockId, Claim, Keyspace};
use fastrand::Rng;
use futures::future::join_all;

use super::world::World;
use super::world::machine::random_key;
use super::world::network::Link;

/// Longer than a body that the index keeps a second copy of, so that rot can destroy it.
pub const BLOCK_BYTES: usize = 2100;

pub struct Device {
    world: World,
    owner: SecretKey,
    id: [u8; 32],
    /// The number of its last upload.
    number: u64,
}

impl Device {
    /// A device of an owner of its own.
    pub fn new(world: &World, name: u8) -> Self {
        Self {
            world: world.clone(),
            owner: random_key(&mut world.lock().rng),
            id: [name; 32],
            number: 0,
        }
    }

    pub fn next_claim(&mut self) -> Claim {
        self.number += 1;
        Claim {
            owner: self.owner.public().0,
            device: self.id,
            number: self.number,
            release: None,
        }
    }

    /// Claims `blocks` under a new number and sends the missing ones, all through the node of
    /// machine `via`. It gives up when that fails it.
    pub async fn upload(&mut self, via: usize, blocks: &[Block]) {
        let claim = self.next_claim();
        let mut to_claim = blocks.to_vec();
        let mut to_put = Vec::new();
        for _ in 0..3 {
            let ids = to_claim.iter().map(Block::id).collect();
            let request = Request::Claim { claim, ids };
            let placed = self.place(via, request, Some(claim), &to_claim).await;
            for (block, placed) in std::mem::take(&mut to_claim).into_iter().zip(placed) {
                match placed {
                    Placed::Missing => to_put.push(block),
                    Placed::Later => to_claim.push(block),
                    Placed::Copies(_) | Placed::Released => {}
                }
            }
        }
        self.put(via, Keyspace::Blocks, Some(claim), &to_put).await;
    }

    pub async fn write_record(&self, via: usize) {
        let record = Record {
            grant: Grant::new(&self.owner, self.owner.public(), 0),
            epoch: 0,
            payload: noise(&mut self.world.lock().rng, 16),
        };
        let record = record.sign(&self.owner);
        self.put(via, Keyspace::Records, None, &[record]).await;
    }

    /// Signs releases of all its uploads so far of `blocks`.
    pub fn sign_releases(&self, blocks: &[Block]) -> Vec<(BlockId, Claim)> {
        let release = |id| (id, sign_release(&self.owner, id, self.id, self.number));
        let releases: Vec<_> = blocks.iter().map(Block::id).map(release).collect();
        self.world.lock().ledger.note_releases(&releases);
        releases
    }

    async fn put(&self, via: usize, keyspace: Keyspace, claim: Option<Claim>, blocks: &[Block]) {
        let ids = blocks.iter().map(Block::id).collect();
        let request = Request::Put {
            shelf: keyspace,
            claim,
            ids,
        };
        self.place(via, request, claim, blocks).await;
    }

    async fn place(
        &self,
        via: usize,
        request: Request,
        claim: Option<Claim>,
        blocks: &[Block],
    ) -> Vec<Placed> {
        if blocks.is_empty() {
            return Vec::new();
        }
        let bodies = match request {
            Request::Put { .. } => blocks.iter().map(|it| it.bytes().clone()).collect(),
            _ => Vec::new(),
        };
        let asked = self.world.lock().ledger.now();
        let answer = self.world.ask(via, via, request, bodies).await;
        let Some(Response::Placed { blocks: placed, .. }) = answer else {
            return Vec::new();
        };
        let ledger = &mut self.world.lock().ledger;
        for (block, placed) in blocks.iter().zip(&placed) {
            ledger.placed((block.keyspace(), block.id()), claim, *placed, asked);
        }
        placed
    }
}

impl World {
    /// Sends `releases` from beside machine `from` to every node that runs.
    pub async fn release(&self, from: usize, releases: Vec<(BlockId, Claim)>) {
        let nodes: Vec<usize> = self.lock().running().map(|(index, _)| index).collect();
        let tell = |to| self.ask(from, to, Request::Release(releases.clone()), Vec::new());
        join_all(nodes.into_iter().map(tell)).await;
    }

    /// Sends a running node a request from its own home.
    pub async fn operate(&self, machine: usize, request: Request) -> Option<Response> {
        let link = Link::of_node(self.clone(), &self.lock().machines[machine]);
        self.call(link, machine, request, Vec::new()).await
    }

    async fn ask(
        &self,
        from: usize,
        to: usize,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Option<Response> {
        let link = Link::of_client(self.clone(), &self.lock().machines[from], Role::Client);
        self.call(link, to, request, bodies).await
    }

    async fn call(
        &self,
        link: Link,
        to: usize,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Option<Response> {
        let to = Arc::new(self.lock().machines[to].record());
        Some(link.call(to, request, bodies).await.ok()?.response)
    }

    pub fn random_blocks(&self, count: usize, bytes: usize) -> Vec<Block> {
        let rng = &mut self.lock().rng;
        (0..count).map(|_| Block::new(noise(rng, bytes))).collect()
    }
}

fn noise(rng: &mut Rng, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes.into()
}
