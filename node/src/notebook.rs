//! What a node keeps in its home beside its store, and the writing of it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId, Retirement};
use dhtfs_rpc::{Revoked, StateError, save_state};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::{Memory, Node, Port, Settings};

/// How often the node looks whether there is anything new to write.
const GLANCE: Duration = Duration::from_millis(200);
const AFTER_FAILURE: Duration = Duration::from_secs(30);

/// Where a node's files lie.
#[derive(Clone, Debug)]
pub struct Paths {
    /// The store's directory.
    pub store: PathBuf,
    /// The file of the ring's nodes, which the home's client reads too.
    pub peers: PathBuf,
    /// The file of revocations, likewise.
    pub revoked: PathBuf,
    /// The file of the owners that each member has used.
    pub owners: PathBuf,
    /// The file of its [`LastRun`].
    pub last_run: PathBuf,
}

impl Paths {
    /// The file of its [`crate::SafetyState`].
    pub(crate) fn safety(&self) -> PathBuf {
        self.last_run.with_file_name("safety")
    }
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
    pub(crate) retired: Vec<Retirement>,
}

impl LastRun {
    pub(crate) fn has_retired(&self, node: NodeId) -> bool {
        self.retired.iter().any(|retired| retired.node() == node)
    }
}

pub(crate) struct Notebook {
    pub(crate) paths: Paths,
    pub(crate) local: SocketAddr,
    pub(crate) port: Port,
    pub(crate) node: Arc<Node>,
    pub(crate) revoked: Revoked,
    pub(crate) saved: Mutex<Saved>,
}

#[derive(Default)]
pub(crate) struct Saved {
    memory: Memory,
    revocations: usize,
}

impl Notebook {
    pub(crate) async fn keep(self: Arc<Self>) {
        let mut written = None;
        loop {
            let chord = &self.node.chord;
            let now = Some((
                chord.changes(),
                chord.me().version,
                self.revoked.count(),
                self.node.safety_state(),
            ));
            if now != written {
                match self.save().await {
                    true => written = now,
                    false => sleep(AFTER_FAILURE).await,
                }
            }
            sleep(GLANCE).await;
        }
    }

    /// Says whether all is on the disk. A node on a full one must still serve, so a failure is
    /// only logged.
    pub(crate) async fn save(self: &Arc<Self>) -> bool {
        let notebook = Arc::clone(self);
        let written = spawn_blocking(move || notebook.write()).await;
        if let Ok(Err(cause)) = &written {
            tracing::warn!(%cause, "cannot save what the node knows of the ring");
        }
        matches!(written, Ok(Ok(())))
    }

    pub(crate) fn last_run(&self) -> LastRun {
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
        let revocations = self.revoked.all();
        if revocations.len() > saved.revocations {
            save_state(&self.paths.revoked, &revocations)?;
            saved.revocations = revocations.len();
        }
        let memory = self.node.memory();
        if let Some(safety) = memory
            .safety
            .as_ref()
            .filter(|_| memory.safety != saved.memory.safety)
        {
            save_state(&self.paths.safety(), safety)?;
            saved.memory.safety = Some(safety.clone());
        }
        if memory != saved.memory {
            let peers: Vec<_> = memory.members.iter().chain(&memory.me).collect();
            save_state(&self.paths.last_run, &self.last_run())?;
            save_state(&self.paths.peers, &peers)?;
            saved.memory = memory;
        }
        Ok(())
    }
}
