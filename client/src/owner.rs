//! The owner: one secret, and the keys that follow from it.

use std::path::{Path, PathBuf};

use dhtfs_certs::{SecretKey, file, random};
use dhtfs_home::Home;
use dhtfs_rpc::{Use, load_state, record_address, save_state};

use crate::content::Convergence;
use crate::error::{Error, Result};

/// Whoever has the secret can read, add and remove all of this owner's versions.
#[derive(Clone)]
pub(crate) struct Owner {
    secret: SecretKey,
    signing: SecretKey,
}

impl Owner {
    /// The owner of `home`, or `None` if it never had one. It fails if the home has lost its
    /// owner, since a new one would hide the stored files and would be in no recovery kit.
    pub fn load(home: &Path) -> Result<Option<Self>> {
        match Self::read(home)? {
            // Another process may have made the owner and its traces since the first read.
            None if has_traces(&Home::at(home)) => match Self::read(home)? {
                None => Err(Error::LostOwner { path: path(home) }),
                owner => Ok(owner),
            },
            owner => Ok(owner),
        }
    }

    /// The owner whose secret is in `home` now, whatever the home had before.
    pub fn read(home: &Path) -> Result<Option<Self>> {
        load_state(&path(home))?.map(Self::new).transpose()
    }

    /// The owner of `home`, made now if there is none.
    pub fn load_or_create(home: &Path) -> Result<Self> {
        match Self::load(home)? {
            Some(owner) => Ok(owner),
            None => Self::create(home),
        }
    }

    /// Gives `home` a new owner, unless it has one now.
    pub fn create(home: &Path) -> Result<Self> {
        Self::install(home, random()?)
    }

    /// Makes `secret` the owner of `home`, which must have no other.
    pub fn import(home: &Path, secret: [u8; 32]) -> Result<()> {
        if Self::install(home, secret)?.secret() == secret {
            Ok(())
        } else {
            Err(Error::OtherOwner { home: home.into() })
        }
    }

    /// Writes `secret` unless another process was first, and returns the one that counts.
    fn install(home: &Path, secret: [u8; 32]) -> Result<Self> {
        let _lock = file::lock(&path(home).with_extension("lock"))?;
        if let Some(owner) = Self::read(home)? {
            return Ok(owner);
        }
        save_state(&path(home), &secret)?;
        // The marker goes second, so that a crash cannot leave one for an owner that never was.
        file::write(&Home::at(home).owner_marker(), &[])?;
        Self::new(secret)
    }

    pub fn new(secret: [u8; 32]) -> Result<Self> {
        let secret = SecretKey::from_seed(secret)?;
        let signing = SecretKey::from_seed(secret.derive("dhtfs-owner-signing-v1"))?;
        Ok(Self { secret, signing })
    }

    pub fn secret(&self) -> [u8; 32] {
        *self.secret.seed()
    }

    /// Signs grants, releases and the records that remove things.
    pub fn key(&self) -> &SecretKey {
        &self.signing
    }

    /// Where the catalog lies on the ring.
    pub fn address(&self) -> [u8; 16] {
        record_address(self.signing.public())
    }

    pub fn convergence(&self) -> Convergence {
        Convergence::private(self.secret.derive("dhtfs-owner-convergence-v1"))
    }

    /// Seals the records of epoch 0.
    pub fn catalog_key(&self) -> [u8; 32] {
        self.secret.derive("dhtfs-owner-catalog-v1")
    }
}

fn path(home: &Path) -> PathBuf {
    Home::at(home).owner_key()
}

/// Whether `home` has anything that only a home with an owner gets. Homes of format 1
/// have no marker, and a partial copy may lack any of these.
fn has_traces(home: &Home) -> bool {
    home.owner_marker().exists()
        || home.device().exists()
        || home.has_catalog_cache()
        || has_written_to_own_node(home)
}

/// Whether the home's node has charged the home's own member for some owner's writes.
fn has_written_to_own_node(home: &Home) -> bool {
    // Following a published link needs no owner, yet may write the link's record back to the ring.
    if home.pointer_cache().exists() {
        return false;
    }
    let Ok(Some(credentials)) = home.keyring().credentials() else {
        return false;
    };
    let uses: Option<Vec<Use>> = load_state(&home.paths().owners).unwrap_or_default();
    (uses.iter().flatten()).any(|used| used.member == credentials.id())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_that_start_at_once_on_a_new_home_get_one_owner() {
        let home = tempfile::tempdir().unwrap();
        let create = || Owner::load_or_create(home.path()).unwrap().secret();
        let secrets = std::thread::scope(|scope| {
            [(); 8]
                .map(|()| scope.spawn(create))
                .map(|thread| thread.join().unwrap())
        });
        assert_eq!(secrets, [create(); 8]);
    }

    #[test]
    fn neither_another_owner_nor_a_damaged_one_is_replaced() {
        let home = tempfile::tempdir().unwrap();
        let home = home.path();
        Owner::import(home, [1; 32]).unwrap();
        Owner::import(home, [1; 32]).unwrap();
        assert!(matches!(
            Owner::import(home, [2; 32]),
            Err(Error::OtherOwner { .. })
        ));
        assert_eq!(Owner::load(home).unwrap().unwrap().secret(), [1; 32]);

        std::fs::write(path(home), "rot").unwrap();
        assert!(Owner::load_or_create(home).is_err());
        assert_eq!(std::fs::read(path(home)).unwrap(), b"rot");
    }
}
