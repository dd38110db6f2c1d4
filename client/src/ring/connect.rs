//! Connecting to a ring from what a home has saved of it, and keeping that current.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Credentials, PublicKey, Revocation};
use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_home::{Home, Paths};
use dhtfs_rpc::{
    CallError, Dialer, Network, PathKind, Reply, Request, Response, RingSettings, StateError,
    load_state, node_id, save_state,
};
use futures::future::BoxFuture;
use tokio::runtime::{Builder, Handle, Runtime};

use super::Ring;
use crate::error::{Error, Result};

/// How many nodes a client asks for revocations. More than one, since one may be the revoked.
const INFORMANTS: usize = 2;
/// How long to wait for connections to close in good order.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);

/// A home's own node, with a network on which it is up.
pub type OwnNode = (Member, Arc<dyn Network>);

/// How [`Client::open_with`](crate::Client::open_with) connects.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct ConnectOptions {
    /// A multi-threaded tokio runtime for the client's calls. By default it starts one of its own.
    pub runtime: Option<Handle>,
    /// The home's node, if the caller sees to it that one runs. It is asked first.
    #[doc(hidden)]
    pub own_node: Option<OwnNode>,
}

/// A ring's socket, and the threads that serve it.
pub(super) struct Connection {
    pub dialer: Dialer,
    handle: Handle,
    /// `None` if the threads are the caller's.
    runtime: Option<Runtime>,
}

/// A network that reaches one node by a way of its own, and all others through a dialer.
struct WithOwnNode {
    own: NodeId,
    to_own: Arc<dyn Network>,
    to_others: Dialer,
}

impl Ring {
    /// Connects as the member that lives in `home`.
    pub(crate) fn open(home: &Path, options: ConnectOptions) -> Result<Self> {
        let credentials: Option<Credentials> = Home::at(home).keyring().credentials()?;
        let credentials: Credentials =
            credentials.ok_or_else(|| Error::NoRing { home: home.into() })?;
        let connection: Connection = Connection::new(&credentials, options.runtime)?;
        let dialer: &Dialer = &connection.dialer;
        let own: Option<OwnNode> = options.own_node.map(|(member, to_own)| {
            let network: Arc<dyn Network> = Arc::new(WithOwnNode {
                own: member.id,
                to_own,
                to_others: dialer.clone(),
            });
            (member, network)
        });
        let ring: Self = Self::of_home(home, &credentials, dialer, connection.handle.clone(), own)?;
        Ok(Self {
            connection: Some(Arc::new(connection)),
            ..ring
        })
    }

    /// Closes the connections now, though clones of the ring may remain.
    pub fn close(&self) {
        if let Some(connection) = &self.connection {
            connection.close();
        }
    }

    /// Connects through the nodes that `home` knows of, its `own` first.
    pub fn of_home(
        home: &Path,
        credentials: &Credentials,
        dialer: &Dialer,
        runtime: Handle,
        own: Option<OwnNode>,
    ) -> Result<Self> {
        let paths: Paths = Home::at(home).paths();
        let peers: Vec<Member> = match load_state(&paths.peers) {
            // The home's node knows the others, or says that it does not.
            Err(StateError::Damaged(_)) if own.is_some() => Vec::new(),
            loaded => loaded?.unwrap_or_default(),
        };
        // The nodes have the list too, so a damaged one here is no obstacle.
        let revocations: Option<Vec<Revocation>> = load_state(&paths.revoked).unwrap_or_default();
        dialer.revoked().learn(&revocations.unwrap_or_default());

        let own_home: Home = Home::at(home);
        dialer.borrow_paths_of(Arc::new(move || own_home.serving_node()));
        // The nodes have the settings too, so a damaged file here is no obstacle.
        let saved: Option<RingSettings> = load_state(&paths.ring_settings()).unwrap_or_default();
        let connect = |network: Arc<dyn Network>, seeds: Vec<Member>| {
            let ring: Result<Self> =
                Self::connect(network, runtime, seeds, credentials.copies().into());
            ring.inspect(|ring| ring.nodes.follow(saved.clone()))
        };

        let mut seeds = peers.clone();
        seeds.retain(|peer| peer.standing != MemberState::Left);
        if let Some((own, network)) = own {
            seeds.retain(|seed| seed.id != own.id);
            seeds.insert(0, own);
            return connect(network, seeds);
        }
        let ring = connect(Arc::new(dialer.clone()), seeds)?;
        let members = ring.members();
        // The node of a home keeps these files itself.
        let me = node_id(credentials.id());
        let is_me = |member: &Member| member.id == me && member.standing != MemberState::Left;
        if !(members.iter().any(is_me) && paths.store.exists()) {
            if members != peers {
                // The old list has just worked, so a home that cannot be written is no obstacle.
                let _ = save_state(&paths.peers, &members);
            }
            if let Some(settings) = ring.settings().filter(|it| saved.as_ref() != Some(it)) {
                let _ = save_state(&paths.ring_settings(), &settings);
            }
            for member in members.into_iter().take(INFORMANTS) {
                let heard = hear_of_revocations(dialer.clone(), member, paths.revoked.clone());
                ring.runtime.spawn(heard);
            }
        }
        Ok(ring)
    }
}

/// Keeps the list in `path` current, so that a client stops calling a revoked node that goes on
/// running.
async fn hear_of_revocations(dialer: Dialer, member: Member, path: PathBuf) {
    let request = Request::Revocations(Vec::new());
    let reply = dialer.call(Arc::new(member), request, Vec::new()).await;
    let known = dialer.revoked();
    let before = dialer.revoked().count();
    if let Ok(Response::Revocations(theirs)) = reply.map(|reply| reply.response) {
        known.learn(&theirs);
    }
    if known.count() > before {
        let _ = tokio::task::block_in_place(|| save_state(&path, &known.all()));
    }
}

impl Network for WithOwnNode {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        if to.id == self.own {
            self.to_own.call(to, request, bodies)
        } else {
            self.to_others.call(to, request, bodies)
        }
    }

    fn authority(&self) -> Option<PublicKey> {
        self.to_others.authority()
    }

    fn path(&self, node: NodeId) -> Option<PathKind> {
        if node == self.own {
            Some(PathKind::Local)
        } else {
            self.to_others.path(node)
        }
    }

    fn received(&self, node: NodeId) -> u64 {
        self.to_others.received(node)
    }
}

impl Connection {
    fn new(credentials: &Credentials, given: Option<Handle>) -> Result<Self> {
        let mut runtime: Option<Runtime> = None;
        let handle: Handle = match given {
            Some(handle) => handle,
            None => {
                let built: Runtime =
                    (Builder::new_multi_thread().enable_all().build()).map_err(Error::Thread)?;
                runtime.insert(built).handle().clone()
            }
        };
        let dialer: Dialer = handle.block_on(async { Dialer::new(credentials) })?;
        Ok(Self {
            dialer,
            handle,
            runtime,
        })
    }

    /// Uses no `block_on`, which would panic if the ring's last owner were an async task.
    fn close(&self) {
        let dialer: Dialer = self.dialer.clone();
        let (closed, wait) = crossbeam_channel::bounded::<()>(1);
        self.handle.spawn(async move {
            dialer.close().await;
            closed.send(())
        });
        let _ = wait.recv_timeout(CLOSE_TIMEOUT);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // On the caller's threads nothing needs stopping, and quinn closes what is dropped.
        if let Some(runtime) = self.runtime.take() {
            self.close();
            runtime.shutdown_background();
        }
    }
}
