//! What a home's files say about its place in a ring, and about its node.

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;

use dhtfs_certs::{Authority, Credentials, Keyring};
use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_rpc::{StateError, node_id};

use crate::{Home, HomeError, LastRun, Lock, Paths};

/// The copies that a ring keeps unless `dhtfs init` is told otherwise.
pub const DEFAULT_COPIES: u8 = 3;

impl Home {
    /// The home's credentials, or an error that says how to get some.
    pub fn credentials(&self) -> Result<Credentials, HomeError> {
        self.credentials_unless_new()?
            .ok_or_else(|| HomeError::NoRing {
                root: self.root().into(),
            })
    }

    /// The home's credentials, or `None` if it was never in a ring. It fails if they are lost.
    pub fn credentials_unless_new(&self) -> Result<Option<Credentials>, HomeError> {
        let paths: Paths = self.paths();
        // The traces are read first, since a ring's founding writes them after the credentials.
        let checkpoint: PathBuf = paths.checkpoint();
        let traces: [PathBuf; 3] = [paths.peers, paths.last_run, checkpoint];
        let was_in_ring: bool = traces.iter().any(|trace| trace.exists());
        match self.keyring().credentials()? {
            None if was_in_ring => Err(HomeError::LostCredentials {
                root: self.root().into(),
            }),
            credentials => Ok(credentials),
        }
    }

    /// The home's credentials, after founding a ring if it had none.
    pub fn credentials_or_found(&self, copies: u8) -> Result<Credentials, HomeError> {
        let keyring: Keyring = self.keyring();
        if let Some(credentials) = keyring.credentials()? {
            return Ok(credentials);
        }
        let _lock: File = keyring.lock()?;
        match self.credentials_unless_new()? {
            Some(credentials) => Ok(credentials),
            None => Ok(keyring.found(copies)?),
        }
    }

    /// The ring's authority, which the caller needs in order to `action`.
    pub fn authority(&self, action: &'static str) -> Result<Authority, HomeError> {
        self.credentials()?;
        self.keyring()
            .authority()?
            .ok_or(HomeError::NoAuthority { action })
    }

    /// The ring's nodes, as this home last knew them.
    pub fn peers(&self) -> Result<Vec<Member>, StateError> {
        self.paths().load_peers()
    }

    /// How the node last ran. A damaged record counts as none, as it does for the node.
    pub fn last_run(&self) -> Result<Option<LastRun>, StateError> {
        match self.paths().load_last_run() {
            Err(StateError::Damaged(_)) => Ok(None),
            loaded => loaded,
        }
    }

    /// How `dhtfs node` is running, if it is up.
    pub fn running_daemon(&self) -> Result<Option<LastRun>, HomeError> {
        let is_up: bool = self.is_locked(Lock::Daemon)? && self.is_locked(Lock::Serving)?;
        Ok(self.last_run()?.filter(|_| is_up))
    }

    /// The home's node and its address on this machine, while any process serves it.
    pub fn serving_node(&self) -> Option<(NodeId, SocketAddr)> {
        let is_served: bool = self.is_locked(Lock::Serving).ok()?;
        let run: LastRun = self.last_run().ok()?.filter(|_| is_served)?;
        Some((run.member.id, run.local))
    }

    /// Whether the home's node has left the ring.
    pub fn has_left(&self) -> Result<bool, StateError> {
        Ok((self.last_run()?).is_some_and(|run| run.member.standing == MemberState::Left))
    }

    /// Whether the home has a node: one that has run and not left, or a new ring's first.
    pub fn has_node(&self, credentials: &Credentials) -> Result<bool, HomeError> {
        if !credentials.role().is_node() || self.has_left()? {
            return Ok(false);
        }
        let own: NodeId = node_id(credentials.id());
        let is_alone: bool =
            (self.peers()).is_ok_and(|peers| peers.iter().all(|peer| peer.id == own));
        Ok(self.paths().store.exists() || (is_alone && self.keyring().authority()?.is_some()))
    }

    /// Fails if the home's node has run and its store is gone, as when a disk is not mounted.
    pub fn ensure_store_is_there(&self) -> Result<(), HomeError> {
        let store: PathBuf = self.paths().store;
        let segments: PathBuf = self.paths().segments();
        let is_there: bool = segments.exists() || self.paths().checkpoint().exists();
        if is_there || !self.last_run()?.is_some_and(|last| last.may_have_stored()) {
            return Ok(());
        }
        Err(HomeError::LostStore { store, segments })
    }
}
