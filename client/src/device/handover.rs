//! Replacing a home's device as the home is locked or unlocked.

use dhtfs_certs::{PublicKey, file};
use dhtfs_rpc::Grant;

use super::UploadSequencer;
use super::state::StateGuard;
use crate::catalog::entry::MAY_PROPOSE;
use crate::catalog::{Decision, DeviceId, Entry, Index};
use crate::environment::now;
use crate::error::{Error, Result};
use crate::owner::Owner;

impl UploadSequencer<'_> {
    /// Fails unless this process may sign with the key in `guard`.
    pub(super) fn ensure_granted(&self, guard: &mut StateGuard) -> Result<()> {
        let key: PublicKey = guard.state.key()?.public();
        match self.owner.grant() {
            Some(grant) if grant.device != key => {
                // Whoever locks the home again may not see what showed the key to be spent.
                if let Err(cause) = guard.save() {
                    tracing::debug!(%cause, "the spent key of the locked device stays on the disk");
                }
                Err(Error::NeedsKit)
            }
            // The home was locked while this process ran. A new key with the right to upload would
            // stay on its disk.
            None if guard.state.next == 1
                && Owner::read(self.home.root())?.is_some_and(|it| it.is_locked()) =>
            {
                Err(Error::Locked)
            }
            _ => Ok(()),
        }
    }

    /// Fails with [`Error::NeedsKit`] if the home is locked and its device cannot go on.
    pub fn ensure_usable(&self, index: &Index) -> Result<()> {
        self.open(index).map(drop)
    }

    /// Makes a locked device, erases the key of the ordinary one, and has `commit` save the new grant.
    /// The records that announce the one and retire the other wait in the new outbox.
    ///
    /// The owner must have its secret. Until `commit` is done the new device is unused, and the home
    /// goes on as it was or as another ordinary device.
    pub fn lock(&self, commit: impl FnOnce(Grant) -> Result<()>) -> Result<()> {
        let mut old: StateGuard = StateGuard::open(&self.home.device())?;
        let mut new: StateGuard = StateGuard::open(&self.home.locked_device())?;
        if !self.owner.is_locked() {
            self.ensure_idle(&old)?;
        }
        let old_device: DeviceId = DeviceId::of(&old.state.key()?);
        new.state.renew()?;
        new.state.outbox.append(&mut old.state.outbox);
        let key: PublicKey = new.state.key()?.public();
        let granted: Decision = Decision::Granted {
            seconds: now().as_second(),
        };
        self.queue(&mut new, granted.on(DeviceId(key.0)))?;
        if old.state.next > 1 {
            self.queue(&mut new, Entry::Retired(old_device))?;
        }
        new.save()?;
        old.erase()?;
        commit(Grant::new(self.owner.key()?, key, MAY_PROPOSE))
    }

    /// Has `commit` save the owner's secret, and then ends the locked device. The record that stops it
    /// waits in the ordinary device's outbox.
    pub fn unlock(&self, commit: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut new: StateGuard = StateGuard::open(&self.home.device())?;
        let mut old: StateGuard = StateGuard::open(&self.home.locked_device())?;
        self.ensure_idle(&old)?;
        commit()?;
        new.state.outbox.append(&mut old.state.outbox);
        // A copy of a locked home leaves the original's device alone.
        let key: PublicKey = old.state.key()?.public();
        if self.owner.grant().is_some_and(|grant| grant.device == key) {
            let stopped: Decision = Decision::Stopped { is_suspect: false };
            self.queue(&mut new, stopped.on(DeviceId(key.0)))?;
        }
        new.save()?;
        old.erase()
    }

    /// The device's key, for a test that misuses it.
    #[cfg(feature = "simulation")]
    pub fn key(&self) -> Result<dhtfs_certs::SecretKey> {
        StateGuard::open(&self.directory)?.state.key()
    }

    fn ensure_idle(&self, guard: &StateGuard) -> Result<()> {
        let device: DeviceId = DeviceId::of(&guard.state.key()?);
        for &number in &guard.state.open {
            if file::is_locked(&self.lock_path(device, number))? {
                return Err(Error::UploadRunning);
            }
        }
        Ok(())
    }

    fn queue(&self, guard: &mut StateGuard, entry: Entry) -> Result<()> {
        let record = entry.seal(self.owner, self.owner.key()?)?;
        guard.state.outbox.push(record.into_bytes());
        Ok(())
    }
}
