//! A node in a home and on a UDP port: starting it, keeping its memory on disk, stopping it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::{Credentials, Keyring, KeyringError};
use dhtfs_chord::{Member, NodeId, Retirement};
use dhtfs_rpc::{Dialer, EndpointError, Listener, StateError, load_state, save_state};
use dhtfs_storage::{Error as StoreError, Options, Store};
use serde::{Deserialize, Serialize};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use crate::enrolment::Reception;
use crate::{Memory, Node, Parts, Settings, advertise};

/// How often the node looks whether its memory has changed.
const SAVE_CHECK: Duration = Duration::from_millis(200);
/// A node serves after this long even if no peer has answered.
const JOIN_PATIENCE: Duration = Duration::from_secs(4);
const STOP_PATIENCE: Duration = Duration::from_secs(2);

/// Where a node's files lie.
#[derive(Clone, Debug)]
pub struct Paths {
    /// The store's directory.
    pub store: PathBuf,
    /// The file of the ring's nodes, which the home's client reads too.
    pub peers: PathBuf,
    /// The file of its [`LastRun`].
    pub last_run: PathBuf,
}

/// How a home's node last ran, or is running.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastRun {
    /// Its own record.
    pub member: Member,
    /// Where its own machine reaches it.
    pub local: SocketAddr,
    /// The settings that it was given.
    pub settings: Settings,
    /// Whether it has ever insisted on an address, and so had one chosen for it.
    pub port: Port,
    retired: Vec<Retirement>,
}

impl LastRun {
    pub(crate) fn has_retired(&self, node: NodeId) -> bool {
        self.retired.iter().any(|retired| retired.node() == node)
    }
}

/// What to do when the address to listen on cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Port {
    /// Fail.
    Required,
    /// Take another port, or else loopback.
    Any,
}

/// A running node. The caller must see to it that a home has only one.
pub struct Server {
    node: Arc<Node>,
    listener: Listener,
    dialer: Dialer,
    address: SocketAddr,
    notebook: Arc<Notebook>,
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
        let was_required = last
            .as_ref()
            .is_some_and(|last| last.port == Port::Required);
        let members = load_state(&paths.peers)?.unwrap_or_default();
        let listener = match bind(settings.listen, last.as_ref(), credentials) {
            Err(EndpointError::Bind { .. }) if port == Port::Any => {
                bind((settings.listen.ip(), 0).into(), None, credentials)
                    .or_else(|_| bind((Ipv4Addr::LOCALHOST, 0).into(), None, credentials))?
            }
            bound => bound?,
        };
        let address = listener.address().map_err(StartError::Socket)?;
        let dialer = Dialer::new(credentials)?;
        let (directory, capacity) = (paths.store.clone(), settings.capacity);
        let options = Options { capacity };
        let store = spawn_blocking(move || Store::open(&directory, options)).await??;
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
            },
            network: Arc::new(dialer.clone()),
            store,
            inline: false,
        })
        .await;

        let reception = Reception {
            node: Arc::clone(&node),
            authority: keyring.authority()?,
            invitations: keyring.invitations(),
        };
        let notebook = Arc::new(Notebook {
            paths,
            local: advertise::local(address),
            port: if was_required { Port::Required } else { port },
            node: Arc::clone(&node),
            saved: parking_lot::Mutex::default(),
        });
        let mut running = JoinSet::new();
        running.spawn(listener.clone().serve(Arc::new(reception)));
        running.spawn(Arc::clone(&node).run());
        let _ = timeout(JOIN_PATIENCE, node.joined()).await;
        notebook.save().await;
        running.spawn(Arc::clone(&notebook).keep());
        Ok(Self {
            node,
            listener,
            dialer,
            address,
            notebook,
            running,
        })
    }

    /// The address bound, with the real port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How it is running.
    pub fn last_run(&self) -> LastRun {
        self.notebook.last_run()
    }

    /// The node.
    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// Resolves when the node has left the ring. It fails if a part of the node has crashed.
    pub async fn left(&mut self) -> Result<(), StartError> {
        Ok(self.running.join_next().await.unwrap_or(Ok(()))?)
    }

    /// Stops the node, and closes its store unless a request is stuck on the disk.
    pub async fn stop(mut self) {
        self.running.shutdown().await;
        tokio::join!(self.listener.close(), self.dialer.close());
        self.notebook.save().await;
        // A missing checkpoint costs only a longer replay.
        let _ = self.node.disk.with(|store| store.checkpoint()).await;
        let node = Arc::downgrade(&self.node);
        drop(self);
        let requests_end = async {
            while node.strong_count() > 0 {
                sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = timeout(STOP_PATIENCE, requests_end).await;
    }
}

/// The last run only spares the node choosing its positions and port anew.
fn tolerating_damage<T>(loaded: Result<Option<T>, StateError>) -> Result<Option<T>, StateError> {
    match loaded {
        Err(cause @ StateError::Damaged(_)) => {
            tracing::warn!(%cause, "starting without it");
            Ok(None)
        }
        other => other,
    }
}

fn bind(
    address: SocketAddr,
    last: Option<&LastRun>,
    credentials: &Credentials,
) -> Result<Listener, EndpointError> {
    // Peers that were down too know only the old port.
    if let Some(last) = last.filter(|_| address.port() == 0)
        && let Ok(listener) = Listener::bind((address.ip(), last.local.port()).into(), credentials)
    {
        return Ok(listener);
    }
    match Listener::bind(address, credentials) {
        Err(EndpointError::Bind { cause, .. })
            if address.is_ipv6()
                && address.ip().is_unspecified()
                && cause.kind() != io::ErrorKind::AddrInUse =>
        {
            // The machine may have no IPv6.
            Listener::bind(([0u8; 4], address.port()).into(), credentials)
        }
        bound => bound,
    }
}

/// Writes a node's memory to its home.
struct Notebook {
    paths: Paths,
    local: SocketAddr,
    port: Port,
    node: Arc<Node>,
    saved: parking_lot::Mutex<Option<Memory>>,
}

impl Notebook {
    async fn keep(self: Arc<Self>) {
        let mut changes = None;
        loop {
            let now = Some((self.node.chord.changes(), self.node.chord.me().version));
            if now != changes {
                changes = now;
                self.save().await;
            }
            sleep(SAVE_CHECK).await;
        }
    }

    /// A node on a full disk must still serve, so a failure is only logged.
    async fn save(self: &Arc<Self>) {
        let notebook = Arc::clone(self);
        if let Ok(Err(cause)) = spawn_blocking(move || notebook.write()).await {
            tracing::warn!(%cause, "cannot save what the node knows of the ring");
        }
    }

    fn last_run(&self) -> LastRun {
        LastRun {
            member: (*self.node.chord.me()).clone(),
            local: self.local,
            port: self.port,
            settings: self.node.settings.clone(),
            retired: self.node.chord.retired(),
        }
    }

    fn write(&self) -> Result<(), StateError> {
        let mut saved = self.saved.lock();
        let memory = self.node.memory();
        if saved.as_ref() == Some(&memory) {
            return Ok(());
        }
        let last = self.last_run();
        let mut peers = memory.members.clone();
        peers.retain(|peer| peer.id != last.member.id);
        peers.push(last.member.clone());
        save_state(&self.paths.last_run, &last)?;
        save_state(&self.paths.peers, &peers)?;
        *saved = Some(memory);
        Ok(())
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
