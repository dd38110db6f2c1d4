//! Keeping a home's node there for a command, whichever process runs it.
//!
//! The first command that needs the node runs it, and others call it like any node. When that
//! process ends, or makes way for `dhtfs node`, the next takes over and calls are repeated.

use std::fs::File;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::Credentials;
use dhtfs_chord::{Address, Member};
use dhtfs_node::{LastRun, Port, Server, Settings};
use dhtfs_rpc::{CallError, Dialer, Network, Reply, Request, node_id};
use futures::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::config::{Config, Flags};
use crate::failure::{Exit, Failure};
use crate::home::{Home, Lock};
use crate::output::log;

/// How often the locks are looked at.
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const WATCH: Duration = Duration::from_millis(100);
/// How long another process may take to start the node, which may be rebuilding its index.
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// How many changes of process one call outlasts.
const MAX_TAKEOVERS: usize = 64;

/// A [`Network`] on which the home's own node is always up. Clones share it.
#[derive(Clone)]
pub struct Embedded {
    home: Home,
    credentials: Credentials,
    dialer: Dialer,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    hosted: Option<Hosted>,
    /// The node as it last started, if it may still be running.
    current: Option<LastRun>,
    closed: bool,
}

/// A node that this process runs, with the locks that say so.
///
/// A home that is read-only or full may lack the locks' files. The node then runs without them,
/// and the store's own lock keeps a second node out.
pub struct Hosted {
    pub server: Server,
    serving: Option<File>,
    store: Option<File>,
}

impl Hosted {
    /// `store` is the home's [`Lock::Store`].
    pub fn new(server: Server, store: Option<File>, home: &Home) -> Result<Self, Failure> {
        let serving = match home.lock(Lock::Serving) {
            Err(error) if error.is_unwritable() => None,
            locked => Some(locked?),
        };
        Ok(Self {
            server,
            serving,
            store,
        })
    }

    pub async fn stop(self) {
        drop(self.serving);
        self.server.stop().await;
        drop(self.store);
    }
}

impl Embedded {
    /// Sees to it that the node is up from now until [`close`](Self::close).
    pub async fn start(
        home: Home,
        credentials: Credentials,
        dialer: Dialer,
    ) -> Result<Self, Failure> {
        let embedded = Self {
            home,
            credentials,
            dialer,
            state: Arc::default(),
        };
        embedded.ensure().await?;
        let watcher = embedded.clone();
        tokio::spawn(async move {
            while watcher.ensure().await.is_ok() {
                sleep(WATCH).await;
            }
        });
        Ok(embedded)
    }

    /// The node's own record.
    pub async fn member(&self) -> Result<Member, Failure> {
        Ok(self.ensure().await?.member)
    }

    /// Stops the node if this process runs it.
    pub async fn close(&self) {
        let mut state = self.state.lock().await;
        state.closed = true;
        if let Some(hosted) = state.hosted.take() {
            hosted.server.node().tidy().await;
            hosted.stop().await;
        }
    }

    /// Finds or starts the node.
    async fn ensure(&self) -> Result<LastRun, Failure> {
        let mut state = self.state.lock().await;
        let deadline = Instant::now() + START_TIMEOUT;
        while !state.closed && Instant::now() < deadline {
            let daemon = self.home.is_locked(Lock::Daemon)?;
            if let Some(hosted) = state.hosted.take_if(|_| daemon) {
                hosted.stop().await;
            }
            state.current = match &state.hosted {
                Some(hosted) => Some(hosted.server.last_run()),
                None if self.home.is_locked(Lock::Serving)? => self.home.last_run()?,
                None => None,
            };
            if let Some(current) = &state.current {
                return Ok(current.clone());
            }
            if daemon {
                sleep(POLL_INTERVAL).await;
                continue;
            }
            match self.home.try_lock(Lock::Store) {
                Ok(None) => sleep(POLL_INTERVAL).await,
                Err(error) if !error.is_unwritable() => return Err(error.into()),
                store => state.hosted = Some(self.host(store.ok().flatten()).await?),
            }
        }
        let root = self.home.root();
        let stuck = format!("another process holds the node of {root:?} but does not serve");
        Err(Failure::new(Exit::Unavailable, stuck))
    }

    /// Runs the node as it last ran. One that never has stays on loopback while its peers do.
    async fn host(&self, store: Option<File>) -> Result<Hosted, Failure> {
        self.home.ensure_store_is_there()?;
        if self.home.has_read_only_store() {
            // Every attempt at upkeep will fail, which is no news to someone who only reads. A
            // request that fails is still reported, by the command that made it.
            log::mute_node();
        }
        let mut fresh = Settings::default();
        fresh.listen.set_port(0);
        let peers = self.home.peers();
        if peers.is_ok_and(|peers| peers.iter().all(is_on_loopback)) {
            fresh.listen.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let last = self.home.last_run()?.map_or(fresh, |last| last.settings);
        let settings = Config::read(&Flags::default(), &self.home)?.node(last)?;
        let keyring = self.home.keyring();
        let server = Server::start(
            self.home.paths(),
            &keyring,
            &self.credentials,
            settings,
            Port::Any,
        );
        Hosted::new(server.await?, store, &self.home)
    }

    async fn call_own(&self, request: Request, bodies: Vec<Bytes>) -> Result<Reply, CallError> {
        let find = || async {
            let found = self.ensure().await;
            found.map_err(|failure| CallError::Connection(failure.message))
        };
        let known = self.state.lock().await.current.clone();
        let mut run = match known {
            Some(run) => run,
            None => find().await?,
        };
        for _ in 0..MAX_TAKEOVERS {
            let call = self
                .dialer
                .call(locally(&run), request.clone(), bodies.clone());
            let error = match call.await {
                Err(error @ (CallError::Silent | CallError::Connection(_))) => error,
                answered => return answered,
            };
            let version = run.member.version;
            run = find().await?;
            if run.member.version == version {
                return Err(error);
            }
        }
        Err(CallError::Silent)
    }
}

impl Network for Embedded {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        if to.id != node_id(self.credentials.id()) {
            return self.dialer.call(to, request, bodies);
        }
        let embedded = self.clone();
        // On a task of its own, so that a caller who loses interest leaves no node half started.
        let call = tokio::spawn(async move { embedded.call_own(request, bodies).await });
        Box::pin(async { call.await.unwrap_or(Err(CallError::Silent)) })
    }
}

/// The node at the address that works on its own machine, whatever it tells others.
pub fn locally(run: &LastRun) -> Arc<Member> {
    Arc::new(Member {
        addresses: vec![Address::Ip(run.local)],
        ..run.member.clone()
    })
}

/// Whether only its own machine can reach `member`.
pub fn is_on_loopback(member: &Member) -> bool {
    let is_loopback = |address: &Address| matches!(address, Address::Ip(a) if a.ip().is_loopback());
    member.addresses.iter().all(is_loopback)
}
