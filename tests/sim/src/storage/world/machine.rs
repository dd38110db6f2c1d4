//! One machine: a disk, what its node remembers, and the node while it runs.

use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::{Peer, Role, SecretKey};
use dhtfs_chord::{Address, Member, MemberState, NodeId};
use dhtfs_node::{Memory, Node};
use dhtfs_rpc::{node_id, sign_member};
use dhtfs_storage::{FakeDisk, Keyspace, Options, Span, Store};
use fastrand::Rng;
use tokio::task::JoinSet;

use crate::storage::ledger::View;

pub struct Machine {
    pub index: usize,
    pub key: SecretKey,
    pub id: NodeId,
    pub zone: Option<String>,
    /// Changed to move the machine to another address.
    pub port: u16,
    pub disk: FakeDisk,
    pub memory: Memory,
    /// How far its clock is ahead of the world's.
    pub skew: Duration,
    /// The step of the disk at which the power will fail.
    pub power_fails_at: Option<u64>,
    /// The disk's step count and the store's count of bad copies when the ledger last looked.
    pub audited_at: (u64, u64),
    /// Its tasks, from the moment it is switched on.
    pub tasks: Option<JoinSet<()>>,
    /// Its node, once that has chosen its positions.
    pub node: Option<Arc<Node>>,
    /// It has left or been thrown away, and never starts again.
    pub is_gone: bool,
}

impl Machine {
    pub fn new(index: usize, zone: Option<String>, rng: &mut Rng) -> Self {
        let key = random_key(rng);
        Self {
            index,
            id: node_id(key.public().id()),
            key,
            zone,
            port: 1,
            disk: FakeDisk::new(rng.u64(..)),
            memory: Memory::default(),
            skew: Duration::from_secs(rng.u64(..1_000_000)),
            power_fails_at: None,
            audited_at: (0, 0),
            tasks: None,
            node: None,
            is_gone: false,
        }
    }

    pub fn address(&self) -> Address {
        let [_, _, high, low] = (self.index as u32).to_be_bytes();
        Address::Ip(([127, 0, high, low], self.port).into())
    }

    pub fn peer(&self) -> Peer {
        Peer {
            member: self.key.public().id(),
            role: Role::Node,
        }
    }

    /// Its latest record.
    pub fn record(&self) -> Member {
        let running = self.node.as_ref().map(|node| node.report().member);
        running.or_else(|| self.memory.me.clone()).unwrap()
    }

    /// Gives it a past in which it took the first `positions` slots.
    pub fn take_positions(&mut self, positions: u16) {
        let member = Member {
            id: self.id,
            version: 1,
            addresses: vec![self.address()],
            zone: self.zone.clone(),
            capacity: None,
            unit: None,
            slots: (0..positions).collect(),
            standing: MemberState::Active,
            proof: Vec::new(),
        };
        self.memory.me = Some(sign_member(member, &self.key));
    }

    pub fn open_store(&self) -> Store {
        Store::simulated(self.disk.clone(), Options::default()).unwrap()
    }
}

/// The machine that a record was made by.
pub fn machine_of(member: &Member) -> usize {
    match member.addresses[..] {
        [Address::Ip(std::net::SocketAddr::V4(address))] => {
            (address.ip().to_bits() & 0xffff) as usize
        }
        _ => panic!("no machine has the addresses {:?}", member.addresses),
    }
}

pub fn random_key(rng: &mut Rng) -> SecretKey {
    SecretKey::from_seed(std::array::from_fn(|_| rng.u8(..))).unwrap()
}

/// Every row of a store.
pub fn view_of(store: &Store) -> View {
    let rows = |keyspace| {
        let rows = store.rows(keyspace, Span::ALL, usize::MAX).unwrap();
        rows.into_iter().map(move |row| ((keyspace, row.id), row))
    };
    Keyspace::ALL.into_iter().flat_map(rows).collect()
}
