//! The calls that a node's dashboard makes. It reaches even its own node over QUIC, as others
//! would.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Credentials, PublicKey};
use dhtfs_chord::{Id, Member, NodeId, Route, Router, Settings};

use dhtfs_home::LastRun;
use dhtfs_rpc::{CallError, Dialer, Network, PathKind, Reply, Request, RingHost};
use dhtfs_storage::{BlockId, Keyspace};
use futures::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep_until, timeout};

use crate::ring::Ring;
use crate::ring::view::holders;

const CHECK_TIMEOUT: Duration = Duration::from_secs(3);
/// Covers the wait for a turn as well.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(8);
/// Lookups are made one at a time, and start at least this far apart.
const LOOKUP_PACE: Duration = Duration::from_millis(100);

/// Asks a running node and its ring. Clones share their connections and their pace.
#[derive(Clone)]
pub struct Probe {
    dialer: Dialer,
    /// The node's record, with the address that works on its own machine.
    local: Arc<Member>,
    record: Arc<Member>,
    copies: usize,
    next_lookup: Arc<tokio::sync::Mutex<Instant>>,
}

/// How a lookup went.
pub struct Trace {
    /// The nodes that answered, in order.
    pub asked: Vec<NodeId>,
    /// What the last of them said.
    pub route: Route,
    /// The nodes on which the key belongs.
    pub holders: Vec<NodeId>,
}

impl Probe {
    /// A probe of the node that runs as `run`. Must be called within a tokio runtime.
    pub fn new(run: LastRun, credentials: &Credentials) -> crate::Result<Self> {
        let dialer: Dialer = Dialer::new(credentials)?;
        let own: (NodeId, SocketAddr) = (run.member.id, run.local);
        dialer.borrow_paths_of(Arc::new(move || Some(own)));
        Ok(Self {
            dialer,
            local: run.local_member(),
            record: Arc::new(run.member),
            copies: credentials.copies().into(),
            next_lookup: Arc::new(Instant::now().into()),
        })
    }

    /// The node's record.
    pub fn me(&self) -> &Member {
        &self.record
    }

    /// Whether the node answers a request that goes through its port and its store.
    pub async fn check(&self) -> Result<(), CallError> {
        let request = Request::Have {
            shelf: Keyspace::Blocks,
            ids: vec![BlockId::MIN],
            verify: false,
        };
        let call = self.call(Arc::clone(&self.local), request, Vec::new());
        let reply = timeout(CHECK_TIMEOUT, call).await;
        reply.unwrap_or(Err(CallError::Deadline)).map(drop)
    }

    /// The ring, as a client on this node's home sees it. It blocks.
    pub fn ring(&self, runtime: Handle) -> crate::Result<Ring> {
        let seeds = vec![self.me().clone()];
        Ring::connect(Arc::new(self.clone()), runtime, seeds, self.copies)
    }

    /// Looks `key` up as someone would who knows only this node, in a ring that keeps `copies`.
    pub async fn trace(&self, key: Id, copies: usize) -> Result<Trace, String> {
        let answered = Arc::<Mutex<Vec<NodeId>>>::default();
        let host = RingHost::new(Arc::new(Recorder {
            probe: self.clone(),
            answered: Arc::clone(&answered),
        }));
        let seeds = vec![self.record.clone()];
        let settings = Settings::for_copies(copies);
        let lookup = async {
            let mut turn = self.next_lookup.lock().await;
            sleep_until(*turn).await;
            *turn = Instant::now() + LOOKUP_PACE;
            let router = Router::new(Arc::new(host), seeds, settings);
            router.lookup(key).await.map_err(|cause| cause.to_string())
        };
        let found = timeout(LOOKUP_TIMEOUT, lookup).await;
        let route = found.map_err(|_| "it took too long")??;
        let holders: Vec<Arc<Member>> = holders(&route.nodes, copies);
        let asked = answered.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(Trace {
            asked: asked.clone(),
            holders: holders.iter().map(|m| m.id).collect(),
            route,
        })
    }

    /// Ends the calls that are under way.
    pub async fn close(&self) {
        self.dialer.close().await;
    }
}

impl Network for Probe {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let to = if to.id == self.local.id {
            Arc::clone(&self.local)
        } else {
            to
        };
        self.dialer.call(to, request, bodies)
    }

    fn authority(&self) -> Option<PublicKey> {
        self.dialer.authority()
    }

    fn path(&self, node: NodeId) -> Option<PathKind> {
        if node == self.local.id {
            Some(PathKind::Local)
        } else {
            self.dialer.path(node)
        }
    }

    fn received(&self, node: NodeId) -> u64 {
        self.dialer.received(node)
    }
}

/// A network that notes who answers a lookup's questions.
struct Recorder {
    probe: Probe,
    answered: Arc<Mutex<Vec<NodeId>>>,
}

impl Network for Recorder {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let is_step = matches!(request, Request::Ring(dhtfs_chord::Request::Find { .. }));
        let node = to.id;
        let answered = Arc::clone(&self.answered);
        let call = self.probe.call(to, request, bodies);
        Box::pin(async move {
            let reply = call.await?;
            let mut answered = answered.lock().unwrap_or_else(PoisonError::into_inner);
            answered.extend(is_step.then_some(node));
            Ok(reply)
        })
    }
}
