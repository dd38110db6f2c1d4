//! The owner: one secret, the keys that follow from it, and those of them that a locked home keeps.

use std::fs::File;
use std::path::{Path, PathBuf};

use dhtfs_certs::{PublicKey, SecretKey, file, random};
use dhtfs_home::Home;
use dhtfs_rpc::{
    Grant, StateError, Use, load_state, load_state_as, record_address, save_state, save_state_as,
};
use serde::{Deserialize, Serialize};

use crate::content::Convergence;
use crate::error::{Error, Result};

/// The version of `keys/owner` in a locked home. Releases of format 1 refuse it by its number.
const LOCKED_VERSION: u8 = 2;

/// Whoever has the secret can read, add and remove all of this owner's versions. Without it, the
/// other keys read them, and `grant` lets one device propose more.
#[derive(Clone)]
pub(crate) struct Owner {
    public: PublicKey,
    convergence: [u8; 32],
    catalog_key: [u8; 32],
    secret: Option<Secret>,
    /// The grant of the home's device, if the home is locked.
    grant: Option<Grant>,
}

#[derive(Clone)]
struct Secret {
    seed: [u8; 32],
    signing: SecretKey,
}

/// What `keys/owner` holds in a locked home.
#[derive(Serialize, Deserialize)]
struct LockedKeys {
    grant: Grant,
    convergence: [u8; 32],
    catalog_key: [u8; 32],
    /// For later releases. It is written empty, and ignored.
    more: Vec<u8>,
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

    /// The owner whose keys are in `home` now, whatever the home had before.
    pub fn read(home: &Path) -> Result<Option<Self>> {
        match load_state(&path(home)) {
            Err(StateError::Version {
                version: LOCKED_VERSION,
                ..
            }) => Ok(load_state_as(&path(home), LOCKED_VERSION)?.map(Self::locked)),
            secret => secret?.map(Self::new).transpose(),
        }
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

    /// Makes `secret` the owner of `home`, which must have no other, and must not be locked.
    pub fn import(home: &Path, secret: [u8; 32]) -> Result<()> {
        let owner: Self = Self::install(home, secret)?;
        if owner.public != Self::new(secret)?.public {
            Err(Error::OtherOwner { home: home.into() })
        } else if owner.is_locked() {
            Err(Error::ImportWouldUnlock)
        } else {
            Ok(())
        }
    }

    /// Writes `secret` unless another process was first, and returns the one that counts.
    fn install(home: &Path, secret: [u8; 32]) -> Result<Self> {
        let _lock: File = Self::exclude_writers(home)?;
        if let Some(owner) = Self::read(home)? {
            return Ok(owner);
        }
        let owner: Self = Self::new(secret)?;
        owner.save(home).map(|()| owner)
    }

    /// Keeps other processes from replacing the home's owner until the file is dropped.
    pub fn exclude_writers(home: &Path) -> Result<File> {
        Ok(file::lock(&path(home).with_extension("lock"))?)
    }

    /// Replaces the home's owner in one step. With a grant, the secret is not written.
    pub fn save(&self, home: &Path) -> Result<()> {
        if let Some(grant) = self.grant {
            let keys: LockedKeys = LockedKeys {
                grant,
                convergence: self.convergence,
                catalog_key: self.catalog_key,
                more: Vec::new(),
            };
            save_state_as(&path(home), LOCKED_VERSION, &keys)?;
        } else {
            save_state(&path(home), &self.secret()?)?;
        }
        // The marker goes second, so that a crash cannot leave one for an owner that never was.
        Ok(file::write(&Home::at(home).owner_marker(), &[])?)
    }

    pub fn new(seed: [u8; 32]) -> Result<Self> {
        let secret: SecretKey = SecretKey::from_seed(seed)?;
        let signing: SecretKey = SecretKey::from_seed(secret.derive("dhtfs-owner-signing-v1"))?;
        Ok(Self {
            public: signing.public(),
            convergence: secret.derive("dhtfs-owner-convergence-v1"),
            catalog_key: secret.derive("dhtfs-owner-catalog-v1"),
            secret: Some(Secret { seed, signing }),
            grant: None,
        })
    }

    fn locked(keys: LockedKeys) -> Self {
        Self {
            public: keys.grant.owner,
            convergence: keys.convergence,
            catalog_key: keys.catalog_key,
            secret: None,
            grant: Some(keys.grant),
        }
    }

    /// The same owner, in a home that is locked with `grant` or is not locked.
    pub fn with_grant(self, grant: Option<Grant>) -> Self {
        Self { grant, ..self }
    }

    /// The grant of the home's device, if the home is locked.
    pub fn grant(&self) -> Option<Grant> {
        self.grant
    }

    /// Whether the home is locked. A kit may have lent it the secret all the same.
    pub fn is_locked(&self) -> bool {
        self.grant.is_some()
    }

    pub fn has_secret(&self) -> bool {
        self.secret.is_some()
    }

    pub fn secret(&self) -> Result<[u8; 32]> {
        Ok(self.secret.as_ref().ok_or(Error::Locked)?.seed)
    }

    /// Signs grants, releases and the records that remove things.
    pub fn key(&self) -> Result<&SecretKey> {
        Ok(&self.secret.as_ref().ok_or(Error::Locked)?.signing)
    }

    /// The key that names the owner.
    pub fn public(&self) -> PublicKey {
        self.public
    }

    /// Lets `signer` write records with `rights`. A locked home's device has only its own grant, even
    /// while a kit is at hand.
    pub fn grant_for(&self, signer: PublicKey, rights: u32) -> Result<Grant> {
        match self.grant {
            Some(grant) if grant.device == signer => Ok(grant),
            _ => Ok(Grant::new(self.key()?, signer, rights)),
        }
    }

    /// Where the catalog lies on the ring.
    pub fn address(&self) -> [u8; 16] {
        record_address(self.public)
    }

    pub fn convergence(&self) -> Convergence {
        Convergence::private(self.convergence)
    }

    /// Seals the records of epoch 0.
    pub fn catalog_key(&self) -> [u8; 32] {
        self.catalog_key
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
        let create = || {
            Owner::load_or_create(home.path())
                .unwrap()
                .secret()
                .unwrap()
        };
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
        assert_eq!(
            Owner::load(home).unwrap().unwrap().secret().unwrap(),
            [1; 32]
        );

        std::fs::write(path(home), "rot").unwrap();
        assert!(Owner::load_or_create(home).is_err());
        assert_eq!(std::fs::read(path(home)).unwrap(), b"rot");
    }
}
