//! Keeping a home's node there for a command, whichever process runs it.
//!
//! The first command that needs the node runs it, and others call it like any node. When that
//! process ends, or makes way for `dhtfs node`, the next takes over and calls are repeated.

use std::error::Error;
use std::fs::File;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::Credentials;
use dhtfs_chord::Member;
use dhtfs_home::{Home, Lock};
use dhtfs_rpc::{CallError, Dialer, Network, Reply, Request, is_on_loopback};
use futures::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::hosted::{HostError, Hosted};
use crate::{LastRun, Port, Server, Settings, StartError};

/// How often the locks are looked at.
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
/// How long another process may take to start the node, which may be rebuilding its index.
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// How many changes of process one call outlasts.
const MAX_TAKEOVERS: usize = 64;

/// Given the settings with which a node last ran, returns those with which it is to run now. It
/// is called each time that this process starts the node, and may block.
pub type Configure =
    Arc<dyn Fn(Settings) -> Result<Settings, Box<dyn Error + Send + Sync>> + Send + Sync>;

/// A [`Network`] that leads to the home's own node alone, and on which that node is always up.
/// Clones share it.
#[derive(Clone)]
pub struct Embedded {
    home: Home,
    credentials: Credentials,
    dialer: Dialer,
    configure: Configure,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    hosted: Option<Hosted>,
    /// The node as it last started, if it may still be running.
    current: Option<LastRun>,
    closed: bool,
}

impl Embedded {
    /// Sees to it that the node is up from now until [`close`](Self::close).
    pub async fn start(
        home: Home,
        credentials: Credentials,
        configure: Configure,
    ) -> Result<Self, HostError> {
        let embedded = Self {
            home,
            dialer: Dialer::new(&credentials).map_err(StartError::from)?,
            credentials,
            configure,
            state: Arc::default(),
        };
        embedded.ensure().await?;
        let watcher = embedded.clone();
        tokio::spawn(async move {
            while watcher.ensure().await.is_ok() {
                sleep(WATCH_INTERVAL).await;
            }
        });
        Ok(embedded)
    }

    /// The node's own record.
    pub async fn member(&self) -> Result<Member, HostError> {
        Ok(self.ensure().await?.member)
    }

    /// Stops the node if this process runs it.
    pub async fn close(&self) {
        let mut state = self.state.lock().await;
        state.closed = true;
        let stop_node = async {
            if let Some(hosted) = state.hosted.take() {
                hosted.server.node().tidy().await;
                hosted.stop().await;
            }
        };
        tokio::join!(self.dialer.close(), stop_node);
    }

    /// Finds or starts the node.
    async fn ensure(&self) -> Result<LastRun, HostError> {
        let mut state = self.state.lock().await;
        let deadline = Instant::now() + START_TIMEOUT;
        while !state.closed && Instant::now() < deadline {
            let daemon: bool = self
                .off_worker(|home| Ok(home.is_locked(Lock::Daemon)?))
                .await?;
            if let Some(hosted) = state.hosted.take_if(|_| daemon) {
                hosted.stop().await;
            }
            state.current = match &state.hosted {
                Some(hosted) => Some(hosted.server.last_run()),
                None => self.off_worker(serving_elsewhere).await?,
            };
            if let Some(current) = &state.current {
                return Ok(current.clone());
            }
            if daemon {
                sleep(POLL_INTERVAL).await;
                continue;
            }
            match self
                .off_worker(|home| Ok(home.try_lock(Lock::Store)))
                .await?
            {
                Ok(None) => sleep(POLL_INTERVAL).await,
                Err(error) if !error.is_unwritable() => return Err(error.into()),
                store => state.hosted = Some(self.host(store.ok().flatten()).await?),
            }
        }
        Err(HostError::Stuck(self.home.root().into()))
    }

    /// Runs the node in this process. `store` is the home's [`Lock::Store`].
    async fn host(&self, store: Option<File>) -> Result<Hosted, HostError> {
        let configure: Configure = Arc::clone(&self.configure);
        let settings: Settings = self
            .off_worker(move |home| configure(last_settings(home)?).map_err(HostError::Settings))
            .await?;
        let server: Server = Server::start(
            self.home.paths(),
            &self.home.keyring(),
            &self.credentials,
            settings,
            Port::Any,
        )
        .await?;
        Ok(Hosted::new(server, store, &self.home)?)
    }

    /// Runs `work`, which uses the home's disk, off tokio's workers.
    async fn off_worker<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Home) -> Result<T, HostError> + Send + 'static,
    ) -> Result<T, HostError> {
        let home: Home = self.home.clone();
        spawn_blocking(move || work(&home))
            .await
            .map_err(StartError::from)?
    }

    /// Calls the node, and again each time that another process has taken it over meanwhile.
    async fn call_own(&self, request: Request, bodies: Vec<Bytes>) -> Result<Reply, CallError> {
        let find = || async {
            let found = self.ensure().await;
            found.map_err(|failure| CallError::Connection(failure.to_string()))
        };
        let known = self.state.lock().await.current.clone();
        let mut run = match known {
            Some(run) => run,
            None => find().await?,
        };
        for _ in 0..MAX_TAKEOVERS {
            let call = self
                .dialer
                .call(run.local_member(), request.clone(), bodies.clone());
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
        _: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let embedded = self.clone();
        // On a task of its own, so that a caller who loses interest leaves no node half started.
        let call = tokio::spawn(async move { embedded.call_own(request, bodies).await });
        Box::pin(async { call.await.unwrap_or(Err(CallError::Silent)) })
    }
}

/// How the node runs, if another process is serving it.
fn serving_elsewhere(home: &Home) -> Result<Option<LastRun>, HostError> {
    if !home.is_locked(Lock::Serving)? {
        return Ok(None);
    }
    Ok(home.last_run()?)
}

/// The settings of the node's last run. One that has never run stays on loopback while its peers
/// do.
fn last_settings(home: &Home) -> Result<Settings, HostError> {
    home.ensure_store_is_there()?;
    let mut fresh: Settings = Settings::default();
    fresh.listen.set_port(0);
    if (home.peers()).is_ok_and(|peers| peers.iter().all(is_on_loopback)) {
        fresh.listen.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    Ok(home.last_run()?.map_or(fresh, |last| last.settings))
}
