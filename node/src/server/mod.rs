//! A node in a home and on a UDP port: starting it and stopping it.

pub(crate) mod advertise;
pub(crate) mod control;
pub(crate) mod embedded;
pub(crate) mod enrolment;
pub(crate) mod hosted;
pub(crate) mod joining;
pub(crate) mod revocations;
pub(crate) mod state_writer;
pub(crate) mod tickets;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::{Credentials, Keyring, KeyringError, Revocation, Role};
use dhtfs_chord::MemberState;
use dhtfs_rpc::{Dialer, EndpointError, Listener, StateError, load_state, member_id, save_state};
use dhtfs_storage::{Error as StoreError, Options, Store};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep, timeout};

use self::advertise::Unreachable;
use self::control::ControlService;
use self::state_writer::StateWriter;
use self::tickets::Tickets;

use crate::peers::Peers;
use crate::safety::SafetyState;
use crate::{LastRun, Memory, Node, Parts, Paths, Port, Settings};

/// A node serves after this long even if no peer has answered.
const JOIN_TIMEOUT: Duration = Duration::from_secs(4);
const BIND_TIMEOUT: Duration = Duration::from_secs(5);
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// A running node. The caller must see to it that a home has only one.
pub struct Server {
    node: Arc<Node>,
    listener: Listener,
    dialer: Dialer,
    address: SocketAddr,
    state_writer: Arc<StateWriter>,
    running: JoinSet<()>,
}

impl Server {
    /// Starts the node of a home and links it into its ring, if a peer answers.
    pub async fn start(
        paths: Paths,
        keyring: &Keyring,
        credentials: &Credentials,
        settings: Settings,
        port: Port,
    ) -> Result<Self, StartError> {
        let last: Option<LastRun> = tolerating_damage(load_state(&paths.last_run))?;
        let is_new = last.is_none();
        let was_required = last.as_ref().map(|last| last.port);
        let dialer = Dialer::new(credentials)?;
        let revoked = dialer.revoked().clone();
        revoked.learn(&load_list::<Revocation>(&paths.revoked)?);
        if revoked.contains(credentials.id()) {
            return Err(StartError::Revoked);
        }
        let listener = bind_with_retry(settings.listen, port, last.as_ref(), credentials).await?;
        let listener = listener.shutting_out(revoked.clone());
        let address = listener.address().map_err(StartError::Socket)?;
        let directory = paths.store.clone();
        let capacity = settings.capacity;
        let members = tolerating_damage(paths.load_peers().map(Some))?;
        // Only a founder starts with no list: every other node is given one as it joins.
        let is_founder = credentials.role() == Role::Admin;
        let is_lost = (members.as_ref()).is_none_or(|members| members.is_empty() && !is_founder);
        if is_lost {
            tracing::warn!(
                "this node cannot find its ring, and waits for another node to call; if none does, \
                 `dhtfs status` says what to do"
            );
        }
        let members = members.unwrap_or_default();
        // Judged before the store is opened, which makes it anew.
        let has_run: bool =
            (last.as_ref()).is_some_and(|last| last.member.standing != MemberState::Left);
        let safety: Option<SafetyState> =
            tolerating_damage(load_state(&paths.safety()))?.or_else(|| {
                (has_run && !paths.checkpoint().exists()).then(SafetyState::after_store_loss)
            });
        let store = spawn_blocking(move || Store::open(&directory, Options { capacity })).await??;
        let (me, retired) = last.map(|last| (last.member, last.retired)).unzip();
        let node = Node::new(Parts {
            key: credentials.key().clone(),
            copies: credentials.copies().into(),
            addresses: advertise::addresses(&settings.advertise, address),
            settings,
            memory: Memory {
                me,
                members,
                retired: retired.unwrap_or_default(),
                safety,
            },
            network: Arc::new(dialer.clone()),
            store,
            inline: false,
        })
        .await;
        let uses = load_list(&paths.owners)?;
        node.quota.restore_owners(paths.owners.clone(), uses);
        let state_writer = Arc::new(StateWriter {
            paths,
            local: advertise::local(address),
            port: was_required
                .filter(|was| *was == Port::Required)
                .unwrap_or(port),
            node: Arc::clone(&node),
            revoked,
            saved: Default::default(),
            is_lost: is_lost.into(),
            is_failing: false.into(),
        });
        let authority = match keyring.authority() {
            Err(cause @ KeyringError::DamagedAuthority(_)) => {
                tracing::warn!(%cause, "starting without the power to admit members");
                None
            }
            loaded => loaded?,
        };
        let tickets = Arc::new(Tickets::new(
            Arc::clone(&node.peers),
            Arc::clone(&node.membership),
            keyring.invitations(),
        ));
        let mut running = JoinSet::new();
        if authority.is_some() {
            running.spawn(Arc::clone(&tickets).keep_closing());
        }
        let control = ControlService {
            state_writer: Arc::clone(&state_writer),
            dialer: dialer.clone(),
            authority,
            tickets,
        };
        running.spawn(listener.clone().serve(Arc::new(control)));
        let mut server = Self {
            node,
            listener,
            dialer,
            address,
            state_writer,
            running,
        };
        server.link_in(port, is_new).await?;
        Ok(server)
    }

    async fn link_in(&mut self, port: Port, is_new: bool) -> Result<(), StartError> {
        let peers: Arc<Peers> = Arc::clone(&self.node.peers);
        let bound: SocketAddr = self.address;
        if port == Port::Required && is_new {
            advertise::check_reachable(&peers, bound).await?;
        } else if port == Port::Required {
            // A member holds data that its own home wants, so it serves all the same.
            self.running.spawn(async move {
                if let Err(cause) = advertise::check_reachable(&peers, bound).await {
                    tracing::warn!("{cause}");
                }
                std::future::pending().await
            });
        }
        let revoked = self.state_writer.revoked.clone();
        self.running.spawn(Arc::clone(&self.node).run());
        self.running.spawn(revocations::keep_spreading(
            Arc::clone(&self.node.peers),
            revoked,
        ));
        let _ = timeout(JOIN_TIMEOUT, self.node.joined()).await;
        self.state_writer.save().await;
        self.running.spawn(Arc::clone(&self.state_writer).keep());
        if self
            .state_writer
            .revoked
            .contains(member_id(self.node.id()))
        {
            Err(StartError::Revoked)
        } else {
            Ok(())
        }
    }

    /// The address bound, with the real port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How it is running.
    pub fn last_run(&self) -> LastRun {
        self.state_writer.last_run()
    }

    /// The node.
    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// Resolves when the node has left the ring. It fails if the node is revoked or has crashed.
    pub async fn left(&mut self) -> Result<(), StartError> {
        tokio::select! {
            ended = self.running.join_next() => Ok(ended.unwrap_or(Ok(()))?),
            _ = self.state_writer.revoked.until(member_id(self.node.id())) => Err(StartError::Revoked),
        }
    }

    /// Stops the node, and closes its store unless a request is stuck on the disk.
    pub async fn stop(mut self) {
        self.running.shutdown().await;
        tokio::join!(self.listener.close(), self.dialer.close());
        self.state_writer.save().await;
        // The store closes with the last of the node's parts, each of which may hold the disk.
        let disk = Arc::downgrade(&self.node.disk);
        let close_store = async {
            // A missing checkpoint costs only a longer replay.
            let checkpoint = |store: &Store| {
                if let Err(cause) = store.checkpoint() {
                    tracing::debug!(%cause, "cannot save the index before stopping");
                }
                Ok(())
            };
            let _ = self.node.disk.with(checkpoint).await;
            drop(self);
            while disk.strong_count() > 0 {
                sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = timeout(STOP_TIMEOUT, close_store).await;
    }
}

/// For files whose contents the node can choose anew, or is told again by the others.
fn tolerating_damage<T>(loaded: Result<Option<T>, StateError>) -> Result<Option<T>, StateError> {
    match loaded {
        Err(StateError::Damaged(path)) => {
            tracing::warn!(?path, "starting without a file that is damaged");
            Ok(None)
        }
        other => other,
    }
}

/// Loads a list that is saved only when it grows. A damaged one is emptied, or it would stay
/// damaged.
fn load_list<T: Serialize + DeserializeOwned>(path: &Path) -> Result<Vec<T>, StateError> {
    let loaded: Result<Option<Vec<T>>, StateError> = load_state(path);
    if let Err(StateError::Damaged(_)) = loaded {
        // A node on a full disk must still start.
        let _ = save_state(path, &Vec::<T>::new());
    }
    Ok(tolerating_damage(loaded)?.unwrap_or_default())
}

/// A node inside another command may have just made way, and its port closes a moment later.
async fn bind_with_retry(
    wanted: SocketAddr,
    port: Port,
    last: Option<&LastRun>,
    credentials: &Credentials,
) -> Result<Listener, EndpointError> {
    let was_ours = last.is_some_and(|last| last.local.port() == wanted.port());
    let deadline = Instant::now() + BIND_TIMEOUT;
    loop {
        match bind(wanted, port, last, credentials) {
            Err(EndpointError::Bind { cause, .. })
                if was_ours
                    && cause.kind() == io::ErrorKind::AddrInUse
                    && Instant::now() < deadline =>
            {
                sleep(BIND_TIMEOUT / 100).await;
            }
            bound => return bound,
        }
    }
}

fn bind(
    wanted: SocketAddr,
    port: Port,
    last: Option<&LastRun>,
    credentials: &Credentials,
) -> Result<Listener, EndpointError> {
    let on_port = |number: u16| match Listener::bind((wanted.ip(), number).into(), credentials) {
        Err(EndpointError::Bind { cause, .. })
            if wanted.is_ipv6()
                && wanted.ip().is_unspecified()
                && cause.kind() != io::ErrorKind::AddrInUse =>
        {
            // The machine may have no IPv6.
            Listener::bind((Ipv4Addr::UNSPECIFIED, number).into(), credentials)
        }
        bound => bound,
    };
    let first = match (wanted.port(), last) {
        // Peers that were down too know only the old port.
        (0, Some(last)) => on_port(last.local.port()).or_else(|_| on_port(0)),
        (number, _) => on_port(number),
    };
    match port {
        Port::Required => first,
        Port::Any => first
            .or_else(|_| on_port(0))
            .or_else(|_| Listener::bind((Ipv4Addr::LOCALHOST, 0).into(), credentials)),
    }
}

/// A node could not be started or kept running.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// Its port could not be opened.
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
    /// Its port could not be told.
    #[error("cannot tell the node's port: {0}")]
    Socket(io::Error),
    /// The ring cannot reach it.
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// The ring has shut it out.
    #[error("this home has been revoked by its ring")]
    Revoked,
    /// Its keys could not be read.
    #[error(transparent)]
    Keys(#[from] KeyringError),
    /// Its memory could not be read.
    #[error(transparent)]
    State(#[from] StateError),
    /// Its store could not be opened.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// One of its tasks crashed.
    #[error("the node failed: {0}")]
    Crashed(#[from] tokio::task::JoinError),
}
