//! A node's files, among them its list of the ring's members and the spare of that list.
//!
//! A node that starts with no list would take itself for a ring of one. So it has a spare, and if
//! both are lost it says that it cannot find its ring until another node calls it.

use std::path::PathBuf;

use dhtfs_certs::file;
use dhtfs_chord::{Member, MemberState};
use dhtfs_rpc::{StateError, is_relay_only, load_state, save_state};

use crate::LastRun;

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
    /// Whether the home has a store, other than one to which nothing has ever been written.
    pub fn may_hold_data(&self) -> bool {
        let segments = std::fs::read_dir(self.segments());
        self.store.exists() && !segments.is_ok_and(|mut segments| segments.next().is_none())
    }

    /// The file of the node's safety state.
    pub fn safety(&self) -> PathBuf {
        self.last_run.with_file_name("safety")
    }

    /// The file of the ring's settings, once they have been changed.
    pub fn ring_settings(&self) -> PathBuf {
        self.last_run.with_file_name("ring-settings")
    }

    /// How the node last ran.
    pub fn load_last_run(&self) -> Result<Option<LastRun>, StateError> {
        let mut last: Option<LastRun> = load_state(&self.last_run)?;
        if let Some(LastRun {
            settings, member, ..
        }) = &mut last
        {
            settings.network = load_state(&self.network_settings())
                .ok()
                .flatten()
                .unwrap_or_default();
            // An earlier release may have run since, and stored blocks.
            settings.network.is_relay_only = is_relay_only(member);
        }
        Ok(last)
    }

    /// Saves how the node runs.
    pub fn save_last_run(&self, run: &LastRun) -> Result<(), StateError> {
        let path: PathBuf = self.network_settings();
        if load_state(&path).ok().flatten().as_ref() != Some(&run.settings.network) {
            save_state(&path, &run.settings.network)?;
        }
        save_state(&self.last_run, run)
    }

    /// The store's checkpoint, which shows that the store has been opened before.
    pub fn checkpoint(&self) -> PathBuf {
        self.store.join("checkpoint")
    }

    /// The ring's nodes as the home last knew them, from the spare if `peers` is lost or damaged.
    pub fn load_peers(&self) -> Result<Vec<Member>, StateError> {
        let spare = || load_state(&self.spare_peers()).ok().flatten();
        match load_state(&self.peers) {
            Ok(peers) => Ok(peers.or_else(spare).unwrap_or_default()),
            Err(damage @ StateError::Damaged(_)) => spare().ok_or(damage),
            Err(error) => Err(error),
        }
    }

    /// Whether the home has a store, and knows of no node but the one that last ran on it. It needs
    /// no credentials, so it can answer for a home that has lost them.
    pub fn is_only_node(&self) -> bool {
        let last: Option<LastRun> = load_state(&self.last_run).unwrap_or_default();
        let is_other = |peer: &Member| {
            peer.standing != MemberState::Left
                && last.as_ref().is_none_or(|last| last.member.id != peer.id)
        };
        self.store.exists() && (self.load_peers()).is_ok_and(|peers| !peers.iter().any(is_other))
    }

    /// Saves the list of nodes, and then its spare.
    pub fn save_peers(&self, peers: &[&Member]) -> Result<(), StateError> {
        save_state(&self.peers, peers)?;
        save_state(&self.spare_peers(), peers)
    }

    /// Removes what the home knew of a ring that it is no longer in. Positions that were chosen
    /// for that one would unbalance the next.
    pub fn forget_ring(&self) -> Result<(), StateError> {
        let spare = self.spare_peers();
        let safety = self.safety();
        let settings = self.ring_settings();
        for path in [
            &self.last_run,
            &safety,
            &settings,
            &self.revoked,
            &spare,
            &self.peers,
        ] {
            file::remove(path)?;
        }
        Ok(())
    }

    pub(crate) fn segments(&self) -> PathBuf {
        self.store.join("segments")
    }

    fn network_settings(&self) -> PathBuf {
        self.last_run.with_extension("network")
    }

    fn spare_peers(&self) -> PathBuf {
        self.peers.with_extension("spare")
    }
}
