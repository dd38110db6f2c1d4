//! A real client's network, which tells the ledger what the client is promised and releases.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::PublicKey;
use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::{CallError, Network, PathKind, Placed, Refusal, Reply, Request, Response};
use dhtfs_storage::{BlockId, Claim, Keyspace};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::storage::coverage::Event;
use crate::storage::world::World;
use crate::storage::world::network::Link;

/// The claims that nodes have acknowledged to one command.
pub type Claims = Arc<Mutex<BTreeSet<(BlockId, Claim)>>>;

/// What one command is told, and what is kept from it.
#[derive(Clone, Default)]
pub struct Sight {
    pub claims: Claims,
    /// Earlier claims that nodes have proven to it.
    pub proven: Claims,
    pub blind: Option<Arc<Blindness>>,
}

/// A partial view of the ring.
pub struct Blindness {
    /// The records and blocks that no node shows.
    pub hidden: BTreeSet<BlockId>,
    /// The only records that it may write. Its view looks complete, so a new one could be wrong.
    pub writable: BTreeSet<BlockId>,
}

pub struct Witness {
    pub world: World,
    pub link: Link,
    pub sight: Sight,
}

impl Blindness {
    /// Whether the nodes are not to be asked at all.
    fn refuses(&self, request: &Request) -> bool {
        match request {
            Request::Put { ids, .. } => !ids.iter().all(|id| self.writable.contains(id)),
            Request::Claim { .. } | Request::Keep { .. } | Request::PutRest { .. } => true,
            _ => false,
        }
    }

    /// `request`, with hidden blocks replaced by one that nobody has.
    fn misdirect(&self, mut request: Request) -> Request {
        if let Request::Get { ids, .. } = &mut request {
            let hidden = ids.iter_mut().filter(|id| self.hidden.contains(id));
            hidden.for_each(|id| *id = BlockId::MAX);
        }
        request
    }
}

impl Witness {
    fn call_blindly(
        &self,
        blind: Arc<Blindness>,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        if blind.refuses(&request) {
            return Box::pin(async { Err(CallError::Refused(Refusal::NotAllowed)) });
        }
        let lists_records = matches!(
            request,
            Request::Rows {
                shelf: Keyspace::Records,
                ..
            }
        );
        let call = self.observe(to, blind.misdirect(request), bodies);
        let world = self.world.clone();
        Box::pin(async move {
            let mut reply = call.await?;
            if let (Response::Rows { rows, .. }, true) = (&mut reply.response, lists_records) {
                let before = rows.len();
                rows.retain(|row| !blind.hidden.contains(&row.id));
                if rows.len() < before {
                    world.lock().ledger.coverage.note(Event::RecordHidden);
                }
            }
            Ok(reply)
        })
    }

    /// Notes the claims that a node proves.
    fn observe_proof(
        &self,
        to: Arc<Member>,
        request: Request,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let call = self.link.call(to, request.clone(), Vec::new());
        let world = self.world.clone();
        let proven = Arc::clone(&self.sight.proven);
        Box::pin(async move {
            let reply = call.await?;
            if let (
                Request::Claimed {
                    owner,
                    device,
                    prefixes,
                },
                Response::Claimed { numbers, .. },
            ) = (request, &reply.response)
            {
                let state = world.lock();
                for (prefix, &number) in prefixes
                    .iter()
                    .zip(numbers)
                    .filter(|(_, number)| **number > 0)
                {
                    let mut ids = state
                        .ledger
                        .views
                        .iter()
                        .flat_map(|view| view.keys().map(|(_, id)| *id));
                    let claim = Claim {
                        owner,
                        device,
                        number,
                        release: None,
                    };
                    proven
                        .lock()
                        .extend(ids.find(|id| id.prefix() == *prefix).map(|id| (id, claim)));
                }
            }
            Ok(reply)
        })
    }

    fn observe(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let (keyspace, claim, ids) = match &request {
            Request::Put {
                shelf: keyspace,
                claim,
                ids,
            } => (*keyspace, *claim, ids.clone()),
            Request::PutRest { claim, ids, .. } => {
                self.world
                    .lock()
                    .ledger
                    .coverage
                    .note(Event::HouseServedFirst);
                (Keyspace::Blocks, Some(*claim), ids.clone())
            }
            Request::Claim { claim, ids } => (Keyspace::Blocks, Some(*claim), ids.clone()),
            Request::Claimed { .. } => return self.observe_proof(to, request),
            Request::Release(releases) => {
                self.world.lock().ledger.note_releases(releases);
                return self.link.call(to, request, bodies);
            }
            _ => return self.link.call(to, request, bodies),
        };
        let asked = self.world.lock().ledger.now();
        let call = self.link.call(to, request, bodies);
        let world = self.world.clone();
        let claims = Arc::clone(&self.sight.claims);
        Box::pin(async move {
            let reply = call.await?;
            if let Response::Placed { blocks, .. } = &reply.response {
                for (&id, &placed) in ids.iter().zip(blocks) {
                    world
                        .lock()
                        .ledger
                        .placed((keyspace, id), claim, placed, asked);
                    if matches!(placed, Placed::Copies(1..)) {
                        claims.lock().extend(claim.map(|claim| (id, claim)));
                    }
                }
            }
            Ok(reply)
        })
    }
}

impl Network for Witness {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        match self.sight.blind.clone() {
            Some(blind) => self.call_blindly(blind, to, request, bodies),
            None => self.observe(to, request, bodies),
        }
    }

    fn verify(&self, member: &Member) -> bool {
        self.link.verify(member)
    }

    fn authority(&self) -> Option<PublicKey> {
        self.link.authority()
    }

    fn path(&self, node: NodeId) -> Option<PathKind> {
        self.link.path(node)
    }
}
