//! A ring in memory whose nodes behave, except where a test's script says otherwise.
//!
//! It answers no lookups, so routes come from the members' positions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_chord::{Address, Member, MemberState, NodeId, Snapshot};
use dhtfs_rpc::{CallError, Fetched, Network, Placed, Reply, Report, Request, Response};
use dhtfs_storage::{Block, BlockId, Claim, Fingerprint, Keyspace, Row, Span, Usage};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use crate::ring::Ring;
use crate::ring::view::RingView;

pub const COPIES: usize = 3;
pub const CLAIM: Claim = Claim {
    owner: [1; 32],
    device: [2; 32],
    number: 1,
    release: None,
};
const PAGE: usize = 100;

/// What a node does instead of behaving.
pub enum Act {
    Say(Response),
    Fail(CallError),
    Hang,
    /// Behaves, but only after a while.
    Dawdle,
}

type Script = dyn Fn(NodeId, &Request) -> Option<Act> + Send + Sync;
/// A body of `None` is one that the node has lost.
type Holdings = BTreeMap<(NodeId, Keyspace, BlockId), Option<Bytes>>;

pub struct Stage {
    pub nodes: Cast,
    runtime: Runtime,
}

#[derive(Clone)]
pub struct Cast {
    view: Arc<RingView>,
    script: Arc<Mutex<Box<Script>>>,
    pub held: Arc<Mutex<Holdings>>,
    pub log: Arc<Mutex<Vec<(NodeId, Request)>>>,
}

pub fn block(number: u32) -> Block {
    Block::new(number.to_le_bytes().to_vec().into())
}

impl Stage {
    pub fn new(size: u8) -> Self {
        let member = |number| Member {
            id: NodeId::from_bytes([number; 32]),
            version: 1,
            addresses: vec![Address::Ip(([127, 0, 0, 1], number.into()).into())],
            zone: None,
            capacity: None,
            unit: None,
            slots: vec![0, 1],
            standing: MemberState::Active,
            proof: Vec::new(),
        };
        let nodes = Cast {
            view: Arc::new(RingView::new((1..=size).map(member).map(Arc::new))),
            script: Arc::new(Mutex::new(Box::new(|_, _| None))),
            held: Arc::default(),
            log: Arc::default(),
        };
        let runtime = Runtime::new().unwrap();
        Self { nodes, runtime }
    }

    pub fn connect(&self) -> crate::Result<Ring> {
        let seeds = self.nodes.view.members().into_iter();
        let seeds = seeds.map(Arc::unwrap_or_clone).collect();
        let network = Arc::new(self.nodes.clone());
        Ring::connect(network, self.runtime.handle().clone(), seeds, COPIES)
    }

    pub fn ring(&self) -> Ring {
        self.connect().unwrap()
    }

    pub fn script(&self, script: impl Fn(NodeId, &Request) -> Option<Act> + Send + Sync + 'static) {
        *self.nodes.script.lock() = Box::new(script);
    }

    pub fn kill(&self, dead: &[NodeId]) {
        let dead = dead.to_vec();
        self.script(move |node, _| dead.contains(&node).then_some(Act::Fail(CallError::Silent)));
    }

    /// Every node, in ring order from the successor of `id`.
    pub fn order(&self, id: BlockId) -> Vec<NodeId> {
        let order = self.nodes.view.order(id);
        order.iter().map(|(_, member)| member.id).collect()
    }

    pub fn give(&self, nodes: &[NodeId], block: &Block) {
        for &node in nodes {
            let place = (node, block.keyspace(), block.id());
            (self.nodes.held.lock()).insert(place, Some(block.bytes().clone()));
        }
    }

    pub fn count(&self, is_it: impl Fn(NodeId, &Request) -> bool) -> usize {
        let log = self.nodes.log.lock();
        log.iter().filter(|(node, it)| is_it(*node, it)).count()
    }
}

impl Network for Cast {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        assert!(request.is_within_limits());
        self.log.lock().push((to.id, request.clone()));
        let (act, cast) = (self.script.lock()(to.id, &request), self.clone());
        async move {
            match act {
                Some(Act::Say(response)) => return Ok(response.into()),
                Some(Act::Fail(cause)) => return Err(cause),
                Some(Act::Hang) => std::future::pending().await,
                Some(Act::Dawdle) => tokio::time::sleep(Duration::from_millis(200)).await,
                None => {}
            }
            Ok(cast.behave(&to, request, bodies))
        }
        .boxed()
    }

    fn verify(&self, _: &Member) -> bool {
        true
    }
}

impl Cast {
    fn behave(&self, me: &Member, request: Request, bodies: Vec<Bytes>) -> Reply {
        let body = |keyspace, id| {
            self.held
                .lock()
                .get(&(me.id, keyspace, id))
                .cloned()
                .flatten()
        };
        let response = match request {
            Request::Members => {
                let members = self.view.members().into_iter();
                Response::Members(members.map(Arc::unwrap_or_clone).collect())
            }
            Request::Report => Response::Report(Box::new(self.report(me))),
            Request::Health => Response::Health(Box::default()),
            Request::Claim { ids, .. } => self.place(Keyspace::Blocks, ids, bodies),
            Request::Put {
                shelf: keyspace,
                ids,
                ..
            } => self.place(keyspace, ids, bodies),
            Request::Get {
                shelf: keyspace,
                ids,
                ..
            } => {
                let bodies: Vec<_> = ids.iter().map(|&id| body(keyspace, id)).collect();
                let found = |b: &Option<_>| b.as_ref().map_or(Fetched::Absent, |_| Fetched::Body);
                return Reply {
                    response: Response::Fetched(bodies.iter().map(found).collect()),
                    bodies: bodies.into_iter().flatten().collect(),
                };
            }
            Request::Have {
                shelf: keyspace,
                ids,
                ..
            } => {
                let length = |&id| body(keyspace, id).map(|body| body.len() as u32);
                Response::Have(ids.iter().map(length).collect())
            }
            Request::Rows {
                shelf: keyspace,
                span,
                ..
            } => {
                let mut rows = self.rows(me.id, keyspace, span);
                rows.truncate(PAGE);
                let rest = rows.get(PAGE - 1).and_then(|row| span.after(row.id));
                Response::Rows { rows, rest }
            }
            Request::Fingerprints {
                shelf: keyspace,
                spans,
            } => {
                let print = |&span| fingerprint(&self.rows(me.id, keyspace, span));
                let prints = spans.iter().map(print).collect();
                let full = false;
                Response::Fingerprints { prints, full }
            }
            _ => Response::Done,
        };
        response.into()
    }

    fn place(&self, keyspace: Keyspace, ids: Vec<BlockId>, bodies: Vec<Bytes>) -> Response {
        let (mut held, mut bodies) = (self.held.lock(), bodies.into_iter());
        let place = |id| {
            let holders = self.view.holders(id, COPIES);
            if let Some(body) = bodies.next() {
                let copy = |node: &Arc<Member>| ((node.id, keyspace, id), Some(body.clone()));
                held.extend(holders.iter().map(copy));
            }
            if held.contains_key(&(holders[0].id, keyspace, id)) {
                Placed::Copies(holders.len() as u8)
            } else {
                Placed::Missing
            }
        };
        placed(ids.into_iter().map(place).collect(), false)
    }

    fn rows(&self, node: NodeId, keyspace: Keyspace, span: Span) -> Vec<Row> {
        let held = self.held.lock();
        let rows = held.range((node, keyspace, span.first)..=(node, keyspace, span.last));
        rows.map(|(&(_, _, id), body)| Row {
            id,
            bytes: body.as_ref().map_or(0, Bytes::len) as u32,
            present: body.is_some(),
            claims: vec![CLAIM],
        })
        .collect()
    }

    fn report(&self, me: &Member) -> Report {
        let rows = self.rows(me.id, Keyspace::Blocks, Span::ALL);
        Report {
            member: me.clone(),
            usage: Usage {
                wanted: rows.iter().filter(|row| !row.present).count() as u64,
                ..Usage::default()
            },
            repair: Default::default(),
            snapshot: Snapshot {
                node: me.id,
                list_length: 0,
                positions: Vec::new(),
            },
        }
    }
}

pub fn placed(blocks: Vec<Placed>, full: bool) -> Response {
    Response::Placed {
        blocks,
        full,
        over_quota: false,
        misrouted: false,
    }
}

fn fingerprint(rows: &[Row]) -> Fingerprint {
    let mut print = Fingerprint::default();
    for row in rows.iter().filter(|row| row.present) {
        print.count += 1;
        print.digest = std::array::from_fn(|i| print.digest[i] ^ row.id.as_bytes()[16 + i]);
    }
    print
}
