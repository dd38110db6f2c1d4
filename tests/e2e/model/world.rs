//! Real nodes in this process, joined by a network that can be split, stalled and cut.

use std::sync::atomic::{AtomicI64, AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{MemberId, Peer, Role, SecretKey};
use dhtfs_chord::{Address, Member, settled};
use dhtfs_client::Error;
use dhtfs_client::internal::{BlockSource, Pending, Ring};
use dhtfs_node::{Memory, Node, Parts, Settings};
use dhtfs_rpc::{CallError, Network, Refusal, Reply, Request, Service};
use dhtfs_storage::{Block, BlockId, FakeDisk, Keyspace, Options, Span, Store};
use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::support::cluster::{noise, wait_until};

pub const NODES: usize = 3;
const COPIES: usize = 2;

pub struct World {
    runtime: Handle,
    nodes: [OnceLock<Arc<Node>>; NODES],
    /// A bit for each node: the side of the partition that it is on.
    sides: AtomicU8,
}

impl World {
    pub fn start(runtime: &Handle, seed: u64) -> Arc<Self> {
        let world = Arc::new(Self {
            runtime: runtime.clone(),
            nodes: Default::default(),
            sides: 0.into(),
        });
        for index in 0..NODES {
            let key = SecretKey::from_seed(noise(seed * 16 + index as u64, 32).try_into().unwrap())
                .unwrap();
            let mut settings = Settings::default();
            settings.trash_for = Duration::ZERO;
            let node = runtime.block_on(Node::new(Parts {
                key: key.clone(),
                copies: COPIES,
                settings,
                addresses: vec![Address::Ip(([127, 0, 0, 1], 1 + index as u16).into())],
                memory: Memory {
                    members: world.members(),
                    ..Memory::default()
                },
                network: Arc::new(Wire {
                    world: world.clone(),
                    from: End::Node(index, key.public().id()),
                }),
                store: Store::simulated(FakeDisk::new(seed), Options::default()).unwrap(),
                inline: true,
            }));
            runtime.spawn(world.nodes[index].get_or_init(|| node).clone().run());
        }
        world.heal();
        world
    }

    /// Cuts one node off from the others.
    pub fn isolate(&self, node: usize) {
        self.sides.store(1 << node, SeqCst);
    }

    pub fn rejoin(&self) {
        self.sides.store(0, SeqCst);
    }

    /// Ends the partition and waits until the nodes are one ring.
    pub fn heal(&self) {
        self.rejoin();
        wait_until("the ring settles", || {
            settled(
                &self
                    .nodes()
                    .map(|node| node.report().snapshot)
                    .collect::<Vec<_>>(),
            )
        });
    }

    /// A client's view of the ring. It is on the side of the node `beside`, or else on both.
    pub fn connect(
        self: &Arc<Self>,
        beside: Option<usize>,
        fuse: Arc<Fuse>,
    ) -> Result<Ring, Error> {
        let wire = Wire {
            world: self.clone(),
            from: End::Client(beside, fuse),
        };
        Ring::connect(Arc::new(wire), self.runtime.clone(), self.members(), COPIES)
    }

    /// Does at once what the nodes do within a second, so that no release goes unnoticed.
    pub fn empty_trash(&self) {
        for node in self.nodes() {
            node.store().empty_trash(Duration::ZERO).unwrap();
        }
    }

    /// How many copies of blocks are still claimed.
    pub fn live_copies(&self) -> usize {
        let rows = |node: &Arc<Node>| {
            node.store()
                .rows(Keyspace::Blocks, Span::ALL, 1 << 20)
                .unwrap()
        };
        self.nodes()
            .flat_map(rows)
            .filter(|row| row.is_live(Keyspace::Blocks))
            .count()
    }

    fn nodes(&self) -> impl Iterator<Item = &Arc<Node>> {
        self.nodes.iter().filter_map(OnceLock::get)
    }

    fn members(&self) -> Vec<Member> {
        self.nodes().map(|node| node.report().member).collect()
    }
}

/// Reads straight from the stores, so that what it finds does not depend on the network.
impl BlockSource for World {
    fn fetch(&self, id: BlockId, _: u32) -> Pending {
        // A copy that is handed over can pass behind one round of the stores, but not two.
        let mut stores = self.nodes().chain(self.nodes()).map(|node| node.store());
        let bytes = stores.find_map(|store| store.read(Keyspace::Blocks, id).unwrap());
        Pending::ready(bytes.map(Block::new).ok_or(Error::BlockAbsent { id }))
    }

    fn present(&self, ids: &[BlockId]) -> Result<Vec<usize>, Error> {
        Ok(ids
            .iter()
            .map(|id| self.fetch(*id, 0).wait().iter().count())
            .collect())
    }
}

/// Stalls one client after a number of its requests, until it is woken or killed.
pub struct Fuse {
    requests_left: AtomicI64,
    fate: watch::Sender<Option<Fate>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Wake,
    /// The stalled request is lost, and so are all after it.
    Die,
    /// The stalled request arrives, but its reply does not.
    DieAfterSending,
}

impl Fuse {
    pub fn after(requests: i64) -> Arc<Self> {
        Arc::new(Self {
            requests_left: requests.into(),
            fate: watch::Sender::new(None),
        })
    }

    pub fn is_blown(&self) -> bool {
        self.requests_left.load(SeqCst) < 0
    }

    pub fn decide(&self, fate: Fate) {
        self.fate.send_replace(Some(fate));
    }

    async fn pass(&self, request: &Request) -> Fate {
        // Lookups and probes change nothing, so stopping at them would only dilute the test.
        let counts = !matches!(
            request,
            Request::Ring(_) | Request::Members | Request::Report
        );
        let left = self.requests_left.fetch_sub(counts.into(), SeqCst) - i64::from(counts);
        if left >= 0 || !counts {
            return Fate::Wake;
        }
        match self
            .fate
            .subscribe()
            .wait_for(Option::is_some)
            .await
            .unwrap()
            .unwrap()
        {
            Fate::DieAfterSending if left < -1 => Fate::Die,
            fate => fate,
        }
    }
}

#[derive(Clone)]
enum End {
    Node(usize, MemberId),
    Client(Option<usize>, Arc<Fuse>),
}

struct Wire {
    world: Arc<World>,
    from: End,
}

impl Network for Wire {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let (world, from) = (self.world.clone(), self.from.clone());
        // A refusal ends a client at once, where silence would have it retry for seconds.
        let killed = Err(CallError::Refused(Refusal::NotAllowed));
        Box::pin(async move {
            let (beside, member, role, fate) = match &from {
                End::Node(index, id) => (Some(*index), *id, Role::Node, Fate::Wake),
                End::Client(beside, fuse) => (
                    *beside,
                    MemberId([0; 32]),
                    Role::Client,
                    fuse.pass(&request).await,
                ),
            };
            if fate == Fate::Die {
                return killed;
            }
            let Some(Address::Ip(address)) = to.addresses.first() else {
                return Err(CallError::Silent);
            };
            let target = usize::from(address.port() - 1);
            let side = |node: usize| world.sides.load(SeqCst) >> node & 1;
            let is_reached = beside.is_none_or(|beside| side(beside) == side(target));
            let Some(node) = world.nodes[target].get().filter(|_| is_reached) else {
                tokio::time::sleep(Duration::from_millis(5)).await;
                return Err(CallError::Silent);
            };
            let served = node
                .clone()
                .handle(Some(Peer { member, role }), request, bodies);
            let reply = world
                .runtime
                .spawn(served)
                .await
                .map_err(|_| CallError::Silent)?;
            if fate == Fate::Wake {
                reply.map_err(CallError::Refused)
            } else {
                killed
            }
        })
    }
}
