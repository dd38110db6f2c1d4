//! Taking from a home the keys that can destroy data, lending them for one run, and giving them back.
//!
//! Replacing `keys/owner` is the one step that locks or unlocks a home. The authority's key leaves
//! before it and returns after it, so a home that says it is locked never has that key.

use std::fs::File;
use std::path::Path;

use dhtfs_certs::{Authority, Credentials, Keyring, KeyringError, Role, SecretKey};

use super::{Membership, RecoveryKit, keyring};
use crate::catalog::Index;
use crate::device::UploadSequencer;
use crate::error::{Error, Result};
use crate::owner::Owner;

impl RecoveryKit {
    /// Whether `home` is locked.
    pub fn is_locked(home: &Path) -> Result<bool> {
        Ok(Owner::read(home)?.is_some_and(|owner| owner.is_locked()))
    }

    /// The kit's authority, if that is the one of the ring that gave `credentials`.
    pub fn authority_of(&self, credentials: &Credentials) -> Result<Option<Authority>> {
        let key: Option<SecretKey> = self.authority.map(SecretKey::from_seed).transpose()?;
        Ok(key
            .filter(|key| key.public() == credentials.ring())
            .map(Authority::new))
    }

    /// Locks `home`, once this kit is shown to hold all that is removed. A locked home whose device
    /// cannot go on gets a new one. Says whether it made a device.
    pub fn lock(&self, home: &Path) -> Result<bool> {
        let _lock: File = Owner::exclude_writers(home)?;
        let owner: Owner = self.lend_to(home)?;
        self.ensure_holds_membership(home)?;
        lock_with(&owner, home)
    }

    /// [`install`](Self::install) for a home that is locked from the start. Neither the secret nor the
    /// authority's key reaches its disk.
    pub fn install_locked(&self, home: &Path) -> Result<Membership> {
        self.credentials()?;
        let _lock: File = Owner::exclude_writers(home)?;
        if self.conflicts_with(home)? {
            return Err(Error::OtherOwner { home: home.into() });
        }
        if keyring(home).credentials()?.is_some() {
            self.ensure_holds_membership(home)?;
        }
        let grant = Owner::read(home)?.and_then(|owner| owner.grant());
        lock_with(&self.owner()?.with_grant(grant), home)?;
        self.join(home, false)
    }

    /// Gives a locked `home` its keys back. Says whether it was locked.
    pub fn unlock(&self, home: &Path) -> Result<bool> {
        let _lock: File = Owner::exclude_writers(home)?;
        let owner: Owner = self.lend_to(home)?;
        if owner.is_locked() {
            UploadSequencer::new(home, &owner).unlock(|| self.owner()?.save(home))?;
        }
        let keyring: Keyring = keyring(home);
        let _membership_lock: File = keyring.lock()?;
        if let Some(own) = keyring.credentials()?.filter(|it| it.role() == Role::Admin)
            && let Some(authority) = self.authority_of(&own)?
        {
            keyring.restore_authority(&authority)?;
        }
        Ok(owner.is_locked())
    }

    /// The owner of `home`, with the secret from this kit.
    pub(crate) fn lend_to(&self, home: &Path) -> Result<Owner> {
        let own: Owner = self.owner()?;
        match Owner::load(home)? {
            Some(owner) if owner.public() == own.public() => Ok(own.with_grant(owner.grant())),
            Some(_) => Err(Error::WrongKit {
                reason: "it is another owner's",
            }),
            None => Err(Error::WrongKit {
                reason: "the home has no owner yet; give it this one with `dhtfs key import FILE`, and --locked to lock it",
            }),
        }
    }

    pub(super) fn owner(&self) -> Result<Owner> {
        Owner::new(self.secret)
    }

    /// Fails unless this kit leads to the ring of `home`, and has its authority if the home does.
    fn ensure_holds_membership(&self, home: &Path) -> Result<()> {
        let keyring: Keyring = keyring(home);
        let own: Credentials =
            (keyring.credentials()?).ok_or(Error::NoRing { home: home.into() })?;
        let has_authority: bool = match keyring.authority() {
            Err(KeyringError::DamagedAuthority(_)) => true,
            kept => kept?.is_some(),
        };
        let reason: &str = if own.ring() != self.credentials()?.ring() {
            "it leads to another ring; make a new one here with `dhtfs key export FILE`"
        } else if has_authority && self.authority_of(&own)?.is_none() {
            "it lacks the key that admits members, which would be lost; make a new one here with `dhtfs key export FILE`"
        } else {
            return Ok(());
        };
        Err(Error::WrongKit { reason })
    }
}

/// A simulated home has no credentials, and its kit nothing but the secret.
#[cfg(feature = "simulation")]
impl RecoveryKit {
    /// The kit of the owner with this secret.
    pub fn of_secret(secret: [u8; 32]) -> Self {
        Self {
            secret,
            credentials: Vec::new(),
            authority: None,
            members: Vec::new(),
        }
    }

    /// [`lock`](Self::lock) for a home that is in no ring.
    pub fn lock_alone(&self, home: &Path) -> Result<bool> {
        lock_with(&self.lend_to(home)?, home)
    }
}

/// `owner` has the secret, and the home's grant if there is one.
fn lock_with(owner: &Owner, home: &Path) -> Result<bool> {
    let keyring: Keyring = keyring(home);
    let _lock: File = keyring.lock()?;
    let sequencer: UploadSequencer = UploadSequencer::new(home, owner);
    if owner.is_locked() {
        match sequencer.ensure_usable(&Index::default()) {
            Err(Error::NeedsKit) => {}
            usable => {
                return usable
                    .and(keyring.erase_authority().map_err(Error::from))
                    .map(|()| false);
            }
        }
    }
    sequencer.lock(|grant| {
        keyring.erase_authority()?;
        owner.clone().with_grant(Some(grant)).save(home)
    })?;
    Ok(true)
}
