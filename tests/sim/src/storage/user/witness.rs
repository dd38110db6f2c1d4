//! A real client's network, which tells the ledger what the client is promised and releases.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::PublicKey;
use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::{CallError, Network, PathKind, Placed, Reply, Request, Response};
use dhtfs_storage::{BlockId, Claim, Keyspace};
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::storage::coverage::Event;
use crate::storage::world::World;
use crate::storage::world::network::Link;

/// The claims that nodes have acknowledged to one command.
pub type Claims = Arc<Mutex<BTreeSet<(BlockId, Claim)>>>;

pub struct Witness {
    pub world: World,
    pub link: Link,
    pub claims: Claims,
}

impl Network for Witness {
    fn call(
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
            Request::Release(releases) => {
                self.world.lock().ledger.note_releases(releases);
                return self.link.call(to, request, bodies);
            }
            _ => return self.link.call(to, request, bodies),
        };
        let asked = self.world.lock().ledger.now();
        let call = self.link.call(to, request, bodies);
        let world = self.world.clone();
        let claims = Arc::clone(&self.claims);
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
