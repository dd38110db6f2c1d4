//! Saving what a node knows of the ring to its home, whenever that changes.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use dhtfs_chord::Member;
use dhtfs_rpc::{Revoked, StateError, load_state, save_state};
use dhtfs_storage::DirectoryWatch;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use crate::{LastRun, Memory, Node, Paths, Port};

/// How often the node looks whether there is anything new to write.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often it reads its files back if they may have changed, since commands need them to find it.
const VERIFY_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_secs(30);

pub(crate) struct StateWriter {
    pub(crate) paths: Paths,
    pub(crate) local: SocketAddr,
    pub(crate) port: Port,
    pub(crate) node: Arc<Node>,
    pub(crate) revoked: Revoked,
    pub(crate) saved: Mutex<Saved>,
    /// Whether the node started with no list of members and has yet to meet one.
    pub(crate) is_lost: AtomicBool,
    /// Whether the last save failed.
    pub(crate) is_failing: AtomicBool,
}

#[derive(Default)]
pub(crate) struct Saved {
    memory: Memory,
    revocations: usize,
}

impl StateWriter {
    pub(crate) async fn keep(self: Arc<Self>) {
        let mut written = None;
        let mut verified = Instant::now();
        let home: Vec<PathBuf> = Vec::from_iter(self.paths.last_run.parent().map(Path::to_owned));
        let watch: Arc<Mutex<DirectoryWatch>> = Mutex::new(DirectoryWatch::new(home)).into();
        loop {
            if verified.elapsed() > VERIFY_INTERVAL {
                let state_writer = Arc::clone(&self);
                let watch: Arc<Mutex<DirectoryWatch>> = Arc::clone(&watch);
                let look = move || watch.lock().take_change() && state_writer.notice_damage();
                if let Ok(true) = spawn_blocking(look).await {
                    written = None;
                }
                verified = Instant::now();
            }
            let chord = self.node.chord();
            let now = Some((
                chord.changes(),
                chord.me().version,
                self.revoked.count(),
                self.node.safety.state(),
                self.node.ring_settings.current(),
            ));
            if now != written {
                if self.save().await {
                    written = now;
                } else {
                    sleep(RETRY_DELAY).await
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Says whether all is on the disk. A node on a full one must still serve, so a failure is
    /// only logged, once until a save works again.
    pub(crate) async fn save(self: &Arc<Self>) -> bool {
        let state_writer = Arc::clone(self);
        let written = spawn_blocking(move || state_writer.write()).await;
        let was_failing = self
            .is_failing
            .swap(!matches!(written, Ok(Ok(()))), Relaxed);
        if let Ok(Err(cause)) = &written
            && !was_failing
        {
            tracing::warn!(%cause, "cannot save what the node knows of the ring");
        }
        matches!(written, Ok(Ok(())))
    }

    /// Whether the node knows that it has a ring, and knows no node of it.
    pub(crate) fn has_lost_ring(&self) -> bool {
        if self.is_lost.load(Relaxed) && !self.node.chord().remembered().is_empty() {
            self.is_lost.store(false, Relaxed);
        }
        self.is_lost.load(Relaxed)
    }

    /// Says whether a file is damaged, and if so has the next save write them all.
    fn notice_damage(&self) -> bool {
        let errors = [
            load_state::<LastRun>(&self.paths.last_run).err(),
            load_state::<Vec<Member>>(&self.paths.peers)
                .err()
                .filter(|_| !self.has_lost_ring()),
        ];
        let is_damaged = (errors.iter()).any(|it| matches!(it, Some(StateError::Damaged(_))));
        if is_damaged {
            *self.saved.lock() = Saved::default();
        }
        is_damaged
    }

    pub(crate) fn last_run(&self) -> LastRun {
        LastRun {
            member: (*self.node.chord().me()).clone(),
            local: self.local,
            port: self.port,
            settings: self.node.settings.clone(),
            retired: self.node.chord().retired(),
        }
    }

    fn write(&self) -> Result<(), StateError> {
        let mut saved = self.saved.lock();
        let revocations = self.revoked.all();
        if revocations.len() > saved.revocations {
            save_state(&self.paths.revoked, &revocations)?;
            saved.revocations = revocations.len();
        }
        let is_lost = self.has_lost_ring();
        let memory = self.node.memory();
        if let Some(safety) = memory
            .safety
            .as_ref()
            .filter(|_| memory.safety != saved.memory.safety)
        {
            save_state(&self.paths.safety(), safety)?;
            saved.memory.safety = Some(safety.clone());
        }
        if let Some(settings) = &memory.ring_settings
            && memory.ring_settings != saved.memory.ring_settings
        {
            save_state(&self.paths.ring_settings(), settings)?;
        }
        if memory != saved.memory {
            let peers: Vec<_> = memory.members.iter().chain(&memory.me).collect();
            self.paths.save_last_run(&self.last_run())?;
            // A list of this node alone would make its next run a ring of one.
            if !is_lost || !memory.members.is_empty() {
                self.paths.save_peers(&peers)?;
            }
            saved.memory = memory;
        }
        Ok(())
    }
}
