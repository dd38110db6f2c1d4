//! A node in a home and on a UDP port: starting it and stopping it.

pub(crate) mod control;
mod directions;
pub(crate) mod embedded;
pub(crate) mod enrolment;
pub(crate) mod hosted;
pub(crate) mod inviting;
pub(crate) mod joining;
mod port;
pub(crate) mod reach;
pub(crate) mod revocations;
mod state_reader;
pub(crate) mod state_writer;
pub(crate) mod tickets;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::{Credentials, Keyring, KeyringError, Revocation};
use dhtfs_chord::NodeId;
use dhtfs_rpc::{Dialer, EndpointError, Listener, RelayPass, StateError, member_id};
use dhtfs_storage::{Error as StoreError, Options, Store};

use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use self::control::ControlService;
use self::port::{bind_with_retry, keep_limiting};
use self::reach::advertise::{self, Advertisement};
use self::reach::{Reachability, Unreachable};
use self::state_reader::{load_list, load_memory, tolerating_damage};
use self::state_writer::StateWriter;
use self::tickets::Tickets;

use crate::safety::{SafetyState, has_data};
use crate::{LastRun, Node, Parts, Paths, Port, Settings};

/// A node serves after this long even if no peer has answered.
const JOIN_TIMEOUT: Duration = Duration::from_secs(4);

const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// A running node. The caller must see to it that a home has only one.
pub struct Server {
    node: Arc<Node>,
    listener: Listener,
    dialer: Dialer,
    address: SocketAddr,
    state_writer: Arc<StateWriter>,
    reachability: Arc<Reachability>,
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
        Self::start_after_call(paths, keyring, credentials, settings, port, None).await
    }

    /// [`start`](Self::start), for a home that has just enrolled because `caller` called its port.
    pub(crate) async fn start_after_call(
        paths: Paths,
        keyring: &Keyring,
        credentials: &Credentials,
        settings: Settings,
        port: Port,
        caller: Option<(NodeId, SocketAddr)>,
    ) -> Result<Self, StartError> {
        let last: Option<LastRun> = tolerating_damage(paths.load_last_run())?;
        let is_new = last.is_none();
        let was_required = last.as_ref().map(|last| last.port);
        let may_have_stored: bool = last.as_ref().is_some_and(LastRun::may_have_stored);
        let revocations: Vec<Revocation> = load_list(&paths.revoked)?;
        let listener: Listener =
            bind_with_retry(settings.listen, port, last.as_ref(), credentials).await?;
        let dialer: Dialer = listener.dialer().clone();
        let revoked = dialer.revoked().clone();
        revoked.learn(&revocations);
        if revoked.contains(credentials.id()) {
            return Err(StartError::Revoked);
        }
        if let Some((node, address)) = caller {
            dialer.note_sighting(node, address);
        }
        let address: SocketAddr = dialer.address();
        let (memory, is_lost) = load_memory(&paths, last, credentials)?;
        let directory = paths.store.clone();
        let capacity = settings.capacity;
        let store = spawn_blocking(move || Store::open(&directory, Options { capacity })).await??;
        // The verdict takes a relay-only node for one that never had the last copy of anything.
        let has_duties: bool =
            may_have_stored && memory.safety.as_ref().is_some_and(SafetyState::has_duties);
        if settings.network.is_relay_only && (has_duties || has_data(store.usage())) {
            return Err(StartError::HoldsData);
        }
        let advertisement: Advertisement =
            Advertisement::initial(&settings, address, memory.me.as_ref());
        let node = Node::new(Parts {
            key: credentials.key().clone(),
            copies: credentials.copies().into(),
            addresses: advertisement.addresses(),
            settings,
            memory,
            network: Arc::new(dialer.clone()),
            store,
            inline: false,
        })
        .await;
        let pass: RelayPass = directions::relay_pass(credentials.key());
        let reachability: Arc<Reachability> = Arc::new(Reachability::new(
            &node,
            dialer.clone(),
            advertisement,
            pass,
        ));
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
        match keyring.authority() {
            Err(cause @ KeyringError::DamagedAuthority(_)) => {
                tracing::warn!(%cause, "starting without the power to admit members");
            }
            loaded => drop(loaded?),
        }
        let tickets = Arc::new(Tickets::new(
            Arc::clone(&node.peers),
            Arc::clone(&node.membership),
            keyring.invitations(),
        ));
        let mut running = JoinSet::new();
        running.spawn(Arc::clone(&tickets).keep_closing());
        let control = ControlService {
            state_writer: Arc::clone(&state_writer),
            dialer: dialer.clone(),
            keyring: keyring.clone(),
            tickets,
            reachability: Arc::clone(&reachability),
        };
        running.spawn(keep_limiting(
            listener.clone(),
            node.settings.network.clone(),
        ));
        running.spawn(listener.clone().serve(Arc::new(control)));
        let mut server = Self {
            node,
            listener,
            dialer,
            address,
            state_writer,
            reachability,
            running,
        };
        server.link_in(port, is_new).await?;
        Ok(server)
    }

    async fn link_in(&mut self, port: Port, is_new: bool) -> Result<(), StartError> {
        let reachability: Arc<Reachability> = Arc::clone(&self.reachability);
        self.running
            .spawn(Arc::clone(&reachability).run(port == Port::Required));
        if port == Port::Required && is_new {
            if let Err(cause) = reachability.check().await {
                self.running.shutdown().await;
                reachability.stop().await;
                return Err(cause.into());
            }
        } else if port == Port::Required {
            // A member holds data that its own home wants, so it serves all the same.
            self.running.spawn(async move {
                if let Err(cause) = reachability.check().await {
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
        if port == Port::Any {
            // The command that runs this node is about to need them.
            self.reachability.await_dependants().await;
        }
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
        tokio::join!(
            self.listener.close(),
            self.dialer.close(),
            self.reachability.stop()
        );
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

/// A node could not be started or kept running.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// Its port could not be opened.
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
    /// The port of its socket could not be read.
    #[error("cannot tell the node's port: {0}")]
    Socket(io::Error),
    /// The ring cannot reach it.
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// The ring has shut it out.
    #[error("this home has been revoked by its ring")]
    Revoked,
    /// It was to store nothing, and the ring counts on what it has stored.
    #[error(
        "this home's node holds blocks, so it cannot be relay-only; run it as before, and `dhtfs leave` first"
    )]
    HoldsData,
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
