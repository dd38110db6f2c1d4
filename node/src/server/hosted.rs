//! A node that this process runs for a home, with the locks that tell other processes so.

use std::error::Error;
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use dhtfs_certs::file::FileError;
use dhtfs_certs::{Keyring, Ticket, TicketReply};

use dhtfs_home::{DEFAULT_COPIES, Home, HomeError, Lock};
use dhtfs_rpc::StateError;
use tokio::time::{Instant, sleep};

use crate::{JoinError, Port, Rendezvous, Server, Settings, StartError, join_or_reply};

/// Long enough to outlast a command that only looks at the lock, or a node that was just killed.
const DAEMON_LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// The time for a node inside another command to make way.
const STORE_LOCK_TIMEOUT: Duration = Duration::from_secs(8);
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A running node and its locks.
///
/// A home that is read-only or full may lack the locks' files. The node then runs without them,
/// and the store's own lock keeps a second node out.
pub struct Hosted {
    /// The node.
    pub server: Server,
    serving: Option<File>,
    store: Option<File>,
}

impl Hosted {
    /// `store` is the home's [`Lock::Store`].
    pub(super) fn new(server: Server, store: Option<File>, home: &Home) -> Result<Self, FileError> {
        let serving: Option<File> = match home.lock(Lock::Serving) {
            Err(error) if error.is_unwritable() => None,
            locked => Some(locked?),
        };
        Ok(Self {
            server,
            serving,
            store,
        })
    }

    /// Starts the node of `home` as its daemon, which it is while the returned lock is held. The
    /// home joins the ring of `ticket` first, or else founds one if it is in none. If the issuer of the
    /// ticket has to call first, `show_reply` is given what to tell it.
    pub async fn start_daemon(
        home: &Home,
        ticket: Option<Ticket>,
        settings: Settings,
        show_reply: &(dyn Fn(&TicketReply) + Sync),
    ) -> Result<(File, Self), HostError> {
        let daemon: File = take(home, Lock::Daemon, DAEMON_LOCK_TIMEOUT).await?;
        let store: File = take(home, Lock::Store, STORE_LOCK_TIMEOUT).await?;
        let keyring: Keyring = home.keyring();
        if ticket.as_ref().is_some_and(|ticket| !ticket.role.is_node())
            && keyring.credentials().map_err(HomeError::from)?.is_none()
        {
            return Err(HostError::Client("the ticket is for a client"));
        }
        let (credentials, caller) = match ticket {
            Some(ticket) => {
                let rendezvous: Rendezvous = Rendezvous {
                    settings: &settings,
                    show: show_reply,
                };
                let (joined, caller) =
                    join_or_reply(&keyring, &home.paths(), &ticket, false, Some(rendezvous))
                        .await?;
                (joined.credentials, caller)
            }
            None => (home.credentials_or_found(DEFAULT_COPIES)?, None),
        };
        if !credentials.role().is_node() {
            return Err(HostError::Client("this home is a client"));
        }
        warn_of_lapses(home, &settings)?;
        let server: Server = Server::start_after_call(
            home.paths(),
            &keyring,
            &credentials,
            settings,
            Port::Required,
            caller,
        )
        .await?;
        Ok((daemon, Self::new(server, Some(store), home)?))
    }

    /// Stops the node. The store's lock goes last, so that the next node finds the store closed.
    pub async fn stop(self) {
        drop(self.serving);
        self.server.stop().await;
        drop(self.store);
    }
}

/// Waits up to `timeout` for `lock`. Unlike [`dhtfs_certs::file::lock_within`] it blocks no thread,
/// so the wait can be cancelled.
async fn take(home: &Home, lock: Lock, timeout: Duration) -> Result<File, HostError> {
    let deadline: Instant = Instant::now() + timeout;
    while Instant::now() < deadline {
        if let Some(file) = home.try_lock(lock)? {
            return Ok(file);
        }
        sleep(LOCK_POLL_INTERVAL).await;
    }
    Err(HostError::AlreadyRunning(home.root().into()))
}

/// Warns if the last run had a capacity, a zone or `--relay-only` and this one has not. A flag counts
/// for one run, and a node that loses one unnoticed may fill its disk or put copies in one site.
fn warn_of_lapses(home: &Home, now: &Settings) -> Result<(), StateError> {
    let Some(last) = home.last_run()?.map(|last| last.settings) else {
        return Ok(());
    };
    let lapses = [
        (
            "capacity",
            last.capacity.is_some() && now.capacity.is_none(),
        ),
        ("zone", last.zone.is_some() && now.zone.is_none()),
    ];
    if last.network.is_relay_only && !now.network.is_relay_only {
        tracing::warn!(
            "the node last ran with --relay-only and now stores blocks; config.toml can keep that setting"
        );
    }
    for (setting, _) in lapses.iter().filter(|(_, has_lapsed)| *has_lapsed) {
        tracing::warn!(
            "the node last ran with a {setting} and now has none; config.toml can keep one"
        );
    }
    Ok(())
}

/// A home's node could not be started or found.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum HostError {
    #[error(
        "a node is already running on {0:?}, perhaps in a suspended command; stop it, or give this one its own --home"
    )]
    AlreadyRunning(PathBuf),
    #[error("another process holds the node of {0:?} but does not serve")]
    Stuck(PathBuf),
    #[error(
        "{0}, which may not run a node; ask for a ticket from `dhtfs invite` without --client, and \
         give it to --join"
    )]
    Client(&'static str),
    /// What a [`crate::Configure`] returned.
    #[error("{0}")]
    Settings(Box<dyn Error + Send + Sync>),
    #[error(transparent)]
    Home(#[from] HomeError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Join(#[from] JoinError),
    #[error(transparent)]
    Start(#[from] StartError),
}
