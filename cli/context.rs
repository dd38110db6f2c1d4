//! What every command is given: its home, its output and a runtime.

use std::path::PathBuf;

use dhtfs_certs::{Authority, Credentials};
use dhtfs_client::Error;
use dhtfs_client::internal::RecoveryKit;
use dhtfs_home::{Home, HomeError};
use tokio::runtime::{Builder, Runtime};

use crate::failure::Failure;
use crate::kit::GivenKit;
use crate::output::Output;

/// Threads for the disk and for hashing. Requests beyond these wait their turn.
const MAX_BLOCKING_THREADS: usize = 64;

pub struct Context {
    pub home: Home,
    pub output: Output,
    pub runtime: Runtime,
    /// The one from `--kit`.
    pub kit: Option<GivenKit>,
}

impl Context {
    pub fn new(home: Home, output: Output, kit: Option<PathBuf>) -> Result<Self, Failure> {
        let runtime = Builder::new_multi_thread()
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .enable_all()
            .build()
            .map_err(|cause| Failure::other(format!("cannot start threads: {cause}")))?;
        Ok(Self {
            home,
            output,
            runtime,
            kit: kit.map(GivenKit::new),
        })
    }

    /// The kit from `--kit`, opened.
    pub fn kit(&self) -> Result<Option<&RecoveryKit>, Failure> {
        self.kit.as_ref().map(GivenKit::open).transpose()
    }

    /// Whether the home is locked and no kit is given.
    pub fn needs_kit(&self) -> Result<bool, Failure> {
        Ok(self.kit.is_none() && RecoveryKit::is_locked(self.home.root())?)
    }

    /// Fails, before any waiting for the ring, if the home [needs a kit](Self::needs_kit).
    pub fn ensure_may_delete(&self) -> Result<(), Failure> {
        if self.needs_kit()? {
            return Err(Error::Locked.into());
        }
        Ok(())
    }

    /// The ring's authority, from the home or the kit, which the caller needs in order to `action`.
    pub fn authority(&self, action: &'static str) -> Result<Authority, Failure> {
        let credentials: Credentials = self.home.credentials()?;
        if let Some(kit) = self.kit()? {
            let reason: &str =
                "it lacks the key that admits this ring's members; use the founder's";
            let lent: Option<Authority> = kit.authority_of(&credentials)?;
            return Ok(lent
                .or(self.home.authority(action).ok())
                .ok_or(Error::WrongKit { reason })?);
        }
        match self.home.authority(action) {
            Err(HomeError::NoAuthority { .. })
                if RecoveryKit::is_locked(self.home.root()).unwrap_or(false) =>
            {
                Err(Error::Locked.into())
            }
            kept => Ok(kept?),
        }
    }

    /// Lets go of the runtime without waiting for work that may be stuck on a disk or in DNS.
    pub fn close(self) {
        self.runtime.shutdown_background();
    }
}
